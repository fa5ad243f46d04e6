//! A snapshot in words, and as reports hold it.

use std::fmt;

use headcrash_text::counted;
use serde::Serialize;

use super::snapshot::{Site, State};
use super::{Cause, InterruptChip, InterruptSource, Snapshot};
use crate::access::{Access, Target};
use crate::context::nanoseconds;
use crate::register::Register;
use crate::{CommandRecord, CommandResult, Frame};

const SHOWN_ACCESSES: usize = 6;
/// Registers share a line up to this many characters.
const LINE_WIDTH: usize = 96;

/// An IDE channel or an AHCI port, as a guest has left it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ControllerReport {
    /// Such as `AHCI port 0`.
    pub place: String,
    /// Those that matter.
    pub registers: Vec<RegisterValue>,
    /// The oldest command that was under way there, or else the last to end.
    pub command: Option<CommandRecord>,
    /// The last few, the oldest first.
    pub accesses: Vec<AccessRecord>,
    /// Facts that are no register's, and no proof of anything.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    /// What the guest waited for and why that did not come, if the evidence decides it.
    pub cause: Option<Cause>,
}

/// A register, and what it holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct RegisterValue {
    /// Its name in the specification.
    pub register: String,
    /// Zero for Data.
    pub value: u32,
    /// The names of the bits that are set.
    pub bits: Vec<String>,
}

/// An access to a register, with its repeats.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct AccessRecord {
    /// When it was first made.
    pub time_ns: u64,
    /// The channel, port or controller.
    pub place: String,
    /// Whether it is a write.
    pub write: bool,
    /// What was read or written.
    #[serde(flatten)]
    pub value: RegisterValue,
    /// How often it was made. For Data, the bytes that were moved.
    pub count: u64,
    /// The guest's instruction pointer, at or just after the access, if it is known.
    pub location: Option<u64>,
    /// The driver's function that made it, if the guest has symbols. A trace leaves it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Frame>,
}

impl RegisterValue {
    fn new(register: Register, value: u32) -> Self {
        Self {
            register: register.name(),
            value,
            bits: register.decode(value),
        }
    }
}

impl fmt::Display for RegisterValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:02X}h", self.register, self.value)?;
        match self.bits.is_empty() {
            true => Ok(()),
            false => write!(f, " ({})", self.bits.join(" ")),
        }
    }
}

impl AccessRecord {
    pub(crate) fn new(target: Target, access: &Access) -> Self {
        Self {
            time_ns: nanoseconds(access.first),
            place: target.to_string(),
            write: access.is_write,
            value: RegisterValue::new(access.register, access.value),
            count: access.count,
            location: access.origin.as_ref().and_then(|it| it.instruction),
            source: None,
        }
    }
}

impl fmt::Display for AccessRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.write { "wrote " } else { "read  " })?;
        match self.count {
            bytes if self.value.register == Register::Data.name() => {
                write!(f, "{} of Data", counted(bytes, "byte"))?;
            }
            1 => write!(f, "{}", self.value)?,
            times => write!(f, "{} {times} times", self.value)?,
        }
        (self.source.iter()).try_for_each(|frame| write!(f, ", in {frame}"))
    }
}

impl ControllerReport {
    pub(super) fn new(site: &Site, cause: Option<Cause>) -> Self {
        let shown = &site.accesses[site.accesses.len().saturating_sub(SHOWN_ACCESSES)..];
        let accesses = shown.iter().map(|access| {
            let target = match (site.target, access.register) {
                (Target::Port(hba, _), Register::Hba(_)) => Target::Hba(hba),
                (target, _) => target,
            };
            let mut frames = access.origin.iter().flat_map(|it| it.backtrace());
            AccessRecord {
                source: frames.next(),
                ..AccessRecord::new(target, access)
            }
        });
        let mut notes = Vec::new();
        if site.lacks_reads {
            notes.push("the fast paths may have hidden some reads; --strict shows them all".into());
        }
        if let State::Ahci(port) = site.state
            && let Some(low) = port.low_buffer
            && cause.is_none()
            && (site.command.as_ref()).is_some_and(|it| it.result == CommandResult::Ok)
        {
            notes.push(format!(
                "the last buffer was at {low:#x}, with DBAU zero; there is RAM at {:#x} too",
                low + (1 << 32)
            ));
        }
        let registers = site.registers.iter();
        Self {
            place: site.target.to_string(),
            registers: Vec::from_iter(registers.map(|&(it, value)| RegisterValue::new(it, value))),
            command: site.command.clone(),
            accesses: accesses.collect(),
            notes,
            cause,
        }
    }

    /// A heading, and then indented lines. The cause is not among them.
    pub fn lines(&self) -> Vec<String> {
        let heading = format!("the guest left {} like this:", with_article(&self.place));
        [heading].into_iter().chain(self.details()).collect()
    }

    fn details(&self) -> impl Iterator<Item = String> {
        let mut lines: Vec<String> = Vec::new();
        for register in self.registers.iter().map(ToString::to_string) {
            match lines.last_mut() {
                Some(line) if line.len() + register.len() < LINE_WIDTH => {
                    *line += &format!(", {register}");
                }
                _ => lines.push(register),
            }
        }
        lines.extend((self.command.iter()).map(|it| format!("last command: {}", describe(it))));
        lines.extend(self.accesses.iter().map(ToString::to_string));
        lines.extend(self.notes.iter().cloned());
        lines.into_iter().map(|line| format!("  {line}"))
    }
}

fn with_article(place: &str) -> String {
    match place.ends_with("channel") {
        true => format!("the {place}"),
        false => place.into(),
    }
}

/// For a debugger, a line at a time.
impl Snapshot {
    /// Each port and channel that has a drive, or that the guest has used. It reads symbols.
    pub fn describe_controllers(&self) -> Vec<String> {
        let sites = self.sites.iter();
        let sites = sites.filter(|site| site.has_drive || !site.accesses.is_empty());
        let describe = |site: &Site| {
            let mut lines = vec![format!("{}, on {}:", site.target, site.source)];
            lines.extend(ControllerReport::new(site, None).details());
            lines
        };
        sites.flat_map(describe).collect()
    }

    /// Each drive, and what it is doing.
    pub fn describe_drives(&self) -> Vec<String> {
        self.drives.clone()
    }

    /// The last commands to end, and then those under way.
    pub fn describe_commands(&self) -> Vec<String> {
        let line =
            |it: &CommandRecord| format!("{:.6} s: {}", it.start_ns as f64 / 1e9, describe(it));
        self.commands.iter().map(line).collect()
    }
}

fn describe(command: &CommandRecord) -> String {
    let CommandRecord { name, disk, .. } = command;
    let sectors =
        (command.lba).map(|lba| format!(" of {} at LBA {lba}", counted(command.sectors, "sector")));
    let tag = command.tag.map(|tag| format!(" with tag {tag}"));
    let (sectors, tag) = (sectors.unwrap_or_default(), tag.unwrap_or_default());
    format!(
        "{name}{sectors}{tag} on disk {disk}, which {}",
        ending(command)
    )
}

pub(super) fn ending(command: &CommandRecord) -> String {
    let CommandRecord { status, error, .. } = command;
    let mut words = match command.result {
        CommandResult::Ok => "succeeded".into(),
        CommandResult::Error => format!("failed with status {status:02X}h and error {error:02X}h"),
        CommandResult::Unfinished => "has not ended".into(),
        CommandResult::Reset => "was ended by a reset".into(),
        CommandResult::Aborted => "was aborted".into(),
        CommandResult::Lost | CommandResult::PowerCut => String::from("was lost"),
    };
    words.extend((command.faults.iter()).map(|it| format!(", under the fault {}", it.kind)));
    words
}

impl fmt::Display for InterruptSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "IRQ {line}"),
            Self::Message { data, .. } => write!(f, "MSI vector {:02X}h", *data as u8),
        }
    }
}

impl fmt::Display for InterruptChip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pic => "8259",
            Self::IoApic => "I/O APIC",
            Self::LocalApic => "local APIC",
        })
    }
}
