//! Enters the guest, and carries out the access that made it leave.
//!
//! The vCPUs take turns at one [`Handler`]. So nothing comes between an access and the finding that
//! names its CPU and instruction.

mod debugging;
mod placing;
mod proving;
mod saving;
mod threads;

use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::DerefMut;
use std::time::Duration;

use headcrash_devices::{Ending, Origin};
use kvm_ioctls::VcpuExit;

use crate::attendant::Attendant;
use crate::callers::Callers;
use crate::checkpoint::Saver;
use crate::crew::Census;
use crate::diagnosis::{self, Cause};
use crate::fast::Place;
use crate::gdb::{Debugger, Exit};
use crate::instruction::Write;
use crate::kvm::Cpu;
use crate::parts::Machine;
use crate::platform::{Device, HPET, Look};
use crate::polling::RecentReads;
use crate::storage::Next;
use crate::stuck::{Left, Prover};
use crate::{EarlyEnd, Exits, Symbols, lookahead, string_input};
pub(crate) use placing::Placing;
use saving::Postponed;
pub(crate) use saving::SavedVcpu;
pub(crate) use threads::{run_first, run_other};

pub(crate) struct Handler<'a> {
    machine: &'a Machine,
    pub(crate) attendant: Attendant<'a>,
    pub(crate) exits: Exits,
    pub(crate) reads: RecentReads,
    /// Whether the disks must be told when the BIOS is driving them.
    tracks_firmware: bool,
    /// Present if the disks must be told which call stack issues each command.
    pub(crate) callers: Option<Callers>,
    /// Present for as long as checkpoints are wanted.
    pub(crate) saver: Option<Saver>,
    /// Present if the run is to end when the guest is stuck.
    pub(crate) prover: Option<Prover>,
    /// Why it has timed out early, and from when on the guest is proven stuck.
    pub(crate) early_end: Option<(EarlyEnd, Option<Duration>)>,
    /// How long a guest may wait for what the disks will never give, and when to look at that next.
    pub(crate) patience: Option<(Duration, Duration)>,
    pub(crate) placing: Placing,
    /// The exit at hand is an access to the disks, which has been carried out.
    has_reached_disks: bool,
    pub(crate) is_triple_fault: bool,
    pub(crate) debugger: Option<Debugger>,
    pub(crate) symbols: Symbols,
    /// Who issued the first command that a fault struck.
    pub(crate) first_fault: Option<Origin>,
    /// A fault has struck one, and the debugger does not know yet.
    is_struck: bool,
    /// Whose exit it is carrying out, or did last.
    pub(crate) cpu_number: usize,
    /// What that exit was, for the prover.
    left: Left,
    /// The write that it is carrying out. One that ends the run stays here.
    pub(crate) write: Option<Write>,
    /// It waits until a checkpoint has been taken, which so comes before whatever it starts.
    postponed: Option<Postponed>,
    /// That checkpoint has yet to be taken.
    awaits_checkpoint: bool,
}

impl<'a> Handler<'a> {
    pub(crate) fn new(
        machine: &'a Machine,
        attendant: Attendant<'a>,
        tracks_firmware: bool,
    ) -> Self {
        machine.disks.set_firmware_driving(tracks_firmware);
        Handler {
            machine,
            attendant,
            exits: Exits::default(),
            reads: RecentReads::default(),
            tracks_firmware,
            callers: None,
            saver: None,
            prover: None,
            early_end: None,
            patience: None,
            placing: Placing::None,
            has_reached_disks: false,
            is_triple_fault: false,
            debugger: None,
            symbols: Symbols::default(),
            first_fault: None,
            is_struck: false,
            write: None,
            cpu_number: 0,
            left: Left::Otherwise,
            postponed: None,
            awaits_checkpoint: false,
        }
    }

    /// Runs the guest up to its next exit. Unless that is a kick, it gets the handler to carry it out.
    fn step<H: DerefMut<Target = Self>>(
        cpu: &mut Cpu,
        handler: impl FnOnce() -> H,
    ) -> ControlFlow<Ending, Left> {
        let mut held = None;
        let slot = &mut held;
        let flow = Self::enter(cpu, move || &mut **Option::insert(slot, handler()));
        // Before another CPU can make an access.
        if let (Break(ending), Some(handler)) = (&flow, &held) {
            handler.machine.interrupt(ending.clone());
        }
        flow
    }

    fn enter<'h>(cpu: &mut Cpu, handler: impl FnOnce() -> &'h mut Self) -> ControlFlow<Ending, Left>
    where
        'a: 'h,
    {
        let exit = match cpu.fd.run() {
            Err(error) if matches!(error.errno(), libc::EINTR | libc::EAGAIN) => Ok(VcpuExit::Intr),
            exit => exit,
        };
        if matches!(exit, Ok(VcpuExit::Intr)) {
            return Continue(Left::Kicked);
        }
        let this = handler();
        if this.machine.has_ended() {
            return Break(Ending::Stopped);
        }
        if this.carry_out_postponed_write(cpu.number) == Next::CutPower {
            return Break(Ending::PowerCut);
        }
        (this.cpu_number, this.left, this.write) = (cpu.number, Left::Otherwise, None);
        let name = this.cpu_name();
        let crash = |cpu: &mut Cpu, cause| Break(diagnosis::crash(cpu, name, cause));
        let next = match exit {
            // The devices must know whose access it is first, and `data` borrows the vCPU.
            Ok(VcpuExit::IoIn(port, data)) if this.tracks_readers() => {
                let (width, len) = (cpu.shared.port_width(), data.len());
                match this.track_read(cpu, Place::Port(port), width, len) {
                    Some(next) => next,
                    None => return Continue(Left::Kicked),
                }
            }
            Ok(VcpuExit::MmioRead(address, data)) if this.tracks_readers() => {
                let len = data.len();
                match this.track_read(cpu, Place::Memory(address), len, len) {
                    Some(next) => next,
                    None => return Continue(Left::Kicked),
                }
            }
            Ok(VcpuExit::IoOut(port, data)) if this.tracks_writers() => {
                let data = data.to_vec();
                this.track_writer(cpu, Place::Port(port));
                this.write_port(port, cpu.shared.port_width(), &data)?
            }
            Ok(VcpuExit::MmioWrite(address, data)) if this.tracks_writers() => {
                let data = data.to_vec();
                this.track_writer(cpu, Place::Memory(address));
                this.write_memory(address, &data)?
            }
            Ok(VcpuExit::IoIn(port, data)) => {
                let next = this.read_port(port, cpu.shared.port_width(), data);
                this.keep_stale_input(cpu);
                next
            }
            Ok(VcpuExit::IoOut(port, data)) => {
                this.write_port(port, cpu.shared.port_width(), data)?
            }
            Ok(VcpuExit::MmioRead(address, data)) => this.read_memory(address, data),
            Ok(VcpuExit::MmioWrite(address, data)) => this.write_memory(address, data)?,
            Ok(VcpuExit::Debug(trap)) => {
                this.tell_debugger(cpu, Exit::Trap(trap))?;
                return Continue(Left::Stepped);
            }
            Ok(VcpuExit::Shutdown) => {
                this.is_triple_fault = true;
                return crash(cpu, Cause::TripleFault);
            }
            Ok(VcpuExit::InternalError) => return crash(cpu, Cause::KvmGaveUp),
            Ok(VcpuExit::FailEntry(reason, _)) => return crash(cpu, Cause::EntryRefused(reason)),
            Ok(other) => {
                let cause = Cause::Other(format!("KVM stopped the guest unexpectedly: {other:?}"));
                return crash(cpu, cause);
            }
            Err(error) => return crash(cpu, Cause::Other(format!("KVM cannot go on: {error}"))),
        };
        if this.has_postponed(cpu.number) {
            cpu.shared.leave_after_this_instruction();
        }
        let flow = this.obey(next, cpu);
        this.tell_debugger(cpu, Exit::Access(this.write))?;
        flow?;
        this.write = None;
        Continue(this.left)
    }

    /// The number by which to name the CPU at hand, if the machine has several.
    fn cpu_name(&self) -> Option<usize> {
        (self.machine.cpus > 1).then_some(self.cpu_number)
    }

    fn obey(&mut self, next: Next, cpu: &Cpu) -> ControlFlow<Ending> {
        self.end_stale_status_unless_read(cpu);
        let placed = std::mem::take(&mut self.has_reached_disks).then(|| self.place_access(cpu));
        if matches!(next, Next::Locate | Next::CutPower) {
            let origin = placed.flatten().unwrap_or_else(|| self.origin(cpu));
            if let Some(issuer) = self.machine.disks.locate(origin) {
                self.is_struck = true;
                self.first_fault.get_or_insert(issuer);
            }
        }
        match next {
            Next::CutPower => Break(Ending::PowerCut),
            _ => Continue(()),
        }
    }

    /// Only a guest whose next instructions are sure to read a stale status at once gets to see it.
    fn end_stale_status_unless_read(&self, cpu: &Cpu) {
        self.machine.disks.with(|storage| {
            if (storage.stale_status_ports()).is_some_and(|it| !lookahead::reads_at_once(cpu, &it))
            {
                storage.note_pause();
            }
        });
    }

    fn tracks_readers(&self) -> bool {
        self.tracks_firmware || self.saver.is_some()
    }

    /// Tells the disks who reads there, and answers the read. `None` if it is postponed.
    fn track_read(&mut self, cpu: &Cpu, place: Place, width: usize, len: usize) -> Option<Next> {
        if self.tracks_firmware {
            self.track_firmware(cpu);
        }
        (!self.postpone_read(place, width, len)).then(|| self.answer_read(cpu, place, width, len))
    }

    fn answer_read(&mut self, cpu: &Cpu, place: Place, width: usize, len: usize) -> Next {
        let mut data = vec![0; len];
        match place {
            Place::Port(port) => {
                let next = self.read_port(port, width, &mut data);
                cpu.shared.answer_port_read(0, &data);
                self.keep_stale_input(cpu);
                next
            }
            Place::Memory(address) => {
                let next = self.read_memory(address, &mut data);
                cpu.shared.answer_read(&data);
                next
            }
        }
    }

    fn tracks_writers(&self) -> bool {
        self.tracks_firmware || self.callers.is_some()
    }

    /// Tells the disks who is about to write there.
    fn track_writer(&mut self, cpu: &Cpu, place: Place) {
        if self.tracks_firmware {
            self.track_firmware(cpu);
        }
        if let Some(callers) = &mut self.callers {
            self.machine.disks.with(|storage| {
                let issues_command = match place {
                    Place::Port(port) => storage.port_issues_command(port),
                    Place::Memory(address) => storage.mmio_issues_command(address),
                };
                if issues_command {
                    storage.set_caller(callers.hash(cpu).unwrap_or(0));
                }
            });
        }
    }

    fn track_firmware(&mut self, cpu: &Cpu) {
        // During its self-test, the BIOS runs from a copy in high memory.
        if !self
            .machine
            .board
            .with(|platform, _| platform.is_in_self_test())
        {
            let is_in_firmware = cpu.is_in_firmware();
            self.machine
                .disks
                .set_firmware_driving(is_in_firmware == Some(true));
            self.tracks_firmware = is_in_firmware.is_some();
        }
    }

    /// The first vCPU has been made to leave the guest.
    fn kicked(&mut self, cpu: &Cpu, census: &Census<'_>) -> ControlFlow<Ending> {
        self.take_checkpoint_if_due(census)?;
        // If the kick was to end the run, the loop sees that next.
        if !self.machine.has_ended() {
            self.attendant.make_round(census, self.exits)?;
        }
        let next = (self.machine.disks).catch_up_after_kick(|| census.all(Cpu::is_halted));
        self.obey(next, cpu)?;
        self.end_if_asleep(census)?;
        self.end_if_out_of_patience(cpu, census)?;
        let next = self.attendant.skip_idle_time(census)?;
        self.obey(next, cpu)?;
        if self.tracks_firmware && self.machine.cpus == 1 {
            self.track_firmware(cpu);
        }
        Continue(())
    }

    fn read_port(&mut self, port: u16, width: usize, data: &mut [u8]) -> Next {
        self.exits.port += 1;
        let Machine { disks, board, .. } = self.machine;
        let next = match board.ports.at(port, width) {
            Some(device) => {
                board.read(device, port, width, data);
                if device == Device::Pit {
                    // Guests read it to tell the time while they wait for something else.
                    return Next::Continue;
                }
                Next::Continue
            }
            None => {
                (self.left, self.has_reached_disks) = (Left::ReadDisks, true);
                disks.port_read(port, width, data)
            }
        };
        self.note_read(Place::Port(port), data);
        next
    }

    /// A stale read of a disk leaves the destination of an `ins` as it was.
    fn keep_stale_input(&self, cpu: &Cpu) {
        if matches!(self.left, Left::ReadDisks) {
            let stale = self.machine.disks.with(|storage| storage.stale_input());
            if !stale.is_empty() {
                string_input::keep_destination(cpu, stale);
            }
        }
    }

    fn note_read(&mut self, place: Place, data: &[u8]) {
        (self.reads).note(place, data, self.cpu_name(), self.machine.now());
    }

    fn write_port(&mut self, port: u16, width: usize, data: &[u8]) -> ControlFlow<Ending, Next> {
        self.exits.port += 1;
        self.write = Some(Write::new(Place::Port(port), width, data));
        let Machine { disks, board, .. } = self.machine;
        let Some(device) = board.ports.at(port, width) else {
            return self.write_disks(Place::Port(port), width, data);
        };
        if disks.catch_up() == Next::CutPower {
            return Continue(Next::CutPower);
        }
        self.reads.forget_near(port);
        let flow = board.write(device, port, width, data, &mut self.attendant.shown);
        self.attendant.pass_on()?;
        flow.map_continue(|()| Next::Continue)
    }

    fn read_memory(&mut self, address: u64, data: &mut [u8]) -> Next {
        self.exits.mmio += 1;
        if HPET.contains(&address) {
            // Like the PIT, it is not what a guest polls for.
            self.machine.board.read_hpet(address, data);
            return Next::Continue;
        }
        (self.left, self.has_reached_disks) = (Left::ReadDisks, true);
        let next = self.machine.disks.mmio_read(address, data);
        self.note_read(Place::Memory(address), data);
        next
    }

    fn write_memory(&mut self, address: u64, data: &[u8]) -> ControlFlow<Ending, Next> {
        self.exits.mmio += 1;
        self.write = Some(Write::new(Place::Memory(address), data.len(), data));
        if HPET.contains(&address) {
            self.machine.board.write_hpet(address, data);
            return Continue(Next::Continue);
        }
        self.write_disks(Place::Memory(address), data.len(), data)
    }

    fn write_disks(
        &mut self,
        place: Place,
        width: usize,
        data: &[u8],
    ) -> ControlFlow<Ending, Next> {
        if self.attendant.screen_before_disks {
            self.attendant.look_at_screen(Look::BetweenSteps)?;
        }
        if self.postpone_write(place, width, data) {
            return Continue(Next::Continue);
        }
        self.has_reached_disks = true;
        Continue(self.machine.disks.write(place, width, data))
    }
}
