//! An ICH9 AHCI controller (AHCI 1.3.1): its global registers and its interrupt.

mod capabilities;
mod checks;
mod complete;
mod engine;
mod handoff;
mod issue;
mod leftovers;
mod link;
mod neighbour;
mod port;
mod snapshot;
mod transfer;
mod write_back;

use std::time::Duration;

use headcrash_ata::ahci::{CAP2_BOH, GlobalControl, Ownership, hba, port as port_register};

use crate::access::Target;
use crate::bay::Bay;
use crate::context::{Context, IrqLine};
use crate::dma::Ram;
use crate::drive::Drive;
use crate::pci::{Hba, Pci};
use crate::register::Register;
use crate::{Bus, Hardware, Mistake};
use capabilities::capabilities;
use handoff::Handoff;
use neighbour::Neighbour;
use port::Port;

/// The most that any port has.
const SLOTS: u8 = 32;
const VERSION: u32 = 0x0001_0301;
/// PI of a controller that has no drives.
const EMPTY_PORTS: u32 = 0b11;

/// A write to some bytes of a 32-bit register.
#[derive(Clone, Copy)]
struct Write {
    /// Zero in the other bytes.
    value: u32,
    mask: u32,
}

impl Write {
    fn onto(self, old: u32) -> u32 {
        old & !self.mask | self.value
    }
}

#[derive(Clone)]
pub(crate) struct Ahci {
    /// Its function on the PCI bus.
    function: Hba,
    /// Those in PI, in order.
    ports: Vec<Port>,
    /// The guest has reached it, so firmware is done with it.
    is_with_guest: bool,
    handoff: Handoff,
    /// GHC.AE.
    is_enabled: bool,
    interrupts_enabled: bool,
    /// GHC.HR is set until then.
    resets_until: Option<Duration>,
    /// IS, on a controller that latches it.
    latched: u32,
    /// A message is owed, if a port is still interrupting when it can be sent.
    reassert: bool,
    /// An interrupt has come that no message has announced.
    owes_message: bool,
    /// New interrupts wait.
    pub(crate) holding: bool,
    irq: IrqLine,
    neighbour: Option<Neighbour>,
}

impl Ahci {
    pub(crate) fn new(bay: &mut Bay, ram: &Ram, hardware: &Hardware) -> Self {
        let drive = |number| bay.take(Bus::Ahci, number);
        let line = hardware.pci.ahci_line;
        Self {
            neighbour: hardware.pci.neighbour.map(|_| Neighbour::new(line)),
            ..Self::with_ports(Hba::Main, hardware.ahci.ports, drive, ram, line)
        }
    }

    /// The controllers that have no drives, and so never reach memory.
    pub(crate) fn empty_ones(hardware: &Hardware) -> Vec<Self> {
        let (ram, line) = (Ram(Default::default()), hardware.pci.ahci_line);
        let build = |index| Self::with_ports(Hba::Empty(index), EMPTY_PORTS, |_| None, &ram, line);
        (0..hardware.pci.empty_hbas.len()).map(build).collect()
    }

    fn with_ports(
        function: Hba,
        ports: u32,
        mut drive: impl FnMut(usize) -> Option<Drive>,
        ram: &Ram,
        line: u8,
    ) -> Self {
        let numbers = (0..32).filter(|number| ports & 1 << number != 0);
        let port = |number| Port::new(function, number, drive(number), ram.clone());
        Self {
            function,
            ports: numbers.map(port).collect(),
            is_with_guest: false,
            handoff: Handoff::default(),
            is_enabled: true,
            interrupts_enabled: false,
            resets_until: None,
            latched: 0,
            reassert: false,
            owes_message: false,
            holding: false,
            irq: IrqLine::new(line),
            neighbour: None,
        }
    }

    /// Comes before each access. A boot loader uses the BIOS until the guest's first.
    fn pass_to_guest(&mut self, pci: &mut Pci, cx: &mut Context) {
        if self.is_with_guest || cx.firmware_is_driving() {
            return;
        }
        self.is_with_guest = true;
        self.is_enabled = !cx.hardware.ahci.has_legacy_mode;
        if cx.hardware.left.ownership {
            self.handoff = Handoff::owned_by_firmware();
        }
        for port in &mut self.ports {
            port.bus_master = pci.hba(self.function).is_bus_master();
            port.leave_as_firmware_would(cx);
        }
    }

    /// They take it that a write to IS changes nothing, and that only ports have state to poll.
    pub(crate) fn allows_shortcuts(&self, cx: &Context) -> bool {
        let model = &cx.hardware.ahci;
        !model.latches_interrupts
            && self.neighbour.is_none()
            && self.is_enabled
            && self.resets_until.is_none()
            && !self.handoff.register.contains(Ownership::BB)
            && (self.is_with_guest || !(model.has_legacy_mode || model.has_handoff))
    }

    pub(crate) fn drives(&self) -> impl Iterator<Item = &Drive> {
        self.ports.iter().filter_map(|port| port.drive.as_ref())
    }

    pub(crate) fn drives_mut(&mut self) -> impl Iterator<Item = &mut Drive> {
        self.ports.iter_mut().filter_map(|port| port.drive.as_mut())
    }

    /// A mirror of the registers belongs to one machine too, so every port counts as changed.
    pub(crate) fn set_ram(&mut self, ram: &Ram) {
        for port in &mut self.ports {
            (port.ram, port.changed) = (ram.clone(), true);
        }
    }

    pub(crate) fn note_halt(&mut self, cx: &mut Context) {
        for port in &mut self.ports {
            port.end_held_commands(cx);
        }
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.ports.iter().all(Port::is_settled)
    }

    pub(crate) fn into_drives(self) -> impl Iterator<Item = Drive> {
        self.ports.into_iter().filter_map(|port| port.drive)
    }

    pub(crate) fn read(&mut self, offset: u64, data: &mut [u8], pci: &mut Pci, cx: &mut Context) {
        self.pass_to_guest(pci, cx);
        for (register, within, part) in registers(offset, data.len()) {
            let value = self.read_register(register, cx).to_le_bytes();
            data[part].copy_from_slice(&value[within]);
            cx.log_access(self.named(register), false, &value);
        }
        self.update_interrupt(pci, cx);
    }

    pub(crate) fn write(&mut self, offset: u64, data: &[u8], pci: &mut Pci, cx: &mut Context) {
        self.pass_to_guest(pci, cx);
        for (register, within, part) in registers(offset, data.len()) {
            let (mut value, mut mask) = ([0; 4], [0; 4]);
            value[within.clone()].copy_from_slice(&data[part]);
            mask[within].fill(0xFF);
            let write = Write {
                value: u32::from_le_bytes(value),
                mask: u32::from_le_bytes(mask),
            };
            cx.log_access(self.named(register), true, &value);
            self.write_register(register, write, cx);
        }
        self.update_interrupt(pci, cx);
    }

    #[inline]
    fn named(&self, offset: u64) -> (Target, Register) {
        match port_and_offset(offset) {
            Some((number, offset)) => (Target::Port(self.function, number), Register::Port(offset)),
            None => (Target::Hba(self.function), Register::Hba(offset)),
        }
    }

    /// The run is ending.
    pub(crate) fn report_suspects(&mut self, cx: &mut Context) {
        (self.ports.iter_mut()).for_each(|port| port.report_suspect(cx));
    }

    /// The port that answers at `offset`, and the register's offset in it.
    fn port_at(&mut self, offset: u64, cx: &mut Context) -> Option<(&mut Port, u64)> {
        let (number, within) = port_and_offset(offset)?;
        let port = self.ports.iter_mut().find(|port| port.number == number)?;
        if !self.is_enabled {
            cx.report(Mistake::AeNotSet, None, || {
                let register = register_name(offset).unwrap_or("a port".into());
                format!("used {register} with GHC.AE clear")
            });
        }
        self.is_enabled.then_some((port, within))
    }

    fn read_register(&mut self, offset: u64, cx: &mut Context) -> u32 {
        if let Some((port, offset)) = self.port_at(offset, cx) {
            return port.read(offset, cx);
        }
        if offset == hba::IS {
            for port in &mut self.ports {
                port.note_poll(cx);
                port.note_interrupt_read();
            }
        }
        self.peek(offset, cx)
    }

    fn peek(&self, offset: u64, cx: &Context) -> u32 {
        let model = &cx.hardware.ahci;
        match offset {
            hba::CAP => capabilities(&cx.hardware, self.ports.len()),
            hba::GHC => self.control().bits(),
            hba::IS if model.latches_interrupts => self.latched,
            hba::IS => self.interrupting_ports(),
            hba::PI => self.ports.iter().map(|port| 1 << port.number).sum(),
            hba::VS => VERSION,
            hba::CAP2 if model.has_handoff => CAP2_BOH,
            hba::BOHC => self.handoff.register.bits(),
            _ => 0,
        }
    }

    /// A driver that sees an interrupt bit must find its cause, so those registers come last.
    pub(crate) fn mirror(&mut self, mut show: impl FnMut(u64, u32), cx: &Context) {
        for port in &mut self.ports {
            if !std::mem::take(&mut port.changed) {
                continue;
            }
            let others = (0..=port_register::CI)
                .step_by(4)
                .filter(|&offset| offset != port_register::IS);
            for offset in others.chain([port_register::IS]) {
                show(
                    port_register::base(port.number as u8) + offset,
                    port.peek(offset, cx),
                );
            }
        }
        for offset in (0..=hba::BOHC).step_by(4) {
            show(offset, self.peek(offset, cx));
        }
    }

    pub(crate) fn assume_read(&mut self) {
        for port in &mut self.ports {
            port.note_interrupt_read();
            port.note_error_read();
            port.unacknowledged = 0;
        }
    }

    fn control(&self) -> GlobalControl {
        let mut control = GlobalControl::empty();
        control.set(GlobalControl::AE, self.is_enabled);
        control.set(GlobalControl::IE, self.interrupts_enabled);
        control.set(GlobalControl::HR, self.resets_until.is_some());
        control
    }

    /// Unless it is latched, IS is just this, so a bit that is cleared too early comes straight back.
    fn interrupting_ports(&self) -> u32 {
        let bit = |port: &Port| u32::from(port.is_interrupting()) << port.number;
        self.ports.iter().map(bit).sum()
    }

    fn write_register(&mut self, offset: u64, write: Write, cx: &mut Context) {
        match offset {
            // Setting AE again at once is no mistake, as long as the driver does so afterwards too.
            hba::GHC if self.resets_until.is_some() => {}
            _ if self.resets_until.is_some() => cx.report(Mistake::WriteDuringReset, None, || {
                let register = register_name(offset).unwrap_or("a register".into());
                format!("wrote {register} with GHC.HR set")
            }),
            hba::GHC => {
                let control = write.onto(self.control().bits());
                self.write_control(GlobalControl::from_bits_truncate(control), cx);
            }
            hba::IS => {
                self.reassert |= write.value & self.interrupting_ports() != 0;
                self.latched &= !write.value;
                // Any bit that is left earns a new message (10.7.2.2).
                self.reassert |= self.latched != 0;
            }
            hba::BOHC if cx.hardware.ahci.has_handoff => self.handoff.write(write, cx),
            _ => {
                let is_firmwares = self.handoff.firmware_may_interfere();
                let Some((port, within)) = self.port_at(offset, cx) else {
                    return;
                };
                if is_firmwares && !cx.firmware_is_driving() {
                    cx.report(Mistake::NoHandoff, None, || {
                        let register = register_name(offset).unwrap_or("a port".into());
                        format!("wrote {register} with BOHC.BOS set")
                    });
                }
                port.write(within, write, cx);
            }
        }
    }

    fn write_control(&mut self, control: GlobalControl, cx: &mut Context) {
        let reset = control.contains(GlobalControl::HR);
        if reset {
            self.ports.iter_mut().for_each(|port| port.reset(cx));
            (self.latched, self.handoff.was_reset) = (0, true);
            let end = cx.now() + cx.hardware.ahci.reset_time;
            self.resets_until = Some(end).filter(|&end| !cx.reached(end));
        }
        let has_legacy_mode = cx.hardware.ahci.has_legacy_mode;
        self.is_enabled = !has_legacy_mode || control.contains(GlobalControl::AE) && !reset;
        let enable = control.contains(GlobalControl::IE) && !reset;
        self.reassert |= enable && !self.interrupts_enabled;
        self.interrupts_enabled = enable;
        (self.ports.iter_mut()).for_each(|port| port.may_interrupt = enable);
    }

    /// Carries on with what waited for the clock, the host, or PCI configuration.
    pub(crate) fn advance(&mut self, pci: &mut Pci, cx: &mut Context) {
        self.handoff.advance(cx);
        self.resets_until.take_if(|end| cx.reached(*end));
        // Firmware may use DMA, and then leave bus mastering off.
        let bus_master = pci.hba(self.function).is_bus_master() || !self.is_with_guest;
        for port in &mut self.ports {
            port.bus_master = bus_master;
            port.advance(cx);
        }
        self.update_interrupt(pci, cx);
    }

    /// Comes last in every access, so that data and FISes are in memory before the interrupt.
    pub(crate) fn update_interrupt(&mut self, pci: &mut Pci, cx: &mut Context) {
        if self.holding && !self.irq.is_high() {
            return;
        }
        if let Some(neighbour) = &mut self.neighbour {
            let is_calling = self.ports.iter().any(|port| port.neighbour_is_calling);
            neighbour.set(is_calling, &mut pci.neighbour, cx);
        }
        let pci = pci.hba(self.function);
        let (mut news, mut is_spurious) = (false, false);
        for port in &mut self.ports {
            news |= std::mem::take(&mut port.new_interrupt);
            is_spurious |= port.spurious;
        }
        self.owes_message |= news;
        let mut causes = self.interrupting_ports();
        if cx.hardware.ahci.latches_interrupts {
            news = news && is_spurious || causes & !self.latched != 0;
            self.latched |= causes;
            causes = self.latched;
        }
        news |= std::mem::take(&mut self.reassert);
        let mut pending = causes != 0 || is_spurious;
        pending &= self.interrupts_enabled && cx.power_cut.is_none();
        pci.show_interrupt(pending);
        self.irq.set(pending && pci.uses_intx(), cx);
        if let Some((address, data)) = pci.msi().filter(|_| news && pending && pci.is_bus_master())
        {
            self.owes_message = false;
            cx.host.send_msi(address, data);
        }
    }
}

fn port_and_offset(offset: u64) -> Option<(usize, u64)> {
    let stride = port_register::base(1) - port_register::base(0);
    let offset = offset.checked_sub(port_register::base(0))?;
    Some(((offset / stride) as usize, offset % stride))
}

/// Whether the byte at `offset` is in some port's PxCI.
pub(crate) fn is_command_issue(offset: u64) -> bool {
    port_and_offset(offset & !3).is_some_and(|(_, offset)| offset == port_register::CI)
}

/// The register that has the byte at `offset`.
pub(crate) fn register_name(offset: u64) -> Option<String> {
    Some(match port_and_offset(offset & !3) {
        Some((port, offset)) => format!("Px{} of AHCI port {port}", port_register::name(offset)?),
        None => format!("the AHCI controller's {}", hba::name(offset & !3)?),
    })
}

type Bytes = std::ops::Range<usize>;

/// Splits an access: each register's offset, its bytes that are covered, and theirs in the access.
fn registers(offset: u64, len: usize) -> impl Iterator<Item = (u64, Bytes, Bytes)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (start, address) = (done, offset + done as u64);
        let skipped = (address % 4) as usize;
        let count = (4 - skipped).min(len - done);
        done += count;
        (count > 0).then_some((address & !3, skipped..skipped + count, start..done))
    })
}
