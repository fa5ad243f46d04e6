//! Where a debugger comes into the vCPUs' loops.

use std::ops::ControlFlow::{self, Break, Continue};

use headcrash_devices::Ending;

use super::Handler;
use crate::crew::Census;
use crate::gdb::Exit;
use crate::kvm::Cpu;

impl Handler<'_> {
    /// Before the guest's first instruction.
    pub(super) fn begin(&mut self) -> ControlFlow<Ending> {
        if let Some(debugger) = &mut self.debugger {
            debugger.begin(self.machine, &mut *self.attendant.operator);
        }
        self.attendant.begin()
    }

    pub(super) fn tell_debugger(&mut self, cpu: &mut Cpu, exit: Exit) -> ControlFlow<Ending> {
        let Some(debugger) = &mut self.debugger else {
            return Continue(());
        };
        let is_struck = std::mem::take(&mut self.is_struck);
        or_crash(debugger.after(self.machine, cpu, exit, is_struck))
    }

    pub(super) fn debugger_wants_attention(&mut self) -> bool {
        (self.debugger.as_mut()).is_some_and(|debugger| debugger.wants_attention(self.machine))
    }

    pub(super) fn attend_debugger(&mut self, cpus: &Census<'_>) -> ControlFlow<Ending> {
        self.attendant.read_resting_screen()?;
        let Some(debugger) = &mut self.debugger else {
            return Continue(());
        };
        let flow = or_crash(debugger.attend(self.machine, &cpus.0, &mut *self.attendant.operator))?;
        flow.map_break(|()| Ending::Stopped)
    }
}

fn or_crash<T>(result: Result<T, kvm_ioctls::Error>) -> ControlFlow<Ending, T> {
    match result {
        Ok(value) => Continue(value),
        Err(error) => Break(Ending::Crash(format!(
            "KVM refused what GDB asked for: {error}"
        ))),
    }
}
