//! The one stream of events that traces, reports and warnings are made from.

use headcrash_faults::Op;
use serde::Serialize;

use crate::{AccessRecord, Finding};

/// Receives events as they happen.
pub trait Observer: Send {
    /// Takes one event.
    fn event(&mut self, event: &Event);

    /// Asked once. `false` saves the cost of [`Event::Command`].
    fn wants_commands(&self) -> bool {
        true
    }

    /// Asked once. `true` adds [`Event::Access`].
    fn wants_accesses(&self) -> bool {
        false
    }
}

/// Something that happened to a disk. Times count from the machine's start.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
#[allow(missing_docs, reason = "the fields mean the same in every variant")]
pub enum Event {
    /// A command has ended.
    Command(CommandRecord),
    /// The guest has read or written a register. It is sent once the next has been accessed.
    Access(AccessRecord),
    /// The driver reset the drive.
    Reset {
        time_ns: u64,
        disk: usize,
        kind: ResetKind,
    },
    /// A fault took the drive or its link away, or it came back.
    Link { time_ns: u64, disk: usize, up: bool },
    /// A command to this disk cut the machine's power.
    PowerCut { time_ns: u64, disk: usize },
    /// The driver made a mistake for the first time.
    Finding(Finding),
    /// The host failed to read or write the image. Only a disk's first few are sent.
    HostError {
        time_ns: u64,
        disk: usize,
        message: String,
    },
}

/// How a driver reset a drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ResetKind {
    /// SRST.
    Soft,
    /// COMRESET.
    Link,
    /// GHC.HR.
    Controller,
}

/// One command, from its arrival to its end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct CommandRecord {
    /// The disk's number.
    pub disk: usize,
    /// The command's name, or `UNKNOWN`.
    pub name: &'static str,
    /// The command's code.
    pub opcode: u8,
    /// Its class, as rules name it.
    pub op: Op,
    /// Its first sector, if it addresses any.
    pub lba: Option<u64>,
    /// How many sectors it addresses.
    pub sectors: u64,
    /// Its tag, if it is queued.
    pub tag: Option<u8>,
    /// Whether it forces unit access.
    pub fua: bool,
    /// Whether its data moves by DMA, as that of every command on AHCI does.
    #[serde(skip)]
    pub is_dma: bool,
    /// Equal for commands that the guest issued from the same call stack, if the VMM
    /// [tells](crate::Storage::set_caller) them apart. The upper half covers only the innermost calls.
    #[serde(skip)]
    pub caller: u64,
    /// When it arrived.
    pub start_ns: u64,
    /// When it ended.
    pub end_ns: u64,
    /// How it ended.
    pub result: CommandResult,
    /// The Status register; zero if it never completed.
    pub status: u8,
    /// The Error register.
    pub error: u8,
    /// The sector at which it failed.
    pub error_lba: Option<u64>,
    /// The rules that fired on it.
    pub faults: Vec<FaultRecord>,
    /// Its number among its disk's commands of that class, which is the `nth` that strikes it.
    /// `None` if no rule could have.
    pub nth: Option<u64>,
    /// Whether the BIOS issued it. That is watched only under a fault, a quirk or a trace.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub in_firmware: bool,
}

impl CommandRecord {
    pub(crate) fn has_ended(&self) -> bool {
        self.result != CommandResult::Unfinished
    }
}

/// How a command ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum CommandResult {
    /// The drive reported success.
    #[default]
    Ok,
    /// The drive reported an error.
    Error,
    /// Another command failed, or the port was stopped.
    Aborted,
    /// The drive was reset.
    Reset,
    /// The drive or its link went away.
    Lost,
    /// The power was cut.
    PowerCut,
    /// The run ended first.
    Unfinished,
}

/// A rule that fired on a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct FaultRecord {
    /// The rule's position in [`StorageConfig::rules`](crate::StorageConfig::rules).
    pub rule: usize,
    /// Its kind.
    pub kind: &'static str,
}
