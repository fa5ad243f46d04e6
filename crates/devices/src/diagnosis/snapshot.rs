//! The devices at one instant, as plain data. Taking it changes nothing.

use std::time::Duration;

use headcrash_ata::Status;
use headcrash_ata::ahci::PortInterrupt;

use crate::access::{Access, Target};
use crate::register::Register;
use crate::{CommandRecord, Storage};

/// The controllers and their drives at one instant.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub(super) now: Duration,
    /// Nothing more happens unless the guest makes an access.
    pub(super) is_at_rest: bool,
    pub(super) sites: Vec<Site>,
    /// A line for each drive.
    pub(super) drives: Vec<String>,
    /// The last that have ended, and then those under way.
    pub(super) commands: Vec<CommandRecord>,
}

/// An IDE channel or an AHCI port.
#[derive(Clone, Debug)]
pub(crate) struct Site {
    pub(crate) target: Target,
    pub(crate) has_drive: bool,
    pub(crate) registers: Vec<(Register, u32)>,
    /// The oldest first.
    pub(crate) accesses: Vec<Access>,
    /// The guest may have made reads among them that are not listed.
    pub(crate) lacks_reads: bool,
    /// The oldest that is under way, or else the last to end.
    pub(crate) command: Option<CommandRecord>,
    /// Of that command.
    pub(crate) dma_fault: Option<DmaFault>,
    pub(crate) source: InterruptSource,
    /// The PCI command register keeps the line low.
    pub(crate) is_intx_disabled: bool,
    pub(crate) route: Route,
    pub(crate) state: State,
}

impl Site {
    pub(super) fn last_access(&self) -> Duration {
        let times = self.accesses.iter().map(|access| access.last);
        times.max().unwrap_or_default()
    }

    pub(super) fn value(&self, register: Register) -> u32 {
        let found = self.registers.iter().find(|(it, _)| *it == register);
        found.map_or(0, |(_, value)| *value)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum State {
    Ide(ChannelState),
    Ahci(PortState),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DmaFault {
    OutsideRam(u64),
    /// The controller has dropped the upper half of this address.
    Cut(u64),
}

/// A channel, and the drive that is selected on it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChannelState {
    pub(crate) phase: Phase,
    pub(crate) status: Status,
    pub(crate) is_nien_set: bool,
    /// The bus master's Start bit.
    pub(crate) is_started: bool,
    pub(crate) intrq: Intrq,
    /// The driver has read no status since the drive had news.
    pub(crate) is_unseen: bool,
    /// The drive has ignored a write, because its command had not ended.
    pub(crate) has_ignored_write: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The guest uses the compatibility ports of a controller in native mode.
    Unanswered,
    Absent,
    /// A fault has taken the drive away.
    Gone,
    HeldInReset,
    Idle,
    Busy,
    AwaitingDma,
    /// In a block of PIO data.
    Block {
        is_write: bool,
        moved: usize,
        left: usize,
    },
}

/// What has become of a drive's last interrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Intrq {
    /// There is none, or the driver has moved the data that it announced.
    None,
    Pending,
    /// It is the other drive's, which is not selected.
    Deselected,
    /// A Status read has cleared it. `was_sent`: the line had risen before that.
    Cleared {
        was_sent: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PortState {
    /// GHC.AE.
    pub(crate) is_enabled: bool,
    /// GHC.IE.
    pub(crate) may_interrupt: bool,
    pub(crate) is_bus_master: bool,
    pub(crate) link: LinkState,
    /// PxCMD.ST.
    pub(crate) is_started: bool,
    /// It runs no command until it is restarted.
    pub(crate) is_halted: bool,
    pub(crate) is_fr_stuck: bool,
    pub(crate) has_ignored_issue: bool,
    /// Some command is issued and has not ended, or the drive shows BSY.
    pub(crate) is_busy: bool,
    /// The bits of PxSACT that belong to no command.
    pub(crate) orphans: u32,
    /// PxCI or PxSACT has a bit that the driver expects to clear.
    pub(crate) has_commands: bool,
    /// PxIS and PxIE.
    pub(crate) pending: PortInterrupt,
    pub(crate) enabled: PortInterrupt,
    /// A command has ended, and the driver has read no register that shows it.
    pub(crate) is_unseen: bool,
    /// No message was sent for the last interrupt, since its bit of IS was still set.
    pub(crate) owes_message: bool,
    /// The last command's first buffer lies below 4 GiB, and there is RAM just 4 GiB above it.
    pub(crate) low_buffer: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkState {
    Empty,
    /// A fault has taken the drive or its link away.
    Gone,
    /// By PxSCTL.DET.
    HeldDown,
    NotSpunUp,
    /// By a FIS with SRST.
    HeldInReset,
    /// Or on its way up.
    Up,
}

/// How a controller interrupts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InterruptSource {
    /// By this line.
    Line(u8),
    /// By MSI.
    Message {
        /// Where the message is written.
        address: u64,
        /// Its low byte is the vector.
        data: u32,
    },
}

/// An interrupt controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum InterruptChip {
    Pic,
    IoApic,
    LocalApic,
}

/// How an interrupt fares between a disk controller and the CPUs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Route {
    /// The machine does not say.
    #[default]
    Unknown,
    /// At both the 8259 and the I/O APIC.
    Masked,
    /// The second 8259 has it open, and the first has the cascade masked.
    CascadeMasked,
    /// It is sent to a local APIC that is off, or to none.
    NoReceiver,
    /// It waits there behind this IRQ or vector, which has had no EOI.
    InService(InterruptChip, u8),
    /// It waits for a CPU to take it.
    Requested,
    /// Nothing waits there, and nothing is in the way.
    Open {
        /// Where it goes.
        chip: InterruptChip,
        /// Whether only a rising line interrupts.
        is_edge_triggered: bool,
        /// Whether the line was masked when it last rose.
        rose_while_masked: bool,
    },
}

impl Snapshot {
    /// Asks the machine about the interrupt of each port and channel that the guest has used.
    pub fn set_routes(&mut self, mut route: impl FnMut(InterruptSource) -> Route) {
        for site in self.sites.iter_mut().filter(|it| !it.accesses.is_empty()) {
            site.route = route(site.source);
        }
    }
}

impl Storage {
    /// The state of the controllers and the drives. It has no effect on them.
    pub fn snapshot(&self) -> Snapshot {
        let mut sites = self.ide.sites(&self.cx);
        for hba in std::iter::once(&self.ahci).chain(&self.empty_hbas) {
            sites.extend(hba.sites(&self.pci, &self.cx));
        }
        let mut drives = Vec::from_iter(self.drives());
        drives.sort_by_key(|drive| drive.number());
        let ended = self.cx.recent_commands.iter().cloned();
        let under_way = drives.iter().flat_map(|it| it.commands_under_way(&self.cx));
        Snapshot {
            now: self.cx.now(),
            is_at_rest: self.is_at_rest(),
            sites,
            commands: ended.chain(under_way).collect(),
            drives: drives.iter().map(|drive| drive.describe()).collect(),
        }
    }
}
