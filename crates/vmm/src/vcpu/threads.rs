//! Each vCPU's loop. The first also makes the rounds.

use std::ops::ControlFlow::{self, Continue};
use std::sync::Mutex;

use headcrash_devices::Ending;

use super::Handler;
use crate::crew::{Census, Crew, Member};
use crate::gdb::Exit;
use crate::kvm::Cpu;
use crate::parts::Machine;
use crate::stuck::Left;
use crate::sync::lock;

/// Runs the first vCPU until the guest ends, or until another thread has ended the run.
pub(crate) fn run_first(
    machine: &Machine,
    cpu: &mut Cpu,
    crew: &Crew,
    handler: &Mutex<Handler<'_>>,
) -> ControlFlow<Ending> {
    lock(handler).begin()?;
    while !machine.has_ended() {
        if !machine.freezer.keeps(0) {
            run_until_kicked(cpu, handler)?;
        }
        machine.kicker.acknowledge();
        make_round(machine, cpu, crew, handler)?;
        if lock(handler).debugger_wants_attention() {
            let pause = crew.pause();
            lock(handler).attend_debugger(&Census::of(cpu, &pause))?;
        }
    }
    Continue(())
}

fn run_until_kicked(cpu: &mut Cpu, handler: &Mutex<Handler<'_>>) -> ControlFlow<Ending> {
    lock(handler).carry_out_postponed(cpu)?;
    while Handler::step(cpu, || lock(handler))? != Left::Kicked {}
    if cpu.is_mid_step {
        lock(handler).tell_debugger(cpu, Exit::Kick)?;
    }
    Continue(())
}

fn make_round(
    machine: &Machine,
    cpu: &mut Cpu,
    crew: &Crew,
    handler: &Mutex<Handler<'_>>,
) -> ControlFlow<Ending> {
    // A pause is slow. Most of what a round asks of the others is whether they all sleep.
    let is_worth_a_pause = crew.members().is_empty()
        || lock(handler).awaits_checkpoint
        || cpu.is_halted() == Ok(true)
        || cpu.is_parked_for_good() == Ok(true)
        || (machine.board).with(|platform, _| platform.has_input_to_announce());
    let pause = is_worth_a_pause.then(|| crew.pause());
    let census = pause.as_ref().map(|others| Census::of(cpu, others));
    let (census, mut handler) = (census.unwrap_or_default(), lock(handler));
    handler.kicked(cpu, &census)?;
    if machine.cpus > 1 {
        handler.end_if_all_are_parked(&census)?;
    }
    handler.tell_debugger(cpu, Exit::Kick)?;
    handler.end_if_stuck(cpu)
}

/// Runs one of the others, which waits in KVM until the guest starts it.
pub(crate) fn run_other(
    machine: &Machine,
    member: &Member,
    crew: &Crew,
    handler: &Mutex<Handler<'_>>,
) -> ControlFlow<Ending> {
    let kicker = match member.report_for_duty() {
        Ok(kicker) => kicker,
        Err(error) => return ControlFlow::Break(Ending::Crash(error.to_string())),
    };
    machine.clock.add_this_thread();
    let number = lock(&member.cpu).number;
    loop {
        crew.pass_door();
        if machine.has_ended() {
            return Continue(());
        }
        if !machine.freezer.keeps(number) {
            run_until_kicked(&mut lock(&member.cpu), handler)?;
            kicker.acknowledge();
        }
    }
}
