//! What can go wrong, and the classes of command it can go wrong with.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A class of command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    /// Reads or verifies sectors.
    Read,
    /// Writes sectors.
    Write,
    /// Flushes the write cache.
    Flush,
    /// Discards sectors.
    Trim,
    /// IDENTIFY DEVICE.
    Identify,
    /// Set-up, power, SMART, logs: everything else.
    Other,
}

impl Op {
    pub(crate) const ALL: [Op; 6] = [
        Op::Read,
        Op::Write,
        Op::Flush,
        Op::Trim,
        Op::Identify,
        Op::Other,
    ];

    /// The word for this class in a rule.
    pub fn name(self) -> &'static str {
        match self {
            Op::Read => "read",
            Op::Write => "write",
            Op::Flush => "flush",
            Op::Trim => "trim",
            Op::Identify => "identify",
            Op::Other => "other",
        }
    }

    pub(crate) fn has_sectors(self) -> bool {
        matches!(self, Op::Read | Op::Write | Op::Trim)
    }
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Which unflushed writes reach the image when the power goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Keep {
    /// None of them.
    None,
    /// All of them.
    All,
    /// A subset chosen by the seed.
    #[default]
    Random,
}

impl Keep {
    pub(crate) const ALL: [Keep; 3] = [Keep::None, Keep::All, Keep::Random];

    /// The word for this choice in a rule.
    pub fn name(self) -> &'static str {
        match self {
            Keep::None => "none",
            Keep::All => "all",
            Keep::Random => "random",
        }
    }
}

/// What goes wrong.
///
/// The enum is exhaustive on purpose: a drive that does not act on a new kind must not compile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// An uncorrectable sector.
    Unc {
        /// Whether writing the sector makes it readable again.
        heal: bool,
    },
    /// The address was not found.
    Idnf,
    /// The drive aborts the command.
    Abrt,
    /// A CRC error on the cable.
    Icrc,
    /// The drive reports a fault of its own.
    DeviceFault,
    /// No completion until a reset.
    Hang,
    /// A completion that comes this much later.
    Delay(Duration),
    /// A completion with no interrupt.
    LostIrq,
    /// An interrupt with no cause.
    SpuriousIrq,
    /// The SATA link resets with commands in flight.
    LinkDrop,
    /// The drive goes, and comes back after this long, if ever.
    Unplug(Option<Duration>),
    /// Success, with one bit of the data inverted.
    BitFlip,
    /// Success, with nothing written.
    LostWrite,
    /// Success, with the data written elsewhere.
    MisdirectedWrite,
    /// Success, with nothing flushed.
    IgnoreFlush,
    /// The machine stops as the command arrives.
    PowerCut {
        /// Which unflushed writes survive.
        keep: Keep,
        /// Whether part of a write may survive.
        torn: bool,
    },
}

impl Kind {
    /// Every kind, with its default settings. A delay has none, so it is zero here.
    pub(crate) const ALL: [Kind; 16] = [
        Kind::Unc { heal: true },
        Kind::Idnf,
        Kind::Abrt,
        Kind::Icrc,
        Kind::DeviceFault,
        Kind::Hang,
        Kind::Delay(Duration::ZERO),
        Kind::LostIrq,
        Kind::SpuriousIrq,
        Kind::LinkDrop,
        Kind::Unplug(None),
        Kind::BitFlip,
        Kind::LostWrite,
        Kind::MisdirectedWrite,
        Kind::IgnoreFlush,
        Kind::PowerCut {
            keep: Keep::Random,
            torn: false,
        },
    ];

    /// The word for this kind in a rule.
    pub fn name(self) -> &'static str {
        match self {
            Kind::Unc { .. } => "unc",
            Kind::Idnf => "idnf",
            Kind::Abrt => "abrt",
            Kind::Icrc => "icrc",
            Kind::DeviceFault => "device-fault",
            Kind::Hang => "hang",
            Kind::Delay(_) => "delay",
            Kind::LostIrq => "lost-irq",
            Kind::SpuriousIrq => "spurious-irq",
            Kind::LinkDrop => "link-drop",
            Kind::Unplug(_) => "unplug",
            Kind::BitFlip => "bit-flip",
            Kind::LostWrite => "lost-write",
            Kind::MisdirectedWrite => "misdirected-write",
            Kind::IgnoreFlush => "ignore-flush",
            Kind::PowerCut { .. } => "power-cut",
        }
    }

    /// The commands that this kind means something for, which is what `op=any` selects.
    pub(crate) fn possible_ops(self) -> &'static [Op] {
        match self {
            Kind::BitFlip => &[Op::Read, Op::Write],
            Kind::LostWrite | Kind::MisdirectedWrite => &[Op::Write],
            Kind::IgnoreFlush => &[Op::Flush],
            _ => &Op::ALL,
        }
    }

    /// What a rule without `op` selects. Set-up is spared, so that the guest finds its drive.
    pub(crate) fn default_ops(self) -> &'static [Op] {
        match self {
            Kind::Unc { .. } | Kind::BitFlip => &[Op::Read],
            Kind::Idnf | Kind::Icrc => &[Op::Read, Op::Write],
            Kind::LostWrite | Kind::MisdirectedWrite | Kind::IgnoreFlush => self.possible_ops(),
            _ => &[Op::Read, Op::Write, Op::Flush, Op::Trim],
        }
    }
}

/// Prints the kind as the start of a rule, with those settings that are not the default.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        match *self {
            Kind::Unc { heal: false } => f.write_str(",heal=false"),
            Kind::Delay(time) | Kind::Unplug(Some(time)) => {
                write!(f, ",for={}", crate::text::format_duration(time))
            }
            Kind::PowerCut { keep, torn } => {
                if keep != Keep::default() {
                    write!(f, ",keep={}", keep.name())?;
                }
                f.write_str(if torn { ",torn" } else { "" })
            }
            _ => Ok(()),
        }
    }
}
