//! What the vCPUs' threads do besides carrying out accesses.
//!
//! They pass output to the operator, and obey the answer. And now and then the first makes a *round*,
//! for what causes no exit: text on the screen, a chance to interrupt for input, a halt for good.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::Ordering;
use std::time::Duration;

use headcrash_devices::Ending;

use crate::crew::Census;
use crate::idle::{Limits, Skipper};
use crate::kvm::{Cpu, TimeControl, time_control};
use crate::parts::Machine;
use crate::platform::{Look, Shown, Transcript};
use crate::storage::Next;
use crate::sync::lock;
use crate::{Config, Exits, MachineStatus, Operator, Source};

/// The times between rounds: while input waits, while the screen is watched, and otherwise.
const FOR_INPUT: Duration = Duration::from_millis(1);
const FOR_SCREEN: Duration = Duration::from_millis(5);
const USUAL: Duration = Duration::from_millis(20);
/// The longest, for a guest that has made no exit for a while.
const IDLE: Duration = Duration::from_millis(200);
/// For this long before a timeout, every access exits, which shows what the guest is polling.
const LAST_LOOK: Duration = Duration::from_millis(100);

pub(crate) struct Attendant<'a> {
    machine: &'a Machine,
    /// It is used outside every lock, because it may block.
    pub(crate) operator: Box<dyn Operator>,
    transcript: Option<Transcript>,
    /// What the board has shown, and the operator has yet to get.
    pub(crate) shown: Shown,
    pub(crate) screen_before_disks: bool,
    holds_input: bool,
    /// How many bytes of input the operator knows the guest to have read.
    input_reported: usize,
    ask_again: Option<Duration>,
    next_round: Duration,
    /// The exits at the last round, and when they last changed.
    exits: (Exits, Duration),
    /// How long before the timeout the last look begins. `None` once it has.
    last_look: Option<Duration>,
    skipper: Option<Skipper>,
    pub(crate) skipped: Duration,
    pub(crate) cannot_wake: bool,
    pub(crate) last_output: Duration,
}

/// What an attendant remembers of the run so far.
#[derive(Clone)]
pub(crate) struct SavedAttendant {
    transcript: Option<Transcript>,
    pub(crate) skipped: Duration,
    stolen: Duration,
    last_output: Duration,
    input_reported: usize,
}

impl<'a> Attendant<'a> {
    pub(crate) fn new(machine: &'a Machine, operator: Box<dyn Operator>, config: &Config) -> Self {
        let skips = config.skips_idle && time_control() != TimeControl::None;
        Attendant {
            machine,
            operator,
            transcript: config.live_screen.then(Transcript::new),
            shown: Shown::default(),
            screen_before_disks: false,
            holds_input: true,
            input_reported: 0,
            ask_again: None,
            next_round: Duration::ZERO,
            exits: Default::default(),
            last_look: config.timeout.map(|timeout| LAST_LOOK.min(timeout / 4)),
            skipper: skips.then(Skipper::new),
            skipped: Duration::ZERO,
            cannot_wake: false,
            last_output: Duration::ZERO,
        }
    }

    pub(crate) fn save(&self) -> SavedAttendant {
        SavedAttendant {
            transcript: self.transcript.clone(),
            skipped: self.skipped,
            stolen: self.machine.stolen(),
            last_output: self.last_output,
            input_reported: self.input_reported,
        }
    }

    pub(crate) fn restore(&mut self, saved: SavedAttendant) {
        (self.transcript, self.skipped) = (saved.transcript, saved.skipped);
        (self.input_reported, self.last_output) = (saved.input_reported, saved.last_output);
        lock(&self.machine.stolen).total = saved.stolen;
        self.exits.1 = self.machine.now();
    }

    /// Before the guest's first instruction.
    pub(crate) fn begin(&mut self) -> ControlFlow<Ending> {
        let first_round = self.skipper.as_ref().map_or(USUAL, Skipper::patience);
        self.machine.remind_by(self.machine.now() + first_round);
        self.take_orders()
    }

    /// After a write to the board.
    pub(crate) fn pass_on(&mut self) -> ControlFlow<Ending> {
        if std::mem::take(&mut self.shown.cursor_moved) {
            self.look_at_screen(Look::BetweenSteps)?;
        }
        if self.shown.text.is_empty() {
            return Continue(());
        }
        // A round may be late, and the operator must learn of a quiet spell before what ends it.
        let overdue = self.take_orders_if_due();
        self.report_input();
        let now = self.machine.now();
        self.last_output = now;
        for run in self.shown.text.chunk_by(|(a, _), (b, _)| a == b) {
            let bytes = Vec::from_iter(run.iter().map(|(_, byte)| *byte));
            self.operator.output(now, run[0].0, &bytes);
        }
        self.shown.text.clear();
        overdue?;
        self.take_orders()
    }

    pub(crate) fn look_at_screen(&mut self, look: Look) -> ControlFlow<Ending> {
        let Some(transcript) = &mut self.transcript else {
            return Continue(());
        };
        let news = self
            .machine
            .board
            .screen()
            .map(|screen| transcript.look(screen, look));
        let Some(news) = news.filter(|news| *news != Default::default()) else {
            return Continue(());
        };
        self.report_input();
        let now = self.machine.now();
        self.last_output = now;
        self.operator
            .output(now, Source::Screen, news.text.as_bytes());
        if news.ends_in_blanks {
            self.operator.screen_ends_in_blanks(now);
        }
        self.take_orders()
    }

    /// For when the guest has stopped or halted. That the screen is at rest takes two looks to see.
    pub(crate) fn read_resting_screen(&mut self) -> ControlFlow<Ending> {
        // An order to stop must not cost the screen's last text.
        let [first, second] = [Look::Timed; 2].map(|look| self.look_at_screen(look));
        first?;
        second
    }

    fn report_input(&mut self) {
        let bytes = self.machine.board.input_read_after(self.input_reported);
        if !bytes.is_empty() {
            self.input_reported += bytes.len();
            self.operator.input_read(&bytes);
        }
    }

    fn is_due_to_ask(&self, now: Duration) -> bool {
        self.ask_again.is_some_and(|time| now >= time)
    }

    fn take_orders_if_due(&mut self) -> ControlFlow<Ending> {
        if !self.is_due_to_ask(self.machine.now()) {
            return Continue(());
        }
        // A command may be waiting in the write ring. A cut of the power shows again at the next call.
        let _ = self.machine.disks.catch_up();
        self.take_orders()
    }

    fn take_orders(&mut self) -> ControlFlow<Ending> {
        let now = self.machine.now();
        if self.is_due_to_ask(now) {
            lock(&self.machine.stolen).measure();
        }
        let status = MachineStatus {
            is_input_read: self.machine.board.is_input_read(),
            has_commands_in_flight: self.machine.disks.with(|it| it.has_commands_in_flight()),
            stolen: self.machine.stolen(),
        };
        let orders = self.operator.orders(now, status);
        if orders.lifts_timeout {
            *lock(&self.machine.timeout) = None;
        }
        if !orders.input.is_empty() {
            self.machine
                .board
                .with(|platform, _| platform.typing.add(&orders.input));
            self.machine.remind_by(now + FOR_INPUT);
        }
        if std::mem::replace(&mut self.holds_input, orders.holds_other_input) != self.holds_input {
            self.machine.board.hold_input(self.holds_input);
        }
        self.screen_before_disks = orders.screen_before_disks;
        self.ask_again = orders.ask_again;
        if let Some(time) = orders.ask_again {
            self.machine.remind_by(time);
        }
        if orders.stop {
            Break(Ending::Stopped)
        } else {
            Continue(())
        }
    }

    /// After the first vCPU has been made to leave the guest, for this reason or another.
    pub(crate) fn make_round(&mut self, cpus: &Census<'_>, exits: Exits) -> ControlFlow<Ending> {
        let now = self.machine.now();
        let Machine { board, disks, .. } = self.machine;
        let has_input = board.with(|platform, _| platform.has_input_to_announce());
        if has_input && let Some(attention) = cpus.attention() {
            board.with(|platform, now| platform.attend(attention, now));
        }
        if self.last_look_at().is_some_and(|time| now >= time) {
            self.last_look = None;
            disks.give_up_fast_paths();
        }
        self.take_orders_if_due()?;
        if now >= self.next_round {
            self.look_at_screen(Look::Timed)?;
            if exits != self.exits.0 {
                self.exits = (exits, now);
            } else if cpus.all(Cpu::cannot_wake) && disks.are_at_rest() {
                self.cannot_wake = true;
                return Break(Ending::Timeout);
            }
            self.next_round = now
                + match self.transcript {
                    Some(_) => FOR_SCREEN,
                    None => (now - self.exits.1).clamp(USUAL, IDLE),
                };
        }
        let times = [
            has_input.then_some(now + FOR_INPUT),
            self.last_look_at(),
            self.ask_again,
        ];
        self.machine.remind_by(
            times
                .into_iter()
                .flatten()
                .fold(self.next_round, Duration::min),
        );
        Continue(())
    }

    /// After a round, once the disks have caught up.
    pub(crate) fn skip_idle_time(&mut self, cpus: &Census<'_>) -> ControlFlow<Ending, Next> {
        let Some(mut skipper) = self.skipper.take() else {
            return Continue(Next::Continue);
        };
        let mut next = Next::Continue;
        if cpus.all(Cpu::is_halted) {
            self.read_resting_screen()?;
            match skipper.skip(self.machine, &cpus.0, self.limits(cpus), &mut self.skipped) {
                Ok(after_jump) => next = after_jump,
                // The guest just has to wait.
                Err(_) => return Continue(next),
            }
        }
        (self.machine).remind_by(self.machine.now() + skipper.patience());
        self.skipper = Some(skipper);
        Continue(next)
    }

    fn last_look_at(&self) -> Option<Duration> {
        Some(self.machine.deadline()? - self.last_look?)
    }

    /// Whether the operator has nothing planned.
    pub(crate) fn has_no_plans(&self) -> bool {
        self.ask_again.is_none()
    }

    /// Its duty is when a round is next needed, if the guest stays halted.
    fn limits(&self, cpus: &Census<'_>) -> Limits {
        let Machine { board, .. } = self.machine;
        let has_input = board.with(|platform, _| platform.has_input_to_announce());
        let awaits_input =
            self.machine.input_is_open.load(Ordering::Relaxed) && board.wants_input();
        let deadline = self.machine.deadline();
        let may_never_wake = cpus.all(|cpu| Ok(cpu.has_interrupts_on() != Ok(true)));
        let times = [
            has_input.then_some(self.machine.now() + FOR_INPUT),
            self.ask_again,
            may_never_wake.then_some(self.next_round),
            // Input comes by the host's clock, and may be all that the guest waits for.
            self.last_look_at().or(deadline).filter(|_| !awaits_input),
        ];
        Limits {
            duty: times.into_iter().flatten().min(),
            timeout: deadline,
        }
    }
}
