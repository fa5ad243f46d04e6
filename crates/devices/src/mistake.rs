//! The driver mistakes that the devices can name.

named_enum! {
    /// A way in which a driver breaks the ATA or AHCI protocol. The description is the rule it broke.
    Mistake {
        ShortPrdTable = "short-prd-table": "The PRDs must cover the whole transfer.",
        OddPrd = "odd-prd": "A PRD's address and length must be even; AHCI stores the length less one.",
        PrdCrosses64k = "prd-crosses-64k": "An IDE PRD, and the PRD table itself, must not cross a 64 KiB boundary.",
        Misaligned = "misaligned": "A command list is aligned to 1 KiB, a FIS area to 256 bytes, a command table to 128, and an IDE PRD table to 4.",
        BadDmaAddress = "bad-dma-address": "DMA needs the physical address of RAM, below 4 GiB unless CAP.S64A is set.",
        BusMasterOff = "bus-master-off": "DMA needs bit 2, bus mastering, in the PCI command register.",
        WrongDirection = "wrong-direction": "The W bit, or the bus master's direction bit, must agree with the command.",
        FisLength = "fis-length": "A Register FIS is 5 doublewords long.",
        FisType = "fis-type": "A command is a Register FIS of type 27h with bit 7 of its second byte set.",
        ClearBusyBit = "clear-busy-bit": "The C bit is for soft resets: it makes the controller clear PxCI before the command has run.",
        RebaseWhileRunning = "rebase-while-running": "PxCLB may change only while ST and CR are clear, and PxFB while FRE and FR are.",
        StartBeforeFre = "start-before-fre": "PxCMD.FRE must be set before ST, and stay set while the port runs.",
        StartWhileBusy = "start-while-busy": "PxCMD.ST may be set only when CR, and BSY and DRQ in PxTFD, are clear.",
        ResetWhileRunning = "reset-while-running": "PxCMD.ST must be clear before PxSCTL resets the link.",
        IssueWhileStopped = "issue-while-stopped": "PxCI and PxSACT may be set only while PxCMD.ST is set.",
        IssueBeforeSact = "issue-before-sact": "A queued command's bit must be set in PxSACT before it is set in PxCI.",
        TagSlotMismatch = "tag-slot-mismatch": "A queued command's tag must equal its slot.",
        TagInUse = "tag-in-use": "A tag must not be used again until its command has completed.",
        MixedQueue = "mixed-queue": "Queued and unqueued commands must not be outstanding together.",
        WriteWhileBusy = "write-while-busy": "The task file and the Command register may be written only when BSY and DRQ are clear.",
        DataWithoutDrq = "data-without-drq": "The Data register may be used only while DRQ is set, in the command's direction.",
        MultipleNotSet = "multiple-not-set": "SET MULTIPLE MODE must come before READ MULTIPLE or WRITE MULTIPLE.",
        FloatingBus = "floating-bus": "An empty channel may read FFh or 7Fh: look for that before using it, and bound every wait.",
        EarlyStatus = "early-status": "Status is not valid for 400 ns after a command: read Alternate Status and discard it first.",
        UncheckedDrq = "unchecked-drq": "A drive takes time to get ready for each block: read the status and wait for DRQ first.",
        IgnoredError = "ignored-error": "Any command can fail: check ERR, and read the Error register or PxTFD.",
        NoRestart = "no-restart": "After an error an AHCI port runs nothing until PxCMD.ST is cleared and set again.",
        UnflushedPowerOff = "unflushed-power-off": "Cached writes are lost with the power: send FLUSH CACHE first.",
        AtapiBit = "atapi-bit": "The A bit must be set for a PACKET command: without it the controller sends no packet.",
        SlotInUse = "slot-in-use": "A slot must not be used again until PxCI shows that its command has ended.",
        LbaBit = "lba-bit": "A 48-bit command needs bit 6 of the Device register: without it a drive may abort, or take the address for CHS.",
        NoWaitAfterReset = "no-wait-after-reset": "A drive is busy after a soft reset: wait 2 ms, and then until BSY is clear.",
        ResetFlags = "reset-flags": "The FIS that sets SRST needs the R and C bits in its header: no drive answers it, so its slot would never clear.",
        ShortComreset = "short-comreset": "PxSCTL.DET must stay 1 for at least 1 ms, or no COMRESET may be sent.",
        ExchangedLeftSet = "exchanged-left-set": "PxSERR.DIAG.X must be cleared after a link comes up: until then the controller ignores the drive's FISes.",
        UnacknowledgedIrq = "unacknowledged-irq": "No new interrupt need come until the last is acknowledged: read Status on IDE, and clear PxIS on AHCI.",
        OverlappingWrites = "overlapping-writes": "A drive may store queued writes in any order: wait for one before queuing another to the same sectors.",
        NoHandoff = "no-handoff": "With CAP2.BOH set, firmware owns the controller: set BOHC.OOS and wait for BOS to clear, or reset the controller, before using a port.",
        AeNotSet = "ae-not-set": "Unless CAP.SAM is set, GHC.AE must be set before a port is used: again after a reset, and in every write to GHC.",
        NoSpinUp = "no-spin-up": "With CAP.SSS set, a link comes up only once PxCMD.SUD is set.",
        SlotBeyondLimit = "slot-beyond-limit": "A port has only the command slots that CAP.NCS counts.",
        TagBeyondLimit = "tag-beyond-limit": "A tag must not exceed the queue depth less one, which is word 75 of IDENTIFY.",
        UnsupportedCommand = "unsupported-command": "48-bit commands need bit 10 of IDENTIFY's word 83, queued commands bit 8 of word 76, FUA commands bit 6 of word 84, and TRIM bit 0 of word 169.",
        UnsupportedFeature = "unsupported-feature": "Queued commands need CAP.SNCQ, PIO commands of several blocks CAP.PMD, and PxCMD.CLO needs CAP.SCLO.",
        SactUnqueued = "sact-unqueued": "PxSACT is only for queued commands.",
        SactWithoutCommand = "sact-without-command": "Write only the new command's bit to PxSACT: zeros change nothing, and nothing clears a bit that has no command.",
        CiWrittenBack = "ci-written-back": "Write only the new command's bit to PxCI: zeros change nothing, and each one issues its slot.",
        WriteDuringReset = "write-during-reset": "After setting GHC.HR, wait up to 1 s for the controller to clear it.",
    }
}

impl Mistake {
    /// One sentence on what real hardware may do then.
    #[rustfmt::skip]
    pub fn consequence(self) -> &'static str {
        use Mistake::*;
        match self {
            ShortPrdTable => "The controller runs out of buffer, and the command fails or never ends.",
            OddPrd => "The controller drops the low bit, so the data is shifted or cut short.",
            PrdCrosses64k => "The address wraps at the boundary, and DMA overwrites other memory.",
            Misaligned => "The controller drops the low bits of the address, and uses other memory.",
            BadDmaAddress => "DMA reaches other memory, or ends in a bus error.",
            BusMasterOff => "No data moves, and the command never ends.",
            WrongDirection => "The controller moves the data the wrong way, or stalls.",
            FisLength | FisType => "The drive rejects the FIS, and the port halts with an interface error.",
            ClearBusyBit => "The slot clears before the data has moved, so the driver uses a stale buffer.",
            RebaseWhileRunning => "The controller may go on using the old address, and write FISes over other memory.",
            StartBeforeFre | StartWhileBusy | ResetWhileRunning => "The port may wedge until the whole controller is reset.",
            IssueWhileStopped => "The write is ignored, so the command looks finished though it never ran.",
            IssueBeforeSact => "The drive can end the command before its bit is set, which then never clears.",
            TagSlotMismatch => "The controller uses the buffers of the slot that the tag names.",
            TagInUse | MixedQueue | TagBeyondLimit => "The drive aborts every queued command.",
            SlotInUse => "The new command is lost, and the old one may run with the new one's buffers.",
            SlotBeyondLimit => "That bit of PxCI need not exist, so the command looks finished though it never ran.",
            WriteWhileBusy | NoWaitAfterReset => "A busy drive ignores the write, so the command is lost or goes to another sector.",
            DataWithoutDrq | UncheckedDrq => "A read gives junk, and a write is lost.",
            MultipleNotSet | UnsupportedCommand => "The drive aborts the command.",
            FloatingBus => "An empty channel looks like a drive that is busy for ever.",
            EarlyStatus => "The status from before the command shows, so the command looks finished.",
            IgnoredError => "The data was not moved, and nothing else says so.",
            NoRestart => "The port stays halted, so every later command hangs.",
            UnflushedPowerOff => "The writes that are still in the drive's cache are lost.",
            AtapiBit => "The drive waits for a packet that never comes.",
            LbaBit => "The drive aborts the command, or reaches another sector.",
            ResetFlags => "The controller waits for an answer that never comes.",
            ShortComreset => "The drive may not be reset at all.",
            ExchangedLeftSet => "The controller ignores the drive, so the command never ends.",
            UnacknowledgedIrq => "The next interrupt never comes.",
            OverlappingWrites => "The older write can land last.",
            NoHandoff => "Firmware goes on using the controller from SMM, and its commands collide with the driver's.",
            AeNotSet => "The ports' registers read as zero and ignore writes.",
            NoSpinUp => "The link stays down, and the port looks empty.",
            UnsupportedFeature => "The controller cannot carry it out, so the command fails or never ends.",
            SactUnqueued => "Nothing clears that bit, and some controllers hang.",
            SactWithoutCommand => "The bit never clears, so a command that has ended looks unfinished.",
            CiWrittenBack => "The old command runs again, on a buffer that the driver may have given away.",
            WriteDuringReset => "The reset undoes the write.",
        }
    }

    /// Whether it depends on timing or intent, so that it should not fail a run.
    pub fn is_advice(self) -> bool {
        matches!(
            self,
            Mistake::FloatingBus
                | Mistake::EarlyStatus
                | Mistake::UncheckedDrq
                | Mistake::IgnoredError
                | Mistake::NoRestart
                | Mistake::UnflushedPowerOff
                | Mistake::UnacknowledgedIrq
                | Mistake::OverlappingWrites
        )
    }
}
