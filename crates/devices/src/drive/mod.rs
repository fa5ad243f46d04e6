//! The drive: what each command and each fault means, whichever controller carries it.
//!
//! A controller calls [`Drive::submit`], then [`Drive::next`] until that has nothing to say. It
//! answers each [`Signal::Data`] with [`Drive::transfer`] or [`Drive::abort_transfer`], when it
//! is able to. The drive works on one command at a time; delayed and hung ones wait aside.

mod command;
mod disc;
mod execute;
mod faults;
mod geometry;
mod health;
mod identify;
mod job;
mod medium;
mod packet;
mod sense;
mod settings;
mod smart;
mod transfer;
mod units;

use std::collections::VecDeque;
use std::time::Duration;

use headcrash_ata::fis::DeviceToHost;
use headcrash_ata::log::NcqError;
use headcrash_ata::{Error, Status, TaskFile};
use headcrash_faults::{Injector, Op, Rule};

pub(crate) use command::{Command, Direction, Protocol};
pub(crate) use job::reason;
pub(crate) use packet::Packet;

use crate::context::Context;
use crate::{
    CommandResult, DiskSummary, DriveConfig, Event, Mistake, Place, PowerCutSummary, ResetKind,
};
use disc::Tray;
use health::Health;
use identify::Identity;
use job::{Failure, Job};
use medium::Medium;
use settings::Settings;

/// What a drive tells its controller.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Signal {
    /// It is ready to move a command's data, and repeats this until that is done.
    Data(Transfer),
    Done(Completion),
    SpuriousInterrupt,
    /// The link has dropped, and the commands in flight with it.
    LinkLost,
    Unplugged,
    /// It is back after `LinkLost` or `Unplugged`.
    Returned,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Transfer {
    pub(crate) protocol: Protocol,
    pub(crate) direction: Direction,
    /// Fewer than the command asked for if it will fail part way.
    pub(crate) bytes: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Completion {
    pub(crate) protocol: Protocol,
    pub(crate) direction: Direction,
    pub(crate) result: DeviceToHost,
    /// The bytes that were transferred.
    pub(crate) moved: u32,
    pub(crate) interrupt: bool,
    pub(crate) is_packet: bool,
    /// The failure was on the cable.
    pub(crate) crc_error: bool,
    /// The command ended the drive's queued-error state.
    pub(crate) queue_cleared: bool,
}

impl Completion {
    pub(crate) fn failed(&self) -> bool {
        self.result.status.contains(Status::ERR)
    }

    /// Whether a PIO read has a last interrupt for its status. A disk's has none if it succeeds.
    pub(crate) fn interrupts_after_data(&self) -> bool {
        self.is_packet || self.failed()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Working,
    /// A queued command has failed. Only reading its log is accepted.
    QueueFailed,
    /// Asleep, or hung in a command that the controller gave up. Only a reset is heard.
    Deaf,
    /// Unplugged, or without a link.
    Away {
        until: Option<Duration>,
    },
}

pub(crate) struct Drive {
    number: usize,
    identity: Identity,
    settings: Settings,
    health: Health,
    tray: Tray,
    medium: Medium,
    injector: Injector,
    seed: u64,
    state: State,
    /// Accepted, and not yet looked at.
    waiting: VecDeque<Job>,
    /// Delayed until a time, or hung.
    parked: Vec<(Option<Duration>, Job)>,
    /// Waiting for its transfer, or for the host.
    active: Option<Job>,
    /// The tags of the queued commands among them.
    tags: u32,
    signals: VecDeque<Signal>,
    queue_error: Option<NcqError>,
    /// The name of a failed command whose error the driver has not read.
    unread_error: Option<&'static str>,
    /// As the guest sees it, which an ignored flush can make wrong.
    unflushed: bool,
    totals: DiskSummary,
}

impl Drive {
    pub(crate) fn new(
        config: DriveConfig,
        number: usize,
        place: Place,
        rules: &[Rule],
        seed: u64,
        cx: &Context,
    ) -> Self {
        let identity = Identity::new(&config, number, place);
        Self {
            number,
            settings: Settings::new(&identity),
            identity,
            health: Health::default(),
            tray: Tray::default(),
            medium: Medium::new(config.disk, cx.host.waker()),
            injector: Injector::new(rules, number, seed),
            seed,
            state: State::Working,
            waiting: VecDeque::new(),
            parked: Vec::new(),
            active: None,
            tags: 0,
            signals: VecDeque::new(),
            queue_error: None,
            unread_error: None,
            unflushed: false,
            totals: DiskSummary {
                place: place.to_string(),
                ..DiskSummary::default()
            },
        }
    }

    pub(crate) fn number(&self) -> usize {
        self.number
    }

    pub(crate) fn is_present(&self) -> bool {
        !matches!(self.state, State::Away { .. })
    }

    pub(crate) fn firings(&self) -> &[u64] {
        self.injector.firings()
    }

    pub(crate) fn decode(&self, opcode: u8, input: TaskFile) -> Command {
        Command::decode(opcode, input, &self.identity, &self.settings)
    }

    pub(crate) fn decode_packet(&self, input: TaskFile, packet: &Packet) -> Command {
        packet::decode(input, packet, &self.identity, &self.tray)
    }

    pub(crate) fn is_optical(&self) -> bool {
        self.identity.is_optical
    }

    pub(crate) fn after_reset(&self) -> DeviceToHost {
        self.identity.after_reset()
    }

    /// Whether the host is at work on one of its commands.
    pub(crate) fn awaits_host(&self) -> bool {
        self.medium.is_busy()
    }

    /// Takes a command. The controller sends an unqueued one only when the last one has ended.
    pub(crate) fn submit(&mut self, command: Command, cx: &mut Context) {
        let (name, disk) = (command.name(), Some(self.number));
        if command.is_multiple() && self.settings.multiple.is_none() {
            cx.report(Mistake::MultipleNotSet, disk, || {
                format!("sent {name} without having set a block size")
            });
        }
        let tag = command.protocol.tag();
        if command.asks_for_sense() {
            self.note_error_read();
        }
        if tag.is_none() {
            self.report_unread_error("sent another command", cx);
        }
        let in_use = tag.filter(|tag| self.tags & 1 << tag != 0);
        if let Some(tag) = in_use {
            cx.report(Mistake::TagInUse, disk, || {
                format!("sent {name} with tag {tag}, which was outstanding")
            });
        }
        let refused =
            in_use.is_some() || self.state == State::QueueFailed && !command.ends_queue_error();
        let job = Job::new(command, cx.now(), self.medium.log_position());
        if refused {
            self.finish(job.failing(Failure::ABORT), cx);
        } else {
            self.tags |= tag.map_or(0, |tag| 1 << tag);
            self.waiting.push_back(job);
        }
    }

    /// Works until there is something to tell the controller, or to wait for.
    pub(crate) fn next(&mut self, cx: &mut Context) -> Option<Signal> {
        while cx.power_cut.is_none() {
            if let Some(signal) = self.signals.pop_front() {
                return Some(signal);
            }
            if let State::Away { until } = self.state {
                return cx.reached(until?).then(|| self.come_back(cx));
            }
            if self.medium.is_busy() {
                let result = self.medium.collect()?;
                self.host_finished(result, cx);
            } else if let Some(job) = &self.active {
                return Some(Signal::Data(job.transfer()));
            } else if self.state == State::Deaf {
                return None;
            } else if let Some(job) = self.take_due(cx) {
                self.execute(job, cx);
            } else {
                let job = self.waiting.pop_front()?;
                self.admit(job, cx);
            }
        }
        None
    }

    fn take_due(&mut self, cx: &mut Context) -> Option<Job> {
        let timed = |(index, (due, _)): (usize, &(Option<Duration>, Job))| Some(((*due)?, index));
        let (due, index) = self.parked.iter().enumerate().filter_map(timed).min()?;
        cx.reached(due).then(|| self.parked.remove(index).1)
    }

    /// The driver has looked at the last error.
    pub(crate) fn note_error_read(&mut self) {
        self.unread_error = None;
    }

    fn report_unread_error(&mut self, instead: &str, cx: &mut Context) {
        if let Some(name) = self.unread_error.take() {
            cx.report(Mistake::IgnoredError, Some(self.number), || {
                format!("{instead} without reading why {name} had failed")
            });
        }
    }

    /// Ends every command. The write cache keeps its content.
    pub(crate) fn reset(&mut self, kind: ResetKind, cx: &mut Context) {
        if !self.is_present() {
            return;
        }
        self.drop_commands(CommandResult::Reset, cx);
        self.signals.clear();
        self.state = State::Working;
        self.unread_error = None;
        self.settings.reset(&self.identity);
        self.tray.is_locked = false;
        self.totals.resets += 1;
        let disk = self.number;
        cx.emit(|time_ns| Event::Reset {
            time_ns,
            disk,
            kind,
        });
    }

    /// The controller has forgotten its commands. Returns whether one of them had hung the drive.
    pub(crate) fn abandon(&mut self, cx: &mut Context) -> bool {
        if self.parked.iter().any(|(due, _)| due.is_none()) {
            self.state = State::Deaf;
        }
        self.drop_commands(CommandResult::Aborted, cx);
        self.signals
            .retain(|signal| !matches!(signal, Signal::Done(_)));
        self.state == State::Deaf
    }

    /// Host I/O that is under way runs to its end on a copy of its data, and nothing starts before.
    fn drop_commands(&mut self, result: CommandResult, cx: &mut Context) {
        let parked = self.parked.drain(..).map(|(_, job)| job);
        for job in self
            .active
            .take()
            .into_iter()
            .chain(parked)
            .chain(self.waiting.drain(..))
        {
            job.record(self.number, result, None, cx);
        }
        self.tags = 0;
    }

    pub(crate) fn shut_down(mut self, by_guest: bool, cx: &mut Context) -> DiskSummary {
        let unfinished = match cx.power_cut {
            Some(_) => CommandResult::PowerCut,
            None => CommandResult::Unfinished,
        };
        self.drop_commands(unfinished, cx);
        if by_guest {
            self.report_unread_error("ended the run", cx);
            // After a fault, the driver may have had no way to flush.
            let untroubled = self.totals.errors == 0 && self.firings().iter().all(|&n| n == 0);
            if self.unflushed && untroubled {
                cx.report(Mistake::UnflushedPowerOff, Some(self.number), || {
                    "ended the run with writes still in the drive's cache".into()
                });
            }
        }
        if let Some(result) = self.medium.wait() {
            self.host_finished(result, cx);
        }
        let closed = self.medium.into_disk().and_then(|disk| match cx.power_cut {
            None => disk.close().map(|()| None),
            Some(cut) => {
                let seed = cut.seed.wrapping_add(self.number as u64);
                disk.power_cut(cut.keep, cut.torn, seed).map(Some)
            }
        });
        match closed {
            Err(error) => self.totals.close_error = Some(error.to_string()),
            Ok(cut) => {
                self.totals.power_cut = cut.map(|cut| PowerCutSummary {
                    kept: cut.kept,
                    lost: cut.lost,
                    torn: cut.torn,
                });
            }
        }
        self.totals
    }

    /// Ends a command, with the failure that it carries if any.
    fn finish(&mut self, job: Job, cx: &mut Context) {
        let command = &job.command;
        let result = job.result(&self.identity);
        if command.is_packet() {
            self.tray.sense = job.failure.map(Failure::sense).unwrap_or_default();
        }
        let tag = command.protocol.tag();
        self.tags &= !tag.map_or(0, |tag| 1 << tag);
        let mut queue_cleared = false;
        if let Some(failure) = job.failure {
            job.record(self.number, CommandResult::Error, Some(result), cx);
            self.drop_commands(CommandResult::Aborted, cx);
            // Drivers probe with commands that they expect a drive to refuse.
            let is_probe = command.op == Op::Other && job.fault().is_none();
            self.totals.errors += u64::from(!is_probe);
            self.health.note_failure(command, failure, result, cx.now());
            if !matches!(command.op, Op::Identify | Op::Other) {
                self.unread_error = Some(command.name());
                cx.note_error(self.number);
            }
            if tag.is_some() && self.state == State::Working {
                self.state = State::QueueFailed;
                self.queue_error = Some(NcqError { tag, result });
            }
        } else {
            job.record(self.number, CommandResult::Ok, Some(result), cx);
            if self.state == State::QueueFailed && command.ends_queue_error() {
                self.state = State::Working;
                queue_cleared = true;
            }
        }
        self.signals.push_back(Signal::Done(Completion {
            protocol: command.protocol,
            direction: command.direction,
            result,
            moved: job.moved,
            interrupt: job.interrupts(),
            is_packet: command.is_packet(),
            crc_error: (job.failure).is_some_and(|failure| failure.error.contains(Error::ICRC)),
            queue_cleared,
        }));
    }
}
