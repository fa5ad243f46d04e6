//! Ends a guest that is stuck. The prover steps one CPU through its loop. Halted CPUs, and several, are
//! only looked at.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::Duration;

use headcrash_devices::{Activity, CauseKind, Ending};

use super::Handler;
use crate::crew::Census;
use crate::kvm::Cpu;
use crate::stuck::Left;
use crate::{EarlyEnd, waiting};

/// How often a guest that has been quiet for too long is looked at.
const BETWEEN_LOOKS: Duration = Duration::from_secs(1);

impl Handler<'_> {
    pub(super) fn end_if_stuck(&mut self, cpu: &mut Cpu) -> ControlFlow<Ending> {
        let may_be_stuck = self.machine.cpus == 1 && self.may_be_stuck();
        let Some(mut prover) = self.prover.take_if(|_| may_be_stuck) else {
            return Continue(());
        };
        let (mut flow, start) = (Continue(()), self.machine.now());
        let is_stuck = prover.is_stuck(self.machine, cpu, |cpu| {
            let left = self.step_alone(cpu);
            flow = left.clone().map_continue(drop);
            left.continue_value().unwrap_or(Left::Otherwise)
        });
        self.prover = Some(prover);
        flow?;
        self.end_if(is_stuck, EarlyEnd::EndlessLoop, Some(start))
    }

    /// With several CPUs, any that does something could end another's loop.
    pub(super) fn end_if_all_are_parked(&mut self, cpus: &Census<'_>) -> ControlFlow<Ending> {
        // The disks come first, since they could still write to the code or send an NMI.
        let is_stuck = self.prover.is_some()
            && self.may_be_stuck()
            && self.machine.disks.are_at_rest()
            && cpus.all(Cpu::is_parked_for_good);
        self.end_if(is_stuck, EarlyEnd::EndlessLoop, Some(self.machine.now()))
    }

    /// A guest that listens for input is at leisure, unless it is seen to wait for a disk. One that
    /// has halted with interrupts off is the attendant's to end.
    pub(super) fn end_if_asleep(&mut self, cpus: &Census<'_>) -> ControlFlow<Ending> {
        let now = Some(self.machine.now());
        let is_stuck = self.prover.is_some()
            && self.may_be_stuck()
            && waiting::sleeps_for_ever(self.machine, &cpus.0) == Ok(true)
            && !cpus.all(Cpu::cannot_wake)
            && (waiting::listens_for_input(cpus.0[0]) == Ok(false)
                || self.waits_in_vain(&cpus.0, now));
        self.end_if(is_stuck, EarlyEnd::NothingWakes, now)
    }

    /// A guest that polls, or whose timer ticks, might yet give up by itself. So it gets time.
    pub(super) fn end_if_out_of_patience(
        &mut self,
        first: &Cpu,
        cpus: &Census<'_>,
    ) -> ControlFlow<Ending> {
        let now = self.machine.now();
        let Some((patience, _)) = self.patience.filter(|(_, next_look)| now >= *next_look) else {
            return Continue(());
        };
        let last_change = (self.attendant.last_output).max(self.machine.disks.last_command_start());
        let due = last_change + patience + self.machine.stolen();
        self.patience = Some((patience, due.max(now + BETWEEN_LOOKS)));
        let cpus = if cpus.0.is_empty() {
            &[first]
        } else {
            &cpus.0[..]
        };
        let is_stuck = now >= due && self.may_be_stuck() && self.waits_in_vain(cpus, None);
        self.end_if(is_stuck, EarlyEnd::NoProgress(patience), None)
    }

    fn waits_in_vain(&self, cpus: &[&Cpu], stuck_since: Option<Duration>) -> bool {
        let mut snapshot = self.machine.disks.with(|it| it.snapshot());
        let guest = waiting::observe(cpus, &mut snapshot, self.attendant.last_output, stuck_since);
        let guest = guest.ok().filter(|it| it.activity != Activity::Ended);
        let cause = guest.and_then(|guest| snapshot.cause(&guest));
        cause.is_some_and(|cause| cause.kind != CauseKind::DriveBusy)
    }

    fn may_be_stuck(&self) -> bool {
        self.attendant.has_no_plans() && self.postponed.is_none()
    }

    fn end_if(
        &mut self,
        is_stuck: bool,
        end: EarlyEnd,
        since: Option<Duration>,
    ) -> ControlFlow<Ending> {
        if is_stuck {
            // What it left on the screen may yet decide the run.
            self.attendant.read_resting_screen()?;
            self.early_end = self.attendant.has_no_plans().then_some((end, since));
        }
        if self.early_end.is_some() {
            Break(Ending::Timeout)
        } else {
            Continue(())
        }
    }

    fn step_alone(&mut self, cpu: &mut Cpu) -> ControlFlow<Ending, Left> {
        let left = Handler::step(cpu, || &mut *self)?;
        if left == Left::Kicked {
            self.machine.kicker.acknowledge();
            self.kicked(cpu, &Census(vec![cpu]))?;
            self.carry_out_postponed(cpu)?;
        }
        Continue(left)
    }
}
