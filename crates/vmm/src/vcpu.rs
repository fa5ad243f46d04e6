//! The vCPU's loop: enter the guest, and carry out the access that made it leave.

use std::ops::ControlFlow::{self, Break, Continue};

use headcrash_devices::Ending;
use kvm_ioctls::VcpuExit;

use crate::Exits;
use crate::board::Output;
use crate::diagnosis::{self, Cause};
use crate::kvm::Cpu;
use crate::machine::Machine;
use crate::platform::Device;
use crate::storage::Next;

/// Runs the guest until it ends, or until the event thread has ended the run.
pub(crate) fn run(machine: &Machine, cpu: &mut Cpu, output: &mut Output) -> (Ending, Exits) {
    let mut exits = Exits::default();
    while !machine.has_ended() {
        if let Break(ending) = step(machine, cpu, output, &mut exits) {
            return (ending, exits);
        }
    }
    (Ending::Stopped, exits)
}

/// If the kick was to end the run, the loop sees that next.
fn kicked(machine: &Machine) -> Next {
    machine.kicker.acknowledge();
    machine.disks.catch_up()
}

fn step(
    machine: &Machine,
    cpu: &mut Cpu,
    output: &mut Output,
    exits: &mut Exits,
) -> ControlFlow<Ending> {
    let Machine { disks, board, .. } = machine;
    let crash = |cpu: &mut Cpu, cause| Break(diagnosis::crash(cpu, machine.vm.memory(), cause));
    let next = match cpu.fd.run() {
        Ok(VcpuExit::IoIn(port, data)) => {
            exits.port += 1;
            let width = cpu.shared.port_width();
            match Device::at(port, width) {
                Some(device) => {
                    board.read(device, port, width, data);
                    Next::Continue
                }
                None => disks.port_read(port, width, data),
            }
        }
        Ok(VcpuExit::IoOut(port, data)) => {
            exits.port += 1;
            let width = cpu.shared.port_width();
            match Device::at(port, width) {
                Some(_) if disks.catch_up() == Next::CutPower => Next::CutPower,
                Some(device) => return board.write(device, port, width, data, output),
                None => disks.port_write(port, width, data),
            }
        }
        Ok(VcpuExit::MmioRead(address, data)) => {
            exits.mmio += 1;
            disks.mmio_read(address, data)
        }
        Ok(VcpuExit::MmioWrite(address, data)) => {
            exits.mmio += 1;
            disks.mmio_write(address, data)
        }
        Ok(VcpuExit::Intr) => kicked(machine),
        Err(error) if matches!(error.errno(), libc::EINTR | libc::EAGAIN) => kicked(machine),
        Ok(VcpuExit::Shutdown) => return crash(cpu, Cause::TripleFault),
        Ok(VcpuExit::InternalError) => return crash(cpu, Cause::KvmGaveUp),
        Ok(VcpuExit::FailEntry(reason, _)) => return crash(cpu, Cause::EntryRefused(reason)),
        Ok(other) => {
            let cause = Cause::Other(format!("KVM stopped the guest unexpectedly: {other:?}"));
            return crash(cpu, cause);
        }
        Err(error) => return crash(cpu, Cause::Other(format!("KVM cannot go on: {error}"))),
    };
    match next {
        Next::Continue | Next::Exit => {}
        Next::Locate => disks.locate(cpu.instruction()),
        Next::CutPower => return Break(Ending::PowerCut),
    }
    Continue(())
}
