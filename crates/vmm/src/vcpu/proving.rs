//! Lets the prover step the guest through the vCPU's loop.

use std::ops::ControlFlow::{self, Break, Continue};

use headcrash_devices::Ending;

use super::Vcpu;
use crate::kvm::Cpu;
use crate::stuck::Left;

impl Vcpu<'_> {
    pub(super) fn end_if_stuck(&mut self, cpu: &mut Cpu) -> ControlFlow<Ending> {
        let Some(mut prover) = self.prover.take_if(|_| self.attendant.has_no_plans()) else {
            return Continue(());
        };
        let mut flow = Continue(());
        let is_stuck = prover.is_stuck(self.machine, cpu, |cpu| {
            flow = self.step(cpu);
            if flow.is_continue() {
                self.left
            } else {
                Left::Otherwise
            }
        });
        self.prover = Some(prover);
        flow?;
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
}
