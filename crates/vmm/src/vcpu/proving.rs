//! Ends a guest that is stuck. The prover steps one CPU through its loop, and several are only looked at.

use std::ops::ControlFlow::{self, Break, Continue};

use headcrash_devices::Ending;

use super::Handler;
use crate::crew::Census;
use crate::kvm::Cpu;
use crate::stuck::Left;

impl Handler<'_> {
    pub(super) fn end_if_stuck(&mut self, cpu: &mut Cpu) -> ControlFlow<Ending> {
        let may_be_stuck = self.machine.cpus == 1 && self.may_be_stuck();
        let Some(mut prover) = self.prover.take_if(|_| may_be_stuck) else {
            return Continue(());
        };
        let mut flow = Continue(());
        let is_stuck = prover.is_stuck(self.machine, cpu, |cpu| {
            let left = self.step_alone(cpu);
            flow = left.clone().map_continue(drop);
            left.continue_value().unwrap_or(Left::Otherwise)
        });
        self.prover = Some(prover);
        flow?;
        self.end_if(is_stuck)
    }

    /// With several CPUs, any that does something could end another's loop.
    pub(super) fn end_if_all_are_parked(&mut self, cpus: &Census<'_>) -> ControlFlow<Ending> {
        // The disks come first, since they could still write to the code or send an NMI.
        let is_stuck = self.prover.is_some()
            && self.may_be_stuck()
            && self.machine.disks.are_at_rest()
            && cpus.all(Cpu::is_parked_for_good);
        self.end_if(is_stuck)
    }

    fn may_be_stuck(&self) -> bool {
        self.attendant.has_no_plans() && self.postponed.is_none()
    }

    fn end_if(&mut self, is_stuck: bool) -> ControlFlow<Ending> {
        if is_stuck {
            // What it left on the screen may yet decide the run.
            self.attendant.read_resting_screen()?;
            self.is_stuck = self.attendant.has_no_plans();
        }
        if self.is_stuck {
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
