//! The table of what can go wrong.
//!
//! Parsing, printing, checking, sweeps and `--help` all read its rows. Programs match on [`Kind`]
//! exhaustively, so it cannot grow: [`Fault`] builds further faults on these.

use std::fmt;
use std::time::Duration;

use crate::Fault;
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
const MEDIA: &[Op] = &[Read, Write, Flush, Trim];
const ANY: &[Op] = &Op::ALL;

const AT_ONCE: Duration = Duration::ZERO;
/// Drivers may answer any error with a reset.
const BY_RESET: Duration = Duration::from_secs(5);
/// Longer than the 30 seconds that Linux gives a command, with a reset and a retry.
const BY_TIMEOUT: Duration = Duration::from_secs(60);

/// Defines [`Kind`] from its table. A field's name is its key in a rule; an unnamed field is `for`.
macro_rules! kinds {
    ($(
        #[doc = $description:literal]
        $variant:ident
        $({ $(#[doc = $about:literal] $field:ident: $type:ty = $default:expr),* })?
        $(($time:ident: $time_type:ty = $time_default:expr))?
        = $name:literal: $stage:ident, $default_ops:expr, $possible_ops:expr, $recovery:expr;
    )*) => {
        /// What happens to a command that a [`Fault`] strikes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Kind {
            $(
                #[doc = $description]
                $variant $({ $(#[doc = $about] $field: $type),* })? $(($time_type))?,
            )*
        }

        impl Kind {
            /// Every kind, with its default settings. A delay has none, so it is zero here.
            pub const ALL: &[Kind] =
                &[$(Kind::$variant $({ $($field: $default),* })? $(($time_default))?),*];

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
                    $(Kind::$variant $({ $($field),* })? $(($time))? => {
                        vec![$($((stringify!($field), $field as _)),*)? $(("for", $time as _))?]
                    })*
                }
            }

            /// The value of its `for`.
            pub(crate) fn length(self) -> Option<Duration> {
                match self {
                    $($(Kind::$variant($time) => $time.into(),)?)*
                    _ => None,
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
        heal: bool = true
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
    Delay(time: Duration = Duration::ZERO) = "delay": Timing, MEDIA, ANY, AT_ONCE;
    /// A completion with no interrupt.
    LostIrq = "lost-irq": Interrupt, MEDIA, ANY, BY_TIMEOUT;
    /// An interrupt with no cause.
    SpuriousIrq = "spurious-irq": Interrupt, MEDIA, ANY, BY_RESET;
    /// The SATA link resets with commands in flight.
    LinkDrop = "link-drop": Link, MEDIA, ANY, BY_TIMEOUT;
    /// The drive goes, and comes back after this long, if ever.
    Unplug(time: Option<Duration> = None) = "unplug": Presence, MEDIA, ANY, BY_TIMEOUT;
    /// Success, with one bit of the data inverted.
    BitFlip = "bit-flip": Completion, &[Read], DATA, BY_RESET;
    /// Success, with nothing written.
    LostWrite = "lost-write": Completion, &[Write], &[Write], BY_RESET;
    /// Success, with the data written elsewhere.
    MisdirectedWrite = "misdirected-write": Completion, &[Write], &[Write], BY_RESET;
    /// Success, with nothing flushed.
    IgnoreFlush = "ignore-flush": Completion, &[Flush], &[Flush], BY_RESET;
    /// The machine stops, and unflushed writes are at risk.
    PowerCut {
        /// Which unflushed writes survive.
        keep: Keep = Keep::Random,
        /// Whether part of a write may survive.
        torn: bool = false
    } = "power-cut": Power, MEDIA, ANY, BY_RESET;
}

impl Kind {
    /// How long one firing may rightly hold a guest up.
    pub fn stall(self) -> Duration {
        (self.traits().recovery).saturating_add(self.length().unwrap_or_default())
    }
}

/// Prints the kind as the start of a rule, with those settings that are not the default.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Fault::from(*self).fmt(f)
    }
}
