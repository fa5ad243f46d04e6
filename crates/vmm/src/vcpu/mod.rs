//! The vCPU's loop: enter the guest, and carry out the access that made it leave.

mod proving;
mod saving;

use std::ops::ControlFlow::{self, Break, Continue};

use headcrash_devices::Ending;
use kvm_ioctls::VcpuExit;

use crate::Exits;
use crate::attendant::Attendant;
use crate::checkpoint::Saver;
use crate::diagnosis::{self, Cause};
use crate::fast::Place;
use crate::kvm::Cpu;
use crate::parts::Machine;
use crate::platform::{Device, HPET, Look};
use crate::polling::RecentReads;
use crate::storage::Next;
use crate::stuck::{Left, Prover};
use saving::DiskWrite;
pub(crate) use saving::SavedVcpu;

pub(crate) struct Vcpu<'a> {
    machine: &'a Machine,
    pub(crate) attendant: Attendant<'a>,
    pub(crate) exits: Exits,
    pub(crate) reads: RecentReads,
    /// Whether the disks must be told when the BIOS is driving them.
    tracks_firmware: bool,
    /// Present for as long as checkpoints are wanted.
    pub(crate) saver: Option<Saver>,
    /// Present if the run is to end when the guest is stuck.
    pub(crate) prover: Option<Prover>,
    pub(crate) is_stuck: bool,
    /// What the last exit was, for the prover.
    left: Left,
    /// It waits until a checkpoint has been taken, which so comes before whatever it starts.
    postponed: Option<DiskWrite>,
}

impl<'a> Vcpu<'a> {
    pub(crate) fn new(
        machine: &'a Machine,
        attendant: Attendant<'a>,
        tracks_firmware: bool,
    ) -> Self {
        machine.disks.set_firmware_driving(tracks_firmware);
        Vcpu {
            machine,
            attendant,
            exits: Exits::default(),
            reads: RecentReads::default(),
            tracks_firmware,
            saver: None,
            prover: None,
            is_stuck: false,
            left: Left::Otherwise,
            postponed: None,
        }
    }

    /// Runs the guest until it ends, or until the event thread has ended the run.
    pub(crate) fn run(&mut self, cpu: &mut Cpu) -> Ending {
        let mut flow = self.attendant.begin();
        while flow.is_continue() && !self.machine.has_ended() {
            flow = self.step(cpu);
            if self.left == Left::Kicked && flow.is_continue() {
                flow = self.end_if_stuck(cpu);
            }
        }
        flow.break_value().unwrap_or(Ending::Stopped)
    }

    fn step(&mut self, cpu: &mut Cpu) -> ControlFlow<Ending> {
        let crash = |cpu: &mut Cpu, cause| Break(diagnosis::crash(cpu, cause));
        let mmio_exits = self.exits.mmio;
        let exit = match cpu.fd.run() {
            Err(error) if matches!(error.errno(), libc::EINTR | libc::EAGAIN) => Ok(VcpuExit::Intr),
            exit => exit,
        };
        // One instruction can make several exits, and no checkpoint can come between them.
        if !matches!(exit, Ok(VcpuExit::Intr)) && self.carry_out_postponed() == Next::CutPower {
            return Break(Ending::PowerCut);
        }
        self.left = Left::Otherwise;
        let next = match exit {
            Ok(VcpuExit::IoIn(port, data)) => self.read_port(port, cpu.shared.port_width(), data),
            Ok(VcpuExit::IoOut(port, data)) => {
                self.write_port(port, cpu.shared.port_width(), data)?
            }
            // The guest's first access here changes the hardware, so whose it is must be known first.
            Ok(VcpuExit::MmioRead(address, data)) if self.tracks_firmware => {
                let mut data = data.to_vec();
                self.track_firmware(cpu);
                let next = self.read_memory(address, &mut data);
                cpu.shared.answer_read(&data);
                next
            }
            Ok(VcpuExit::MmioWrite(address, data)) if self.tracks_firmware => {
                let data = data.to_vec();
                self.track_firmware(cpu);
                self.write_memory(address, &data)?
            }
            Ok(VcpuExit::MmioRead(address, data)) => self.read_memory(address, data),
            Ok(VcpuExit::MmioWrite(address, data)) => self.write_memory(address, data)?,
            Ok(VcpuExit::Intr) => self.kicked(cpu)?,
            Ok(VcpuExit::Debug(_)) => {
                self.left = Left::Stepped;
                Next::Continue
            }
            Ok(VcpuExit::Shutdown) => return crash(cpu, Cause::TripleFault),
            Ok(VcpuExit::InternalError) => return crash(cpu, Cause::KvmGaveUp),
            Ok(VcpuExit::FailEntry(reason, _)) => return crash(cpu, Cause::EntryRefused(reason)),
            Ok(other) => {
                let cause = Cause::Other(format!("KVM stopped the guest unexpectedly: {other:?}"));
                return crash(cpu, cause);
            }
            Err(error) => return crash(cpu, Cause::Other(format!("KVM cannot go on: {error}"))),
        };
        self.obey(next, cpu)?;
        // An MMIO exit has done so already.
        if self.tracks_firmware && self.exits.mmio == mmio_exits {
            self.track_firmware(cpu);
        }
        Continue(())
    }

    fn obey(&self, next: Next, cpu: &Cpu) -> ControlFlow<Ending> {
        match next {
            Next::Continue | Next::Exit => {}
            Next::Locate => self.machine.disks.locate(cpu.instruction()),
            Next::CutPower => return Break(Ending::PowerCut),
        }
        Continue(())
    }

    /// At ports it is one access behind, which does not matter: every command takes several.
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

    fn kicked(&mut self, cpu: &Cpu) -> ControlFlow<Ending, Next> {
        self.machine.kicker.acknowledge();
        self.left = Left::Kicked;
        self.take_checkpoint_if_due(cpu)?;
        let next = self.carry_out_postponed();
        self.obey(next, cpu)?;
        // If the kick was to end the run, the loop sees that next.
        if !self.machine.has_ended() {
            self.attendant.make_round(cpu, self.exits)?;
        }
        let next = (self.machine.disks).catch_up_after_kick(|| cpu.is_halted() == Ok(true));
        self.obey(next, cpu)?;
        self.attendant.skip_idle_time(cpu)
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
                self.left = Left::ReadDisks;
                disks.port_read(port, width, data)
            }
        };
        self.reads.note(Place::Port(port), data, self.machine.now());
        next
    }

    fn write_port(&mut self, port: u16, width: usize, data: &[u8]) -> ControlFlow<Ending, Next> {
        self.exits.port += 1;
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
        self.left = Left::ReadDisks;
        let next = self.machine.disks.mmio_read(address, data);
        self.reads
            .note(Place::Memory(address), data, self.machine.now());
        next
    }

    fn write_memory(&mut self, address: u64, data: &[u8]) -> ControlFlow<Ending, Next> {
        self.exits.mmio += 1;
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
        if self.postpone(place, width, data) {
            return Continue(Next::Continue);
        }
        Continue(self.machine.disks.write(place, width, data))
    }
}
