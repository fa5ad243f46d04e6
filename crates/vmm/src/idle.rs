//! Makes the clock jump while the guest sleeps.
//!
//! A halt causes no exit, so the vCPUs are looked at: soon after a jump, and then less and less often.
//!
//! The event thread may raise an interrupt at any time, and no lock keeps it out. So the deadlines
//! are read first, and the interrupt controllers last. Whatever falls due in between then shows as
//! a deadline that has passed, or as an interrupt that waits.

use std::time::{Duration, Instant};

use kvm_ioctls::Error;

use crate::kvm::{Clocks, Cpu, Timer};
use crate::parts::Machine;
use crate::storage::Next;

const SOONEST_LOOK: Duration = Duration::from_micros(50);
const LATEST_LOOK: Duration = Duration::from_millis(5);
/// A shorter wait costs less than a jump.
const SHORTEST_JUMP: Duration = Duration::from_micros(100);
/// Keeps a jump within what the clocks can count.
const LONGEST_JUMP: Duration = Duration::from_secs(86_400);

/// What bounds a jump, beside the machine's own timers.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// A time to jump to.
    pub(crate) duty: Option<Duration>,
    /// A time not to jump past.
    pub(crate) timeout: Option<Duration>,
}

pub(crate) struct Skipper {
    last_jump: Instant,
    /// What that jump took. On a slow host, the guest needs as long to wake.
    cost: Duration,
    saw_spent_timer: bool,
}

impl Skipper {
    pub(crate) fn new() -> Skipper {
        Skipper {
            last_jump: Instant::now(),
            cost: Duration::ZERO,
            saw_spent_timer: false,
        }
    }

    /// How long from now to look again.
    pub(crate) fn patience(&self) -> Duration {
        (self.last_jump.elapsed() / 2)
            .max(self.cost)
            .clamp(SOONEST_LOOK, LATEST_LOOK)
    }

    /// Every vCPU has halted. Jumps to whatever is due next, within `limits`.
    pub(crate) fn skip(
        &mut self,
        machine: &Machine,
        cpus: &[&Cpu],
        limits: Limits,
        skipped: &mut Duration,
    ) -> Result<Next, Error> {
        let start = Instant::now();
        let Some((time, clocks)) = self.idle_time(machine, cpus, limits)? else {
            return Ok(Next::Continue);
        };
        Cpu::advance_clocks(cpus, &clocks, time)?;
        *skipped += time;
        let next = machine.jump(time);
        (self.last_jump, self.cost) = (Instant::now(), start.elapsed());
        Ok(next)
    }

    fn idle_time(
        &mut self,
        machine: &Machine,
        cpus: &[&Cpu],
        limits: Limits,
    ) -> Result<Option<(Duration, Vec<Clocks>)>, Error> {
        let any = |holds: fn(&Cpu) -> Result<bool, Error>| {
            (cpus.iter()).try_fold(false, |found, cpu| Ok::<_, Error>(found || holds(cpu)?))
        };
        let hears_pit = any(Cpu::hears_pit)?;
        let board = (machine.board).with(|platform, _| platform.deadline(hears_pit));
        let disks = machine.disks.idle_until();
        let (now, clocks) = (machine.now(), cpus.iter().map(|cpu| cpu.clocks()));
        let clocks: Vec<Clocks> = clocks.collect::<Result<_, _>>()?;
        let is_spent = clocks.iter().any(|it| it.timer() == Timer::Spent);
        let saw_spent_timer = std::mem::replace(&mut self.saw_spent_timer, is_spent);
        let due = |clocks: &Clocks| match clocks.timer() {
            Timer::Due(time) => Some(now.saturating_add(time)),
            Timer::Spent if !saw_spent_timer => Some(now),
            Timer::Spent | Timer::Silent => None,
        };
        let timer = clocks.iter().filter_map(due).min();
        let Some(due) = [limits.duty, board, disks, timer]
            .into_iter()
            .flatten()
            .min()
        else {
            return Ok(None);
        };
        let due = limits.timeout.map_or(due, |timeout| due.min(timeout));
        if any(Cpu::has_interrupt_waiting)? {
            return Ok(None);
        }
        let is_worth_it = due >= machine.now() + SHORTEST_JUMP;
        // The timer's own time is taken whole, since its count is the one from before these calls.
        let from = if Some(due) == timer {
            now
        } else {
            machine.now()
        };
        let time = due.saturating_sub(from).min(LONGEST_JUMP);
        self.saw_spent_timer &= !is_worth_it;
        Ok(is_worth_it.then_some((time, clocks)))
    }
}
