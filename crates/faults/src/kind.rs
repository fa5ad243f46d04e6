//! The table of what can go wrong.
//!
//! Parsing, printing, checking, sweeps and `--help` all read its rows.

use std::fmt;
use std::time::Duration;

use crate::Fill;
use crate::Op::{self, Flush, Read, Trim, Write};
use crate::setting::{Keep, Setting};

/// How far a command gets before a kind of fault shows. Of two faults, the earlier happens.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Power,
    Presence,
    /// Only SATA has one.
    Link,
    Firmware,
    Acceptance,
    Medium,
    Transfer,
    Completion,
    /// Comes on top of any other fault of a command that completes.
    Timing,
    /// The same.
    Interrupt,
}

/// What a row says of its kind, besides its name and settings.
pub(crate) struct Traits {
    pub(crate) stage: Stage,
    /// What a rule without `op` selects. Set-up is spared, so that the guest finds its drive.
    pub(crate) default_ops: &'static [Op],
    /// The commands that it means something for, which is what `op=any` selects.
    pub(crate) possible_ops: &'static [Op],
    /// How long a sound driver may take to get over it.
    recovery: Duration,
}

const DATA: &[Op] = &[Read, Write];
pub(crate) const MEDIA: &[Op] = &[Read, Write, Flush, Trim];
const ANY: &[Op] = &Op::ALL;

const AT_ONCE: Duration = Duration::ZERO;
/// Drivers may answer any error with a reset.
const BY_RESET: Duration = Duration::from_secs(5);
/// Longer than the 30 seconds that Linux gives a command, with a reset and a retry.
const BY_TIMEOUT: Duration = Duration::from_secs(60);

/// A delay of this long is a drive that spins up.
const SPIN_UP: Duration = Duration::from_secs(1);

/// Defines [`Kind`] from its table. Each field is followed by its key in a rule.
macro_rules! kinds {
    ($(
        #[doc = $description:literal]
        $variant:ident
        $({ $(#[doc = $about:literal] $field:ident($key:literal): $type:ty = $default:expr),* })?
        = $name:literal: $stage:ident, $default_ops:expr, $possible_ops:expr, $recovery:expr;
    )*) => {
        /// A kind of fault with its settings: the start of a rule.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Kind {
            $(
                #[doc = $description]
                $variant $({ $(#[doc = $about] $field: $type),* })?,
            )*
        }

        impl Kind {
            /// Every kind, with its default settings. A delay has none, so it is zero here.
            pub const ALL: &[Kind] =
                &[$(Kind::$variant $({ $($field: $default),* })?),*];

            /// The word for this kind in a rule.
            pub fn name(self) -> &'static str {
                match self { $(Kind::$variant { .. } => $name,)* }
            }

            /// One sentence about it.
            pub fn description(self) -> &'static str {
                match self { $(Kind::$variant { .. } => $description.trim_start(),)* }
            }

            pub(crate) fn traits(self) -> Traits {
                match self {
                    $(Kind::$variant { .. } => Traits {
                        stage: Stage::$stage,
                        default_ops: $default_ops,
                        possible_ops: $possible_ops,
                        recovery: $recovery,
                    },)*
                }
            }

            /// Its settings, each with its key.
            pub(crate) fn settings(&mut self) -> Vec<(&'static str, &mut dyn Setting)> {
                match self {
                    $(Kind::$variant $({ $($field),* })? => vec![$($(($key, $field as _)),*)?],)*
                }
            }
        }
    };
}

// VARIANT AND SETTINGS = NAME: STAGE, DEFAULT COMMANDS, POSSIBLE COMMANDS, RECOVERY;
kinds! {
    /// Unreadable sectors, until they are written.
    Unc {
        /// Whether writing the sector makes it readable again.
        heal("heal"): bool = true,
        /// Whether a DMA read first fills its buffer with noise, from the bad sector on.
        noise("noise"): bool = false,
        /// Whether it fills it with the right data instead.
        intact("intact"): bool = false
    } = "unc": Medium, &[Read], ANY, BY_RESET;
    /// The address was not found.
    Idnf = "idnf": Medium, DATA, ANY, BY_RESET;
    /// The drive aborts the command.
    Abrt = "abrt": Acceptance, MEDIA, ANY, BY_RESET;
    /// A CRC error on the cable.
    Icrc = "icrc": Transfer, DATA, ANY, BY_RESET;
    /// The drive reports a fault of its own.
    DeviceFault = "device-fault": Acceptance, MEDIA, ANY, BY_RESET;
    /// No completion until a reset.
    Hang = "hang": Firmware, MEDIA, ANY, BY_TIMEOUT;
    /// A completion that comes this much later.
    Delay {
        /// How much later.
        time("for"): Duration = Duration::ZERO
    } = "delay": Timing, MEDIA, ANY, AT_ONCE;
    /// A completion with no interrupt.
    LostIrq = "lost-irq": Interrupt, MEDIA, ANY, BY_TIMEOUT;
    /// An interrupt with no cause.
    SpuriousIrq = "spurious-irq": Interrupt, MEDIA, ANY, BY_RESET;
    /// The SATA link resets with commands in flight.
    LinkDrop = "link-drop": Link, MEDIA, ANY, BY_TIMEOUT;
    /// The drive goes, and comes back after this long, if ever.
    Unplug {
        /// How long it is away. `None` is for ever.
        time("for"): Option<Duration> = None,
        /// Which unflushed writes it stores first, if it loses its cache.
        keep("keep"): Option<Keep> = None
    } = "unplug": Presence, MEDIA, ANY, BY_TIMEOUT;
    /// Success, with one bit of the data inverted.
    BitFlip = "bit-flip": Completion, &[Read], DATA, BY_RESET;
    /// Success, with other data moved, or none.
    BadData {
        /// What takes the place of the data.
        fill("fill"): Fill = Fill::Noise(1)
    } = "bad-data": Completion, &[Read], DATA, BY_RESET;
    /// Success, with nothing written.
    LostWrite = "lost-write": Completion, &[Write], &[Write], BY_RESET;
    /// Success, with the data written elsewhere.
    MisdirectedWrite = "misdirected-write": Completion, &[Write], &[Write], BY_RESET;
    /// Success, with nothing flushed.
    IgnoreFlush = "ignore-flush": Completion, &[Flush], &[Flush], BY_RESET;
    /// The machine stops, and unflushed writes are at risk.
    PowerCut {
        /// Which unflushed writes survive.
        keep("keep"): Keep = Keep::Random,
        /// Whether part of a write may survive.
        torn("torn"): bool = false
    } = "power-cut": Power, MEDIA, ANY, BY_RESET;
    /// The drive loses its unflushed writes, and aborts the command.
    CacheLoss {
        /// Which unflushed writes it stores first.
        keep("keep"): Keep = Keep::None
    } = "cache-loss": Acceptance, &[Flush], ANY, BY_RESET;
}

impl Kind {
    /// The keys of its settings.
    pub fn keys(mut self) -> Vec<&'static str> {
        self.settings().into_iter().map(|(key, _)| key).collect()
    }

    /// If the drive loses its cache while the machine runs on: which writes it stores first.
    pub fn cache_loss(self) -> Option<Keep> {
        match self {
            Kind::CacheLoss { keep } => Some(keep),
            Kind::Unplug { keep, .. } => keep,
            _ => None,
        }
    }

    /// The value of its `for`.
    pub(crate) fn length(self) -> Option<Duration> {
        match self {
            Kind::Delay { time } => Some(time),
            Kind::Unplug { time, .. } => time,
            _ => None,
        }
    }

    /// Whether it is a delay so long that the drive must have been in standby.
    pub(crate) fn is_spin_up(self) -> bool {
        matches!(self, Kind::Delay { time } if time >= SPIN_UP)
    }

    /// Whether the guest may have to wait it out, where other kinds end the command at once.
    pub fn makes_guest_wait(self) -> bool {
        use Stage::{Firmware, Interrupt, Link, Presence, Timing};
        let stage = self.traits().stage;
        matches!(stage, Presence | Link | Firmware | Timing | Interrupt)
    }

    /// Whether the drive reports success, although data is wrong or not stored.
    pub fn is_silent(self) -> bool {
        self.traits().stage == Stage::Completion
    }

    /// How long one firing may rightly hold a guest up.
    pub fn stall(self) -> Duration {
        (self.traits().recovery).saturating_add(self.length().unwrap_or_default())
    }
}

/// Prints the kind as the start of a rule, with those settings that are not the default. A rule's
/// random stream comes from this text, so it must not change.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        let row = Self::ALL.iter().find(|row| row.name() == self.name());
        let (mut kind, mut default) = (*self, *row.expect("every kind has a row"));
        for ((key, setting), (_, default)) in kind.settings().into_iter().zip(default.settings()) {
            if setting.is_required() || setting.printed() != default.printed() {
                write!(f, ",{key}{}", setting.printed())?;
            }
        }
        Ok(())
    }
}
