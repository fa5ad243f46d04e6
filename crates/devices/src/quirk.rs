//! Hardware that is legal but awkward.

named_enum! {
    /// A way in which real hardware differs from the easy case.
    Quirk {
        FloatingFf = "floating-ff": "An empty IDE channel reads FFh.",
        Floating7f = "floating-7f": "An empty IDE channel reads 7Fh.",
        StaleStatus = "stale-status": "The first IDE status read after a command shows the status from before it.",
        SlowLink = "slow-link": "After a reset, a SATA link is down for 8 ms and its drive busy for 200 ms.",
        SlowEngines = "slow-engines": "PxCMD.CR and FR follow ST and FRE 10 ms late.",
        TfesOnly = "tfes-only": "A failed AHCI command raises TFES without DHRS.",
        Dma32 = "dma32": "The AHCI controller has no 64-bit addresses.",
        OutOfOrder = "out-of-order": "Queued commands take up to 4 ms each, and so complete out of order.",
    }
}

impl Quirk {
    /// Whether SeaBIOS cannot boot under it, so that it spares the firmware's own accesses.
    #[doc(hidden)]
    pub fn stalls_firmware(self) -> bool {
        matches!(self, Quirk::StaleStatus | Quirk::TfesOnly)
    }
}
