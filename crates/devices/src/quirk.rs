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
            FloatingFf | Floating7f | StaleStatus | SlowSectors | NativeIde => Part::Ide,
            SlowLink | SlowEngines | TfesOnly | Dma32 | SparsePorts | FewSlots | AhciDisabled
            | BiosHandoff | StaggeredSpinUp | PortsRunning | PendingIrq | LatchedIs | StuckFr
            | NoMsi | OtherIrq | SharedIrq | ChipsetAddress | BehindBridge => Part::Ahci,
            OutOfOrder | NoNcq | ShallowQueue => Part::Queue,
            NoLba48 | LargeDisk | HugeDisk => Part::Disk,
            EmptyCdrom => Part::Controller,
            DirtyRam => Part::Memory,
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
        )
    }

    /// Another quirk without which this one cannot show on a usual machine.
    pub fn needs(self) -> Option<Quirk> {
        None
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
        ];
        PAIRS.contains(&[self, other]) || PAIRS.contains(&[other, self])
    }

    /// How much longer a sound driver's whole run may take for it, if that is a second or more.
    pub fn stall(self) -> Duration {
        Duration::ZERO
    }
}

impl Quirk {
    /// Whether the specifications allow it, so that every driver has to cope.
    pub fn is_legal(self) -> bool {
        self != Quirk::StuckFr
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
