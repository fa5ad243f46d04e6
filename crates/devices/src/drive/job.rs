//! A command on its way through the drive.

use std::ops::Range;
use std::time::Duration;

use headcrash_ata::fis::DeviceToHost;
use headcrash_ata::{Error, Status, TaskFile, opcode};
use headcrash_disk::Durability;
use headcrash_faults::{Kind, Op, Verdict};

use super::Transfer;
use super::command::{Action, Command, Protocol};
use super::identify::Identity;
use super::journal::Flight;
use super::sense::Sense;
use crate::context::{Context, nanoseconds};
use crate::{Bus, CommandRecord, CommandResult, FaultRecord};

/// What the Count register shows during a packet command: why the drive wants attention.
pub(crate) mod reason {
    pub(crate) const WANTS_PACKET: u16 = 0b01;
    pub(crate) const HAS_DATA: u16 = 0b10;
    pub(crate) const ENDED: u16 = 0b11;
}

/// Why a command fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) device_fault: bool,
    /// The sector at fault. Those before it are transferred.
    pub(super) sector: Option<u64>,
    pub(super) defect: Option<Defect>,
    /// Set if the packet itself is at fault.
    refusal: Option<Sense>,
}

/// What the drive makes of an unreadable sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Defect {
    /// Pending until a write reallocates it.
    Curable,
    /// Pending whatever is written.
    Lasting,
    /// The driver marked it, and asked that SMART ignore it.
    Flagged,
}

impl Failure {
    pub(super) const ABORT: Self = Self::of(Error::ABRT);

    pub(super) const fn of(error: Error) -> Self {
        Self {
            error,
            device_fault: false,
            sector: None,
            defect: None,
            refusal: None,
        }
    }

    pub(super) const DEVICE_FAULT: Self = Self {
        device_fault: true,
        ..Self::ABORT
    };

    pub(super) fn sensed(sense: Sense) -> Self {
        Self {
            refusal: Some(sense),
            ..Self::ABORT
        }
    }

    /// The same failure as an optical drive reports it.
    pub(super) fn sense(self) -> Sense {
        let mut sense = match self.error {
            _ if self.device_fault => Sense::INTERNAL_FAILURE,
            Error::UNC => Sense::UNREADABLE,
            Error::IDNF => Sense::NOT_FOUND,
            error if error.contains(Error::ICRC) => Sense::CABLE_CRC,
            _ => self.refusal.unwrap_or(Sense::ABORTED),
        };
        sense.sector = self.sector;
        sense
    }

    pub(super) fn at(error: Error, sector: u64) -> Self {
        Self {
            sector: Some(sector),
            ..Self::of(error)
        }
    }

    pub(super) fn unreadable(sector: u64, defect: Defect) -> Self {
        Self {
            defect: Some(defect),
            ..Self::at(Error::UNC, sector)
        }
    }
}

/// What becomes of a write whose data is taken before its turn.
#[derive(Clone, Copy)]
pub(super) enum AfterData {
    Strike,
    Park(Option<Duration>),
}

#[derive(Clone)]
pub(super) struct Job {
    pub(super) command: Command,
    arrived: Duration,
    pub(super) in_firmware: bool,
    caller: u64,
    pub(super) is_dma: bool,
    /// Its number, as rules count.
    pub(super) nth: Option<u64>,
    /// A debugger already knows that a fault will strike it.
    pub(super) is_foreseen: bool,
    /// Set if its end is told later.
    pub(super) done_at: Option<Duration>,
    pub(super) verdict: Verdict,
    pub(super) failure: Option<Failure>,
    /// The outputs, where they are not the usual ones.
    pub(super) output: Option<TaskFile>,
    /// The sectors that it gets to move or verify, which end before a failure.
    pub(super) extent: Range<u64>,
    /// The bytes that its transfer is to move, and those that it has.
    pub(super) bytes: u32,
    pub(super) moved: u32,
    /// The bytes of noise that follow those, if it is a read that fails.
    pub(super) noise: u32,
    /// What to send, once it is at hand.
    pub(super) data: Option<Vec<u8>>,
    /// What a TRIM names, once its data has arrived.
    pub(super) ranges: Option<Vec<Range<u64>>>,
    pub(super) after_data: Option<AfterData>,
    /// A write's data, if it was taken early.
    pub(super) payload: Option<Vec<u8>>,
    /// What it changes, if the run is recorded.
    pub(super) flight: Option<Flight>,
    pub(super) durability: Durability,
    pub(super) has_flushed: bool,
    /// The controller has forgotten it.
    pub(super) is_abandoned: bool,
}

impl Job {
    pub(super) fn new(command: Command, bus: Bus, cx: &Context) -> Self {
        Self {
            arrived: cx.now(),
            in_firmware: cx.firmware_is_driving(),
            caller: cx.caller,
            is_dma: bus == Bus::Ahci
                || matches!(command.protocol, Protocol::Dma | Protocol::Queued(_)),
            nth: None,
            is_foreseen: false,
            done_at: None,
            verdict: Verdict::default(),
            failure: None,
            output: None,
            extent: command.sectors.clone(),
            bytes: command.bytes,
            moved: 0,
            noise: 0,
            data: None,
            ranges: None,
            after_data: None,
            payload: None,
            flight: None,
            durability: Durability::Cached,
            has_flushed: false,
            is_abandoned: false,
            command,
        }
    }

    pub(super) fn failing(mut self, failure: Failure) -> Self {
        self.failure = Some(failure);
        self
    }

    /// The kind of fault that decides its outcome.
    pub(super) fn fault(&self) -> Option<Kind> {
        self.verdict.outcome.map(|firing| firing.kind)
    }

    /// Drivers probe with commands that they expect a drive to refuse.
    pub(super) fn is_probe(&self) -> bool {
        self.command.op == Op::Other && self.fault().is_none()
    }

    /// Zero unless it is queued.
    pub(super) fn tag_bit(&self) -> u32 {
        self.command.protocol.tag().map_or(0, |tag| 1 << tag)
    }

    pub(super) fn lacks_its_data(&self) -> bool {
        matches!(self.command.action, Action::Write { .. }) && self.payload.is_none()
    }

    pub(super) fn interrupts(&self) -> bool {
        self.verdict
            .irq
            .is_none_or(|firing| firing.kind != Kind::LostIrq)
    }

    pub(super) fn transfer(&self) -> Transfer {
        Transfer {
            protocol: self.command.protocol,
            direction: self.command.direction,
            bytes: self.bytes,
            noise: self.noise,
        }
    }

    /// The registers at its end: the failing sector and the count that is left, or as old drives
    /// have it, the last sector and zero.
    pub(super) fn result(&self, drive: &Identity) -> DeviceToHost {
        let Command {
            sectors,
            addressing,
            ..
        } = &self.command;
        let mut result = DeviceToHost {
            status: Status::READY,
            error: Error::empty(),
            registers: self.output.unwrap_or(self.command.input),
        };
        if self.command.is_packet() {
            result.registers.count = reason::ENDED;
            result.status.set(Status::ERR, self.failure.is_some());
            result.error =
                (self.failure).map_or(Error::empty(), |failure| failure.sense().register());
            return result;
        }
        // A driver that takes a packet device for a disk learns better from its signature.
        if drive.is_optical
            && matches!(
                self.command.opcode,
                opcode::IDENTIFY_DEVICE | opcode::READ_SECTORS
            )
        {
            let TaskFile { count, lba, .. } = drive.after_reset().registers;
            (result.registers.count, result.registers.lba) = (count, lba);
        }
        match self.failure {
            Some(failure) => {
                result.status |= Status::ERR;
                result.status.set(Status::DF, failure.device_fault);
                result.error = failure.error;
                if let Some(sector) = failure.sector {
                    addressing.put(sector, &mut result.registers);
                    if self.command.protocol.tag().is_none() {
                        result.registers.count = sectors.end.saturating_sub(sector) as u16;
                    }
                }
            }
            None if self.command.action == Action::Diagnose => return drive.after_reset(),
            None if !sectors.is_empty() => {
                addressing.put(sectors.end - 1, &mut result.registers);
                result.registers.count = 0;
            }
            None => {}
        }
        result
    }

    pub(super) fn to_record(
        &self,
        disk: usize,
        result: CommandResult,
        registers: Option<DeviceToHost>,
        cx: &Context,
    ) -> CommandRecord {
        let command = &self.command;
        let ranges = (self.ranges.as_deref()).unwrap_or(std::slice::from_ref(&command.sectors));
        let first = ranges.first().filter(|range| !range.is_empty());
        let shown = registers.unwrap_or_default();
        let faults = self.verdict.firings().map(|firing| FaultRecord {
            rule: firing.rule,
            kind: firing.kind.name(),
        });
        CommandRecord {
            disk,
            name: command.name(),
            opcode: command.opcode,
            op: command.op,
            lba: first.map(|range| range.start),
            sectors: ranges.iter().map(|range| range.end - range.start).sum(),
            tag: command.protocol.tag(),
            fua: command.action == Action::Write { fua: true },
            is_dma: self.is_dma,
            caller: self.caller,
            start_ns: nanoseconds(self.arrived),
            end_ns: nanoseconds(cx.now()),
            result,
            status: shown.status.bits(),
            error: shown.error.bits(),
            error_lba: registers
                .and(self.failure)
                .and_then(|failure| failure.sector),
            faults: faults.collect(),
            nth: self.nth,
            in_firmware: self.in_firmware,
        }
    }
}
