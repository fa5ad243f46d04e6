//! The stopped guest as GDB sees it: a process, with a thread for each vCPU.

use std::convert::Infallible;
use std::sync::Arc;

use gdbstub::arch::{Arch, Registers as Packet};
use gdbstub::common::{Signal, Tid};
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread as threads;
use gdbstub::target::ext::breakpoints::{self, WatchKind};
use gdbstub::target::ext::monitor_cmd::MonitorCmdOps;
use gdbstub::target::ext::target_description_xml_override as description;
use gdbstub::target::ext::thread_extra_info::{ThreadExtraInfo, ThreadExtraInfoOps};
use gdbstub::target::{Target, TargetError, TargetResult};
use headcrash_devices::Snapshot;

use super::registers::Registers;
use super::traps::{Trap, Traps};
use crate::kvm::{View, Vm};

pub(super) struct Inferior {
    pub(super) vm: Arc<Vm>,
    /// GDB keeps to one architecture for as long as it is connected.
    pub(super) is_64_bit: bool,
    pub(super) threads: Vec<Thread>,
    /// The vCPU that the guest has stopped for.
    pub(super) current: usize,
    /// To a GDB that has just connected, `gdbstub` presents the first thread in the list as stopped.
    pub(super) lists_current_first: bool,
    pub(super) traps: Traps,
    pub(super) disks: Snapshot,
    pub(super) rewind: Option<Rewind>,
    /// What GDB has asked of particular vCPUs, and of the others.
    actions: Vec<(usize, Action)>,
    others: Action,
}

pub(super) struct Thread {
    pub(super) registers: Registers,
    pub(super) state: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Run,
    Step,
    Stay,
}

/// A vCPU can stop only after an access. GDB is shown the instruction that made it.
#[derive(Clone, Copy)]
pub(super) struct Rewind {
    pub(super) cpu: usize,
    pub(super) shown: u64,
    pub(super) real: u64,
}

pub(super) fn thread_id(cpu: usize) -> Tid {
    Tid::MIN.saturating_add(cpu)
}

impl Inferior {
    pub(super) fn new(vm: Arc<Vm>, traps: Traps) -> Inferior {
        Inferior {
            vm,
            is_64_bit: false,
            threads: Vec::new(),
            current: 0,
            lists_current_first: false,
            traps,
            disks: Snapshot::default(),
            rewind: None,
            actions: Vec::new(),
            others: Action::Run,
        }
    }

    pub(super) fn action(&self, cpu: usize) -> Action {
        let own = self.actions.iter().find(|(number, _)| *number == cpu);
        own.map_or(self.others, |(_, action)| *action)
    }

    /// Every vCPU is to run, with nothing in its way.
    pub(super) fn release(&mut self) {
        self.forget_actions();
        self.traps.clear();
    }

    fn forget_actions(&mut self) {
        (self.actions, self.others) = (Vec::new(), Action::Run);
    }

    /// Ends the rewind if the guest goes on from there. That is all of a step, if one was asked for.
    pub(super) fn step_past_rewind(&mut self) -> Option<usize> {
        let threads = &self.threads;
        let is_there = |it: &mut Rewind| threads[it.cpu].registers.regs.rip == it.real;
        let cpu = self.rewind?.cpu;
        if self.action(cpu) != Action::Stay {
            self.rewind.take_if(is_there)?;
        }
        (self.action(cpu) == Action::Step).then_some(cpu)
    }

    fn cpu(&self, thread: Tid) -> TargetResult<usize, Self> {
        let cpu = thread.get() - 1;
        (cpu < self.threads.len())
            .then_some(cpu)
            .ok_or(TargetError::NonFatal)
    }

    fn view(&self, thread: Tid) -> TargetResult<View<'_>, Self> {
        let sregs = &self.threads[self.cpu(thread)?].registers.sregs;
        Ok(View {
            vm: &self.vm,
            sregs,
        })
    }
}

/// Both widths share one type, since which it is shows only when GDB connects.
pub(super) enum X86 {}

impl Arch for X86 {
    type Usize = u64;
    type Registers = RegisterBytes;
    type BreakpointKind = usize;
    type RegId = ();
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct RegisterBytes {
    instruction: u64,
    bytes: Vec<u8>,
}

impl Packet for RegisterBytes {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.instruction
    }

    fn gdb_serialize(&self, write_byte: impl FnMut(Option<u8>)) {
        self.bytes.iter().copied().map(Some).for_each(write_byte);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        self.bytes = bytes.into();
        Ok(())
    }
}

impl Target for Inferior {
    type Arch = X86;
    type Error = Infallible;

    fn base_ops(&mut self) -> BaseOps<'_, X86, Infallible> {
        BaseOps::MultiThread(self)
    }

    fn support_monitor_cmd(&mut self) -> Option<MonitorCmdOps<'_, Self>> {
        Some(self)
    }

    fn support_breakpoints(&mut self) -> Option<breakpoints::BreakpointsOps<'_, Self>> {
        Some(self)
    }

    fn support_target_description_xml_override(
        &mut self,
    ) -> Option<description::TargetDescriptionXmlOverrideOps<'_, Self>> {
        Some(self)
    }
}

impl threads::MultiThreadBase for Inferior {
    fn read_registers(&mut self, all: &mut RegisterBytes, thread: Tid) -> TargetResult<(), Self> {
        let cpu = self.cpu(thread)?;
        let mut registers = self.threads[cpu].registers.clone();
        let rip = &mut registers.regs.rip;
        let rewind = self.rewind.filter(|it| (it.cpu, it.real) == (cpu, *rip));
        *rip = rewind.map_or(*rip, |it| it.shown);
        (all.instruction, all.bytes) = (*rip, registers.to_bytes(self.is_64_bit));
        Ok(())
    }

    fn write_registers(&mut self, all: &RegisterBytes, thread: Tid) -> TargetResult<(), Self> {
        let cpu = self.cpu(thread)?;
        let registers = &mut self.threads[cpu].registers;
        *registers = registers.with_bytes(&all.bytes, self.is_64_bit).ok_or(())?;
        let rip = &mut registers.regs.rip;
        let rewind = self.rewind.filter(|it| (it.cpu, it.shown) == (cpu, *rip));
        *rip = rewind.map_or(*rip, |it| it.real);
        Ok(())
    }

    fn read_addrs(
        &mut self,
        start: u64,
        data: &mut [u8],
        thread: Tid,
    ) -> TargetResult<usize, Self> {
        let bytes = self.view(thread)?.read(start, data.len());
        data[..bytes.len()].copy_from_slice(&bytes);
        Ok(Some(bytes.len()).filter(|&count| count > 0).ok_or(())?)
    }

    fn write_addrs(&mut self, start: u64, data: &[u8], thread: Tid) -> TargetResult<(), Self> {
        Ok(self
            .view(thread)?
            .write(start, data)
            .then_some(())
            .ok_or(())?)
    }

    fn list_active_threads(&mut self, list: &mut dyn FnMut(Tid)) -> Result<(), Infallible> {
        let (count, first) = (
            self.threads.len(),
            self.current * usize::from(self.lists_current_first),
        );
        (0..count).for_each(|place| list(thread_id((first + place) % count)));
        Ok(())
    }

    fn support_resume(&mut self) -> Option<threads::MultiThreadResumeOps<'_, Self>> {
        Some(self)
    }

    fn support_thread_extra_info(&mut self) -> Option<ThreadExtraInfoOps<'_, Self>> {
        Some(self)
    }
}

impl ThreadExtraInfo for Inferior {
    fn thread_extra_info(&self, thread: Tid, buffer: &mut [u8]) -> Result<usize, Infallible> {
        let text = |cpu: usize| format!("CPU {cpu}, {}", self.threads[cpu].state);
        let text = self.cpu(thread).map(text).unwrap_or_default();
        Ok(copy_start(text.as_bytes(), buffer))
    }
}

impl description::TargetDescriptionXmlOverride for Inferior {
    fn target_description_xml(
        &self,
        annex: &[u8],
        offset: u64,
        length: usize,
        buffer: &mut [u8],
    ) -> TargetResult<usize, Self> {
        if annex != b"target.xml" {
            return Err(TargetError::NonFatal);
        }
        let xml = self.threads[0].registers.description(self.is_64_bit);
        let rest = xml.as_bytes().get(offset as usize..).unwrap_or_default();
        Ok(copy_start(&rest[..rest.len().min(length)], buffer))
    }
}

fn copy_start(bytes: &[u8], buffer: &mut [u8]) -> usize {
    let count = bytes.len().min(buffer.len());
    buffer[..count].copy_from_slice(&bytes[..count]);
    count
}

/// A machine has no signals, so those that GDB passes on are dropped.
impl threads::MultiThreadResume for Inferior {
    fn resume(&mut self) -> Result<(), Infallible> {
        Ok(())
    }

    fn clear_resume_actions(&mut self) -> Result<(), Infallible> {
        self.forget_actions();
        Ok(())
    }

    fn set_resume_action_continue(
        &mut self,
        thread: Tid,
        _: Option<Signal>,
    ) -> Result<(), Infallible> {
        self.actions.push((thread.get() - 1, Action::Run));
        Ok(())
    }

    fn support_single_step(&mut self) -> Option<threads::MultiThreadSingleStepOps<'_, Self>> {
        Some(self)
    }

    fn support_scheduler_locking(
        &mut self,
    ) -> Option<threads::MultiThreadSchedulerLockingOps<'_, Self>> {
        Some(self)
    }
}

impl threads::MultiThreadSingleStep for Inferior {
    fn set_resume_action_step(&mut self, thread: Tid, _: Option<Signal>) -> Result<(), Infallible> {
        self.actions.push((thread.get() - 1, Action::Step));
        Ok(())
    }
}

impl threads::MultiThreadSchedulerLocking for Inferior {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Infallible> {
        self.others = Action::Stay;
        Ok(())
    }
}

impl breakpoints::Breakpoints for Inferior {
    fn support_sw_breakpoint(&mut self) -> Option<breakpoints::SwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_breakpoint(&mut self) -> Option<breakpoints::HwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_watchpoint(&mut self) -> Option<breakpoints::HwWatchpointOps<'_, Self>> {
        Some(self)
    }
}

impl breakpoints::SwBreakpoint for Inferior {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self.traps.add(Trap::Break {
            address,
            is_hardware: false,
        }))
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self.traps.remove(Trap::Break {
            address,
            is_hardware: false,
        }))
    }
}

impl breakpoints::HwBreakpoint for Inferior {
    fn add_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self.traps.add(Trap::Break {
            address,
            is_hardware: true,
        }))
    }

    fn remove_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self.traps.remove(Trap::Break {
            address,
            is_hardware: true,
        }))
    }
}

impl breakpoints::HwWatchpoint for Inferior {
    fn add_hw_watchpoint(
        &mut self,
        address: u64,
        length: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        Ok(self.traps.add(Trap::Watch {
            address,
            length,
            kind,
        }))
    }

    fn remove_hw_watchpoint(
        &mut self,
        address: u64,
        length: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        Ok(self.traps.remove(Trap::Watch {
            address,
            length,
            kind,
        }))
    }
}
