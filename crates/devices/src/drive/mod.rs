//! The drive: what each command and each fault means, whichever controller carries it.
//!
//! A controller calls [`Drive::submit`], then [`Drive::next`] until that has nothing to say. It
//! answers each [`Signal::Data`] with [`Drive::transfer`] or [`Drive::abort_transfer`], when it
//! is able to. The drive works on one command at a time; delayed, hung and held ones wait aside.

mod attention;
mod command;
mod corruption;
mod disc;
mod ending;
mod execute;
mod faults;
mod geometry;
mod health;
mod hold;
mod identify;
mod job;
mod journal;
mod medium;
mod packet;
mod saving;
mod sense;
mod settings;
mod smart;
mod snapshot;
mod transfer;
mod units;
mod unmended;

use std::collections::VecDeque;
use std::time::Duration;

use headcrash_ata::fis::DeviceToHost;
use headcrash_ata::log::NcqError;
use headcrash_ata::{Status, TaskFile};
use headcrash_faults::{Injector, Rule};

pub(crate) use command::{Command, Direction, Protocol};
pub(crate) use job::reason;
pub(crate) use packet::Packet;

use crate::context::Context;
use crate::{
    Bus, CommandResult, DiskSummary, DriveConfig, Event, Mistake, Place, PowerCutSummary, ResetKind,
};
use attention::Attention;
use disc::Tray;
use health::Health;
use hold::Hold;
use identify::Identity;
use job::{AfterData, Failure, Job};
use journal::Journal;
use medium::Medium;
use settings::Settings;

/// What a drive tells its controller.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Signal {
    /// It is ready to move a command's data, and repeats this until that is done.
    Data(Transfer),
    Done(Completion),
    /// An unqueued command that the controller had given up has ended.
    Freed,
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
    /// The bytes of noise that a failing DMA read puts after those. No register counts them.
    pub(crate) noise: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Completion {
    pub(crate) protocol: Protocol,
    pub(crate) direction: Direction,
    pub(crate) result: DeviceToHost,
    /// The bytes that were transferred.
    pub(crate) moved: u32,
    /// The offset from which a read left its buffer as it was.
    pub(crate) stale_from: Option<usize>,
    /// When the work was done, which is earlier if the command was held.
    pub(crate) done_at: Duration,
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

#[derive(Clone)]
pub(crate) struct Drive {
    number: usize,
    bus: Bus,
    identity: Identity,
    settings: Settings,
    health: Health,
    tray: Tray,
    attention: Attention,
    /// When its last reset is over, if that is slow.
    ready_at: Duration,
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
    /// Done, and waiting for the guest to wait.
    hold: Hold,
    /// The tags of the queued commands among them.
    tags: u32,
    signals: VecDeque<Signal>,
    queue_error: Option<NcqError>,
    /// The name of a failed command whose error the driver has not read.
    unread_error: Option<&'static str>,
    /// As the guest sees it, which an ignored flush can make wrong.
    unflushed: bool,
    /// Present while the run is recorded.
    journal: Option<Journal>,
    /// How many failures `totals.unmended` has been told of.
    failures: u32,
    /// The offset and the data of the write at which the power was cut.
    cut_write: Option<(u64, Vec<u8>)>,
    totals: DiskSummary,
}

impl Drive {
    pub(crate) fn new(
        mut config: DriveConfig,
        number: usize,
        place: Place,
        rules: &[Rule],
        seed: u64,
        cx: &Context,
    ) -> Self {
        let identity = Identity::new(&config, number, place, &cx.hardware.drives);
        if identity.sectors > identity.image_sectors {
            (config.disk).grow(identity.sectors * u64::from(identity.sector_size.bytes()));
        }
        let journal = config.disk.take_tap().map(Journal::new);
        // The host's speed must not decide the order of a log.
        let waker = cx.host.waker().filter(|_| journal.is_none());
        Self {
            number,
            bus: place.bus,
            settings: Settings::new(&identity),
            tray: Tray::new(identity.sectors > 0),
            attention: Attention::Owed,
            ready_at: Duration::ZERO,
            identity,
            health: Health::default(),
            medium: Medium::new(config.disk, waker),
            injector: Injector::new(rules, number, seed),
            seed,
            state: State::Working,
            waiting: VecDeque::new(),
            parked: Vec::new(),
            active: None,
            hold: Hold::default(),
            tags: 0,
            signals: VecDeque::new(),
            queue_error: None,
            unread_error: None,
            unflushed: false,
            journal,
            failures: 0,
            cut_write: None,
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

    pub(crate) fn sector_bytes(&self) -> usize {
        self.identity.sector_size.bytes() as usize
    }

    pub(crate) fn is_optical(&self) -> bool {
        self.identity.is_optical
    }

    pub(crate) fn after_reset(&self) -> DeviceToHost {
        self.identity.after_reset()
    }

    pub(crate) fn ready_at(&self) -> Duration {
        self.ready_at
    }

    /// Firmware that has read a drive has booted from it, and leaves it as a good read does.
    pub(crate) fn has_been_read(&self) -> bool {
        self.totals.sectors_read > 0
    }

    /// Whether the host is at work on one of its commands.
    pub(crate) fn awaits_host(&self) -> bool {
        self.medium.is_busy()
    }

    pub(crate) fn has_commands_in_flight(&self) -> bool {
        self.active.is_some()
            || !(self.waiting.is_empty() && self.parked.is_empty() && self.hold.jobs.is_empty())
    }

    pub(crate) fn has_queued_commands(&self) -> bool {
        self.tags != 0
    }

    /// Takes a command. The controller sends an unqueued one only when the last one has ended.
    pub(crate) fn submit(&mut self, command: Command, cx: &mut Context) {
        let command = self.attention.screen(command, self.tray.is_loaded(), cx);
        let (name, disk) = (command.name(), Some(self.number));
        if command.is_multiple() && self.settings.multiple.is_none() {
            cx.report(Mistake::MultipleNotSet, disk, || {
                format!("sent {name} without having set a block size")
            });
        }
        if command.lacks_lba_bit() {
            cx.report(Mistake::LbaBit, disk, || {
                format!("sent {name} with Device {:02X}h", command.input.device)
            });
        }
        if command.is_unsupported(&self.identity) {
            cx.report(Mistake::UnsupportedCommand, disk, || {
                format!("sent {name}, which the drive does not offer")
            });
        }
        let (tag, depth) = (command.protocol.tag(), self.identity.queue_depth);
        if let Some(tag) = tag.filter(|&tag| tag >= depth) {
            cx.report(Mistake::TagBeyondLimit, disk, || {
                format!("sent {name} with tag {tag} to a drive with a queue of {depth}")
            });
        }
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
        let job = Job::new(command, self.bus, cx);
        if refused {
            self.announce(job.failing(Failure::ABORT), cx);
        } else {
            self.tags |= job.tag_bit();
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
            } else if let Some(job) = self.waiting.pop_front() {
                self.admit(job, cx);
            } else if !self.release_if_due(cx) {
                return None;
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
        self.attention = Attention::Owed;
        self.ready_at = cx.ready_after_reset(self.bus);
        self.totals.resets += 1;
        let disk = self.number;
        cx.emit(|time_ns| Event::Reset {
            time_ns,
            disk,
            kind,
        });
    }

    /// The driver is stopping the port, which the drive does not notice: its delayed commands go
    /// on. Returns a write whose data must move first, and is then called again.
    pub(crate) fn keep_delayed_commands(&mut self) -> Option<Transfer> {
        if self.medium.is_busy() || self.active.is_some() {
            return None;
        }
        let is_new = |(due, job): &(Option<Duration>, Job)| due.is_some() && !job.is_abandoned;
        while let Some(index) = self.parked.iter().position(is_new) {
            let job = &mut self.parked[index].1;
            job.is_abandoned = true;
            if job.lacks_its_data() {
                let (due, mut job) = self.parked.remove(index);
                job.after_data = Some(AfterData::Park(due));
                return Some(self.active.insert(job).transfer());
            }
        }
        None
    }

    /// The controller has forgotten its commands. Returns whether the drive is still busy with one.
    pub(crate) fn abandon(&mut self, cx: &mut Context) -> bool {
        if self.parked.iter().any(|(due, _)| due.is_none()) {
            self.state = State::Deaf;
        }
        let is_deaf = self.state == State::Deaf;
        let goes_on = |(_, job): &mut (_, Job)| job.is_abandoned && !is_deaf;
        let kept = Vec::from_iter(self.parked.extract_if(.., goes_on));
        self.drop_commands(CommandResult::Aborted, cx);
        self.signals
            .retain(|signal| !matches!(signal, Signal::Done(_)));
        self.tags = kept.iter().fold(0, |tags, (_, job)| tags | job.tag_bit());
        self.parked = kept;
        is_deaf || self.parked.iter().any(|(_, job)| job.tag_bit() == 0)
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
        let totals = &mut self.totals;
        let closed = self.medium.into_disk().and_then(|mut disk| {
            let cut = cx.power_cut.map(|cut| {
                let seed = cut.seed.wrapping_add(self.number as u64);
                let write = (self.cut_write.as_ref()).map(|(offset, data)| (*offset, &data[..]));
                disk.cut_power(cut.keep, cut.torn, seed, write)
            });
            totals.power_cut = cut.transpose()?.map(|cut| PowerCutSummary {
                kept: cut.kept,
                lost: cut.lost,
                torn: cut.torn,
            });
            totals.fingerprint = disk.fingerprint()?;
            disk.close()
        });
        totals.close_error = closed.err().map(|error| error.to_string());
        self.totals
    }
}
