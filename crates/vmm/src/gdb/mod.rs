//! A stub for GDB.
//!
//! Any vCPU can find a reason to stop. It freezes them all, and the first then talks to GDB, on a
//! copy of their registers. While the guest runs, the first looks at the socket in each round.

mod config;
mod inferior;
mod monitor;
mod registers;
mod running;
mod session;
mod traps;

use std::collections::VecDeque;
use std::ops::ControlFlow::{self, Break, Continue};

use gdbstub::common::Signal;
use headcrash_devices::{Ending, Finding, Mistake, Snapshot};
use kvm_ioctls::Error;

use crate::clock::Clock;
use crate::instruction::Write;
use crate::kvm::{Cpu, View, abilities, is_pvm};
use crate::parts::Machine;
use crate::{Operator, Stop, Symbols, TimeControl, time_control};
pub use config::{Gdb, GdbStop};
use inferior::{Action, Inferior, Rewind, Thread, thread_id};
use registers::Registers;
pub(crate) use running::Exit;
use running::start_of_access;
use session::{Parting, Session, StopReason};
use traps::{Trap, Traps};

pub(crate) struct Debugger {
    session: Session,
    port: u16,
    inferior: Inferior,
    stops: Vec<GdbStop>,
    /// Those that have come about. They stop the guest no more once GDB has detached.
    past_stops: Vec<GdbStop>,
    pending: VecDeque<Event>,
    findings_seen: usize,
    symbols: Symbols,
    stop: Stop,
    clock: Clock,
    /// Each is given once.
    warnings: Vec<&'static str>,
}

#[derive(Clone, Copy)]
struct Event {
    cpu: usize,
    cause: Cause,
    /// The instruction that made the access, as the instruction pointer had it.
    instruction: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    Start,
    Fault,
    Finding(Mistake),
    Crash,
    /// GDB has connected, or has interrupted the guest.
    Asked,
    Stepped,
    Trap(Trap),
}

impl Event {
    fn new(cpu: usize, cause: Cause) -> Event {
        Event {
            cpu,
            cause,
            instruction: None,
        }
    }

    /// With the words for it.
    fn stop(self) -> Option<(GdbStop, String)> {
        Some(match self.cause {
            Cause::Start => (GdbStop::Start, "before its first instruction".into()),
            Cause::Fault => (
                GdbStop::Fault,
                "at a command that a fault has struck".into(),
            ),
            Cause::Finding(mistake) => (stop_for(mistake), format!("at the finding {mistake}")),
            Cause::Crash => (GdbStop::Crash, "where it failed".into()),
            Cause::Asked | Cause::Stepped | Cause::Trap(_) => return None,
        })
    }

    fn reason(self) -> StopReason {
        let tid = thread_id(self.cpu);
        let signal = match self.cause {
            Cause::Trap(Trap::Break {
                is_hardware: true, ..
            }) => return StopReason::HwBreak(tid),
            Cause::Trap(Trap::Break { .. }) => return StopReason::SwBreak(tid),
            Cause::Trap(Trap::Watch {
                address: addr,
                kind,
                ..
            }) => {
                return StopReason::Watch { tid, kind, addr };
            }
            Cause::Stepped | Cause::Start => Signal::SIGTRAP,
            // GDB would take a trap for the end of a step, and might step on.
            Cause::Fault | Cause::Finding(_) | Cause::Asked => Signal::SIGINT,
            Cause::Crash => Signal::SIGABRT,
        };
        StopReason::SignalWithThread { tid, signal }
    }
}

fn stop_for(mistake: Mistake) -> GdbStop {
    match mistake.is_advice() {
        true => GdbStop::Advice,
        false => GdbStop::Finding,
    }
}

impl Debugger {
    pub(crate) fn new(machine: &Machine, gdb: Gdb, symbols: Symbols, stop: Stop) -> Debugger {
        Debugger {
            session: Session::new(gdb.listener),
            port: gdb.port,
            inferior: Inferior::new(machine.vm.clone(), Traps::new(abilities())),
            stops: gdb.stops,
            past_stops: Vec::new(),
            pending: VecDeque::new(),
            findings_seen: 0,
            symbols,
            stop,
            clock: machine.clock.clone(),
            warnings: Vec::new(),
        }
    }

    /// Before the guest's first instruction.
    pub(crate) fn begin(&mut self, machine: &Machine, operator: &mut dyn Operator) {
        if self.stops.contains(&GdbStop::Start) {
            self.freeze(machine, Event::new(0, Cause::Start));
        } else if self.stops.is_empty() {
            let message = format!("GDB can connect to 127.0.0.1:{}", self.port);
            operator.notice(self.clock.now(), &message);
        }
    }

    fn freeze(&mut self, machine: &Machine, event: Event) {
        // GDB learns of one trap at a time. Another vCPU meets its breakpoint again when it goes on.
        if event.stop().is_some() || self.pending.is_empty() {
            self.pending.push_back(event);
        }
        machine.freezer.hold(|_| true);
        machine.kicker.kick();
    }

    /// In a round: whether [`attend`](Self::attend) is due.
    pub(crate) fn wants_attention(&mut self, machine: &Machine) -> bool {
        if self.pending.is_empty() && self.session.has_news() {
            self.freeze(machine, Event::new(self.inferior.current, Cause::Asked));
        }
        !self.pending.is_empty()
    }

    /// Lets GDB have the guest, whose vCPUs are all out of it, while time stands still.
    pub(crate) fn attend(
        &mut self,
        machine: &Machine,
        cpus: &[&Cpu],
        operator: &mut dyn Operator,
    ) -> Result<ControlFlow<()>, Error> {
        let time = machine.stand_still();
        let clocks: Vec<_> = cpus
            .iter()
            .map(|cpu| cpu.clocks())
            .collect::<Result<_, _>>()?;
        self.copy_threads(cpus)?;
        self.inferior.disks = machine.disks.with(|storage| storage.snapshot());
        while let Some(event) = self.pending.pop_front() {
            if matches!(
                self.present(event, operator),
                Parting::Killed | Parting::GaveUp
            ) {
                return Ok(Break(()));
            }
            if let Some(cpu) = self.inferior.step_past_rewind() {
                self.pending.push_front(Event::new(cpu, Cause::Stepped));
            } else if let Some(cpu) = self.step_that_cannot_be_made() {
                self.warn(
                    operator,
                    "this host's KVM is PVM, which can step and stop a guest only in ring 0",
                );
                self.pending.push_front(Event::new(cpu, Cause::Asked));
            }
        }
        self.go_on(cpus, operator)?;
        Cpu::set_clocks(cpus, &clocks)?;
        machine.go_on(time);
        (machine.freezer).hold(|cpu| self.inferior.action(cpu) == Action::Stay);
        Ok(Continue(()))
    }

    /// The last look, once the machine has ended and its disks are closed.
    pub(crate) fn finish(
        mut self,
        cpus: &[&Cpu],
        (cpu, write): (usize, Option<Write>),
        ending: &Ending,
        (findings, disks): (&[Finding], &Snapshot),
        operator: &mut dyn Operator,
    ) {
        self.inferior.disks = disks.clone();
        // A power cut ends the run within the access, and some findings are made only now.
        self.pending.retain(|event| event.stop().is_some());
        let late = self.new_mistake(findings);
        self.pending.extend(late.map(|mistake| Event {
            instruction: start_of_access(cpus[cpu], write),
            ..Event::new(cpu, Cause::Finding(mistake))
        }));
        let has_failed =
            matches!(ending, Ending::Crash(_) | Ending::Timeout) || operator.has_seen_failure();
        if has_failed && (self.stops.contains(&GdbStop::Crash) || self.session.is_connected()) {
            self.pending.push_back(Event::new(cpu, Cause::Crash));
        }
        if !self.stops.is_empty() && self.past_stops.is_empty() && self.pending.is_empty() {
            self.warn(operator, "the guest never reached a stop for GDB");
        }
        if self.stop.is_requested() || self.copy_threads(cpus).is_err() {
            return;
        }
        while let Some(event) = self.pending.pop_front()
            && self.present(event, operator) == Parting::Resumed
        {}
        let reason = match ending {
            Ending::Exit(code) => StopReason::Exited(u8::try_from(*code).unwrap_or(u8::MAX)),
            _ if has_failed || *ending == Ending::PowerCut => {
                StopReason::Terminated(Signal::SIGKILL)
            }
            _ => StopReason::Exited(0),
        };
        (self.session).converse(&mut self.inferior, reason, &|| true);
    }

    fn new_mistake(&mut self, findings: &[Finding]) -> Option<Mistake> {
        let news = &findings[std::mem::replace(&mut self.findings_seen, findings.len())..];
        let mut mistakes = news.iter().map(|finding| finding.mistake);
        mistakes.find(|&it| self.stops.contains(&stop_for(it)))
    }

    fn copy_threads(&mut self, cpus: &[&Cpu]) -> Result<(), Error> {
        let thread = |cpu: &&Cpu| {
            let state = match (cpu.has_started()?, cpu.is_halted()?) {
                (false, _) => "not started",
                (_, true) => "halted",
                _ => "running",
            };
            Registers::read(cpu).map(|registers| Thread { registers, state })
        };
        self.inferior.threads = cpus.iter().map(thread).collect::<Result<_, _>>()?;
        self.inferior.traps.lift(&self.inferior.vm);
        Ok(())
    }

    /// Shows GDB one event, and serves it until it lets the guest go.
    fn present(&mut self, event: Event, operator: &mut dyn Operator) -> Parting {
        let (cpu, inferior) = (event.cpu, &mut self.inferior);
        inferior.current = cpu;
        if let Some(shown) = event.instruction {
            let real = inferior.threads[cpu].registers.regs.rip;
            inferior.rewind = (shown != real).then_some(Rewind { cpu, shown, real });
        }
        if let Some((stop, words)) = event.stop() {
            self.past_stops.push(stop);
            operator.notice(self.clock.now(), &format!("the guest has stopped {words}"));
        }
        if self.session.is_connected() && !self.inferior.is_64_bit && self.is_in_long_mode() {
            let advice = "the guest is now in long mode, but GDB was shown a 32-bit CPU; \
                          connect again, or name the kernel with --symbols";
            self.warn(operator, advice);
        }
        let parting = loop {
            // One that only tried the port, or has gone, is not waited for.
            let waits = event.cause != Cause::Asked;
            if !self.session.is_connected() && !self.connect(waits, operator) {
                break if waits {
                    Parting::GaveUp
                } else {
                    Parting::Lost
                };
            }
            let gives_up = || self.stop.is_requested();
            match (self.session).converse(&mut self.inferior, event.reason(), &gives_up) {
                Parting::Lost if waits => {}
                parting => break parting,
            }
        };
        if parting == Parting::Detached {
            self.stops.retain(|stop| !self.past_stops.contains(stop));
            self.pending.retain(|it| {
                it.stop()
                    .is_some_and(|(stop, _)| self.stops.contains(&stop))
            });
        }
        if parting != Parting::Resumed {
            self.inferior.release();
        }
        parting
    }

    fn connect(&mut self, waits: bool, operator: &mut dyn Operator) -> bool {
        self.inferior.is_64_bit = self.is_in_long_mode() || self.symbols.is_64_bit() == Some(true);
        self.inferior.release();
        if waits {
            let (file, port) = (self.symbols.file_for_gdb(), self.port);
            operator.waits_for_gdb(file, port);
        }
        let gives_up = || !waits || self.stop.is_requested();
        self.session.accept(&mut self.inferior, &gives_up)
    }

    fn is_in_long_mode(&self) -> bool {
        (self.inferior.threads.iter()).any(|thread| thread.registers.is_in_long_mode())
    }

    fn step_that_cannot_be_made(&self) -> Option<usize> {
        let mut threads = self.inferior.threads.iter().enumerate();
        threads.position(|(cpu, thread)| {
            self.inferior.action(cpu) == Action::Step
                && thread.registers.sregs.ss.dpl != 0
                && is_pvm()
        })
    }

    fn go_on(&mut self, cpus: &[&Cpu], operator: &mut dyn Operator) -> Result<(), Error> {
        let Inferior {
            vm,
            threads,
            traps,
            current,
            ..
        } = &mut self.inferior;
        let sregs = &threads[*current].registers.sregs;
        traps.lay(View { vm, sregs });
        for (cpu, thread) in cpus.iter().zip(&self.inferior.threads) {
            thread.registers.write(cpu)?;
            self.arm(cpu, 0)?;
        }
        if self.inferior.traps.need_steps() {
            let why = "the guest is stepped, and so is slow: this host's KVM has no other way \
                       to keep all of GDB's breakpoints and watchpoints";
            self.warn(operator, why);
        }
        if time_control() != TimeControl::Full {
            self.warn(
                operator,
                "on this host, `rdtsc` counts on while GDB has the guest",
            );
        }
        Ok(())
    }

    fn warn(&mut self, operator: &mut dyn Operator, warning: &'static str) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
            operator.notice(self.clock.now(), &format!("note: {warning}"));
        }
    }
}
