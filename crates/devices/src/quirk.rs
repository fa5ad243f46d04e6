//! The names of awkward hardware. [`Hardware`](crate::Hardware) says what each one changes.

use std::time::Duration;

named_enum! {
    /// A way in which real hardware differs from the easy case.
    Quirk {
        FloatingFf = "floating-ff": "An empty IDE channel reads FFh.",
        Floating7f = "floating-7f": "An empty IDE channel reads 7Fh.",
        StaleStatus = "stale-status": "An IDE status read within 400 ns of a command shows the status from before it.",
        SlowLink = "slow-link": "After a reset, a SATA link is down for 8 ms and its drive busy for 200 ms.",
        SlowEngines = "slow-engines": "PxCMD.CR and FR follow ST and FRE 10 ms late.",
        TfesOnly = "tfes-only": "A failed AHCI command raises TFES without DHRS.",
        Dma32 = "dma32": "The AHCI controller has no 64-bit addresses.",
        OutOfOrder = "out-of-order": "Queued commands take up to 4 ms each, and so complete out of order.",
        SparsePorts = "sparse-ports": "The AHCI ports in PI have gaps, port 0 is empty, and the disks are on ports above CAP.NP.",
        FewSlots = "few-slots": "CAP.NCS offers four command slots.",
        AhciDisabled = "ahci-disabled": "CAP.SAM and GHC.AE are clear, and the ports work only once AE is set.",
        BiosHandoff = "bios-handoff": "CAP2.BOH is set, and firmware owns the AHCI controller until it is asked for it.",
        StaggeredSpinUp = "staggered-spin-up": "CAP.SSS is set, and a link stays down until PxCMD.SUD is set.",
        PortsRunning = "ports-running": "Firmware has left the AHCI ports started, on its own lists.",
        PendingIrq = "pending-irq": "Firmware has left bits set in PxIS and PxSERR.",
        LatchedIs = "latched-is": "The AHCI controller's IS holds its bits until they are cleared, and sends no new message before.",
        StuckFr = "stuck-fr": "After a port reset, PxCMD.FR stays set when FRE is cleared. No specification allows this.",
        NoMsi = "no-msi": "The AHCI controller has no MSI capability, only its interrupt line.",
        OtherIrq = "other-irq": "The AHCI controller's interrupt line is 10, not 11.",
        SharedIrq = "shared-irq": "Another PCI function raises the AHCI controller's interrupt line too.",
        ChipsetAddress = "chipset-address": "The AHCI controller is function 2 of device 1Fh, and has a memory BAR below BAR5.",
        BehindBridge = "behind-bridge": "The AHCI controller is on bus 1, behind a PCI bridge.",
        NativeIde = "native-ide": "The IDE channels are in PCI native mode: their ports are in BARs, and they share one interrupt line.",
        SlowSectors = "slow-sectors": "An IDE drive is busy between PIO blocks, and after a soft reset.",
        NoLba48 = "no-lba48": "The disks have 28-bit commands only.",
        NoNcq = "no-ncq": "The disks have no queued commands.",
        ShallowQueue = "shallow-queue": "The disks queue four commands, not 32.",
        EmptyCdrom = "empty-cdrom": "An optical drive with no disc takes the first free place on each bus.",
        DirtyRam = "dirty-ram": "RAM that the loader did not write holds seeded bytes, not zeros.",
        LargeDisk = "large-disk": "Each disk has grown past 128 GiB, where 28-bit addresses end.",
        HugeDisk = "huge-disk": "Each disk has grown past 2 TiB, where 32-bit sector numbers end.",
        SlowReady = "slow-ready": "Drives are busy for 6 s after the first reset on their bus.",
        SlowHbaReset = "slow-hba-reset": "GHC.HR stays set for 50 ms, and the AHCI controller ignores writes meanwhile.",
        SlowDrq = "slow-drq": "An IDE drive is busy for 15 ms before it asks for a write's first block, and for 2 ms before a packet.",
        BusyNoise = "busy-noise": "An IDE drive is busy before a read's first block, and shows DRQ and ERR whenever it shows BSY.",
        NienSet = "nien-set": "Firmware has left nIEN set on both IDE channels.",
        SlaveSelected = "slave-selected": "Firmware has left the slave selected, whether or not there is one.",
        FailedProbe = "failed-probe": "Firmware has left ERR set in each IDE disk, and the error and interrupt bits in each bus master.",
        NoDrdy = "no-drdy": "An optical drive shows a status of 00h until its first command.",
        UnitAttention = "unit-attention": "After power-on or a reset, an optical drive reports UNIT ATTENTION once, and then takes 200 ms to become ready.",
        FreeHandoff = "free-handoff": "CAP2.BOH is set, but firmware does not own the AHCI controller.",
        PciDisabled = "pci-disabled": "Firmware has left the AHCI controller's bus mastering and INTx off.",
        PartialLink = "partial-link": "Firmware has left each SATA link in the Partial power state.",
        HighLists = "high-lists": "Firmware has left the AHCI ports stopped, with PxCLBU and PxFBU not zero.",
        NoSncq = "no-sncq": "CAP.SNCQ is clear, though the disks offer queued commands.",
        OneSlot = "one-slot": "CAP.NCS offers one command slot, and CAP.SNCQ is clear.",
        BasicHba = "basic-hba": "CAP.PMD and SCLO are clear, and the links run at 1.5 Gb/s.",
        Msi32 = "msi32": "The AHCI controller's MSI capability has a 32-bit address, and is not its first.",
        OtherVendor = "other-vendor": "Both controllers have AMD's vendor and device IDs.",
        EmptyHba = "empty-hba": "An AHCI controller with no drive comes before the one with the drives, and another after it.",
        IdeAddress = "ide-address": "The IDE controller is function 1 of device 7.",
        OtherBars = "other-bars": "Every BAR has another address, and ABAR starts in the middle of a page.",
        SmallMultiple = "small-multiple": "A block of READ or WRITE MULTIPLE holds one sector at most.",
        NoFua = "no-fua": "The disks lack WRITE DMA FUA EXT and WRITE MULTIPLE FUA EXT.",
        NoTrim = "no-trim": "The disks lack TRIM.",
        ShortTrim = "short-trim": "A TRIM takes one block of ranges, not eight.",
        LowUdma = "low-udma": "The fastest Ultra DMA mode is 2 on IDE, and 5 on SATA.",
        VolatileSettings = "volatile-settings": "Every reset takes a drive back to its power-on settings.",
        Sector512e = "512e": "Each disk whose format is not given has 4 KiB physical sectors.",
        Sector4kn = "4kn": "Each SATA disk whose format is not given, and that has no boot signature, has 4 KiB logical sectors.",
        HighRam = "high-ram": "The machine has 64 MiB of RAM above 4 GiB too.",
        PhantomSlave = "phantom-slave": "A missing IDE slave shows a status of 01h. No specification allows this.",
        Tfd7f = "tfd-7f": "PxTFD reads 7Fh, without BSY, for 50 ms after a link comes up. No specification allows this.",
        ZeroStatus = "zero-status": "An IDE channel reads 00h, without BSY, just after a soft reset. No specification allows this.",
    }
}

/// What a guest must use before a quirk can show.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The AHCI controller's registers.
    Ahci,
    /// The IDE controller's registers.
    Ide,
    /// The registers of either controller.
    Controller,
    /// Any command to a hard disk.
    Disk,
    /// A queued command.
    Queue,
    /// Any command to an optical drive.
    Optical,
    /// RAM, which every guest uses.
    Memory,
}

/// What an audit plans by.
#[doc(hidden)]
impl Quirk {
    pub fn part(self) -> Part {
        use Quirk::*;
        match self {
            FloatingFf | Floating7f | StaleStatus | SlowSectors | NativeIde | SlowDrq | NienSet
            | BusyNoise | SlaveSelected | FailedProbe | IdeAddress | PhantomSlave | ZeroStatus => {
                Part::Ide
            }
            SlowLink | SlowEngines | TfesOnly | Dma32 | SparsePorts | FewSlots | AhciDisabled
            | BiosHandoff | StaggeredSpinUp | PortsRunning | PendingIrq | LatchedIs | StuckFr
            | NoMsi | OtherIrq | SharedIrq | ChipsetAddress | BehindBridge | SlowHbaReset
            | FreeHandoff | PciDisabled | PartialLink | HighLists | OneSlot | BasicHba | Msi32
            | EmptyHba | Tfd7f => Part::Ahci,
            OutOfOrder | NoNcq | ShallowQueue | NoSncq => Part::Queue,
            NoLba48 | LargeDisk | HugeDisk | SmallMultiple | NoFua | NoTrim | ShortTrim
            | Sector512e | Sector4kn => Part::Disk,
            NoDrdy | UnitAttention => Part::Optical,
            EmptyCdrom | SlowReady | OtherVendor | OtherBars | LowUdma | VolatileSettings => {
                Part::Controller
            }
            DirtyRam | HighRam => Part::Memory,
        }
    }

    /// Whether it changes how the machine is built. Any other quirk can be added at a checkpoint
    /// from before the guest's first access to a controller's registers.
    pub fn needs_boot(self) -> bool {
        use Quirk::*;
        matches!(
            self,
            SparsePorts
                | NoMsi
                | OtherIrq
                | SharedIrq
                | ChipsetAddress
                | BehindBridge
                | NativeIde
                | EmptyCdrom
                | DirtyRam
                | PciDisabled
                | Msi32
                | OtherVendor
                | EmptyHba
                | IdeAddress
                | OtherBars
                | Sector4kn
                | HighRam
        )
    }

    /// Another quirk without which this one cannot show on a usual machine.
    pub fn needs(self) -> Option<Quirk> {
        (self == Quirk::Dma32).then_some(Quirk::HighRam)
    }

    /// Whether either one keeps a driver's flaw under the other from showing.
    pub fn masks(self, other: Quirk) -> bool {
        use Quirk::*;
        const PAIRS: &[[Quirk; 2]] = &[
            [NoLba48, NoNcq],
            [NoLba48, ShallowQueue],
            [NoLba48, OutOfOrder],
            [NoLba48, FewSlots],
            [NoNcq, ShallowQueue],
            [NoNcq, OutOfOrder],
            [NoNcq, FewSlots],
            [FewSlots, ShallowQueue],
            [EmptyCdrom, FloatingFf],
            [EmptyCdrom, Floating7f],
            [StaggeredSpinUp, PortsRunning],
            // A driver that is told of one lack does without the feature, and never meets the other.
            [NoSncq, NoLba48],
            [NoSncq, NoNcq],
            [NoSncq, ShallowQueue],
            [NoSncq, OutOfOrder],
            [NoSncq, FewSlots],
            [OneSlot, NoNcq],
            [OneSlot, ShallowQueue],
            [OneSlot, OutOfOrder],
            [OneSlot, FewSlots],
            [NoLba48, NoFua],
            [NoLba48, NoTrim],
            [NoLba48, ShortTrim],
            [NoTrim, ShortTrim],
            [SmallMultiple, VolatileSettings],
            // The first replaces what the second would show.
            [BiosHandoff, FreeHandoff],
            [StaggeredSpinUp, PartialLink],
            [PortsRunning, HighLists],
            [Dma32, HighLists],
            [NoMsi, Msi32],
            [SparsePorts, OtherBars],
            [Sector4kn, Sector512e],
            [EmptyCdrom, SlaveSelected],
            [EmptyCdrom, PhantomSlave],
            [SlaveSelected, FailedProbe],
            // The controller with the drives is then the last.
            [ChipsetAddress, EmptyHba],
            [BehindBridge, EmptyHba],
            // SeaBIOS moves the BARs of any IDE controller but a PIIX to the legacy ports.
            [OtherVendor, NativeIde],
        ];
        PAIRS.contains(&[self, other]) || PAIRS.contains(&[other, self])
    }

    /// How much longer a sound driver's whole run may take for it, if that is a second or more.
    pub fn stall(self) -> Duration {
        // Once on each bus.
        2 * crate::Hardware::with(&[self]).drives.first_reset_time
    }
}

impl Quirk {
    /// Whether the specifications allow it, so that every driver has to cope.
    pub fn is_legal(self) -> bool {
        use Quirk::*;
        !matches!(self, StuckFr | PhantomSlave | Tfd7f | ZeroStatus)
    }

    /// Whether no machine can have both.
    pub fn contradicts(self, other: Quirk) -> bool {
        const RIVALS: [[Quirk; 2]; 3] = [
            [Quirk::FloatingFf, Quirk::Floating7f],
            [Quirk::NoLba48, Quirk::LargeDisk],
            [Quirk::NoLba48, Quirk::HugeDisk],
        ];
        RIVALS.contains(&[self, other]) || RIVALS.contains(&[other, self])
    }

    /// Whether it makes the disks larger than their images.
    #[doc(hidden)]
    pub fn grows_disks(self) -> bool {
        crate::Hardware::with(&[self]).drives.least_sectors > 0
    }
}
