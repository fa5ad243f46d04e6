//! What the debugger makes of each exit while the guest runs.

use kvm_bindings::{KVM_GUESTDBG_INJECT_BP, KVM_GUESTDBG_INJECT_DB, kvm_debug_exit_arch};
use kvm_ioctls::Error;

use super::inferior::Action;
use super::{Cause, Debugger, Event, GdbStop};
use crate::instruction::Write;
use crate::kvm::{Cpu, View};
use crate::parts::Machine;
use crate::stack::Capture;

const BREAKPOINT: u32 = 3;
/// In DR6.
const SINGLE_STEP: u64 = 1 << 14;

/// What a vCPU has left the guest for.
#[derive(Clone, Copy)]
pub(crate) enum Exit {
    /// With the write, if it was one.
    Access(Option<Write>),
    Trap(kvm_debug_exit_arch),
    Kick,
}

/// What the instruction pointer was before the access that the vCPU has left the guest for.
pub(super) fn start_of_access(cpu: &Cpu, write: Option<Write>) -> Option<u64> {
    let passed = Capture::of(cpu, write)?.passed_bytes() as u64;
    Some(cpu.fd.get_regs().ok()?.rip.wrapping_sub(passed))
}

impl Debugger {
    /// `is_struck` says that a fault has just struck a command.
    pub(crate) fn after(
        &mut self,
        machine: &Machine,
        cpu: &mut Cpu,
        exit: Exit,
        is_struck: bool,
    ) -> Result<(), Error> {
        let mistake = (machine.disks).with(|storage| self.new_mistake(storage.findings()));
        let fault = (is_struck && self.stops.contains(&GdbStop::Fault)).then_some(Cause::Fault);
        for cause in fault.into_iter().chain(mistake.map(Cause::Finding)) {
            let mut event = Event::new(cpu.number, cause);
            if let Exit::Access(write) = exit {
                event.instruction = start_of_access(cpu, write);
            }
            self.freeze(machine, event);
        }

        let was_mid_step = std::mem::take(&mut cpu.is_mid_step);
        match exit {
            // KVM reports no step for an instruction that it has emulated and then left for.
            Exit::Access(_) => cpu.is_mid_step = self.is_stepping(cpu),
            Exit::Kick if was_mid_step => self.after_step(machine, cpu)?,
            Exit::Kick => {}
            Exit::Trap(trap) => self.after_trap(machine, cpu, trap)?,
        }
        if !matches!(exit, Exit::Kick) && (cpu.is_mid_step || !self.pending.is_empty()) {
            cpu.shared.leave_after_this_instruction();
        }
        Ok(())
    }

    fn is_stepping(&self, cpu: &Cpu) -> bool {
        self.inferior.action(cpu.number) == Action::Step || self.inferior.traps.need_steps()
    }

    /// KVM steps only from where the vCPU was at this call.
    pub(super) fn arm(&self, cpu: &Cpu, extra: u32) -> Result<(), Error> {
        let user_steps = self.inferior.action(cpu.number) == Action::Step;
        (cpu.fd).set_guest_debug(&self.inferior.traps.setting(user_steps, extra))
    }

    fn after_trap(
        &mut self,
        machine: &Machine,
        cpu: &Cpu,
        exit: kvm_debug_exit_arch,
    ) -> Result<(), Error> {
        let traps = &self.inferior.traps;
        let (trap, own_exception) = match exit.exception {
            BREAKPOINT => (traps.breakpoint_at(exit.pc), KVM_GUESTDBG_INJECT_BP),
            _ => (traps.in_register(exit.dr6), KVM_GUESTDBG_INJECT_DB),
        };
        if let Some(trap) = trap {
            self.freeze(machine, Event::new(cpu.number, Cause::Trap(trap)));
            Ok(())
        } else if exit.exception != BREAKPOINT
            && exit.dr6 & SINGLE_STEP != 0
            && self.is_stepping(cpu)
        {
            self.after_step(machine, cpu)
        } else {
            // The guest meant it for itself.
            self.arm(cpu, own_exception)
        }
    }

    fn after_step(&mut self, machine: &Machine, cpu: &Cpu) -> Result<(), Error> {
        let (traps, sregs) = (&self.inferior.traps, cpu.fd.get_sregs()?);
        let view = View {
            vm: &machine.vm,
            sregs: &sregs,
        };
        let cause = match (traps.changed(view), self.inferior.action(cpu.number)) {
            (Some(trap), _) => Some(Cause::Trap(trap)),
            (_, Action::Step) => Some(Cause::Stepped),
            _ => traps.breakpoint_at(cpu.instruction()).map(Cause::Trap),
        };
        match cause {
            Some(cause) => self.freeze(machine, Event::new(cpu.number, cause)),
            None => self.arm(cpu, 0)?,
        }
        Ok(())
    }
}
