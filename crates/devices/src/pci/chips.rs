//! The functions on the bus, as firmware would leave them.

use super::function::{BUS_MASTER, Function, INTERRUPT_LINE, INTX_DISABLE, IO_SPACE, MEMORY_SPACE};
use crate::Wiring;

const MULTIFUNCTION: u8 = 0x80;

pub(super) const ABAR: usize = 5;
/// Below the megabyte that a bridge forwards.
const FIRST_EMPTY_ABAR: u32 = 0xFEA0_0000;
const PAGE: u32 = 0x1000;

pub(super) const BUS_MASTER_BAR: usize = 4;
pub(super) const BUS_MASTER_PORTS: u16 = 16;

pub(super) const SECONDARY_BUS: usize = 0x19;
pub(super) const MEMORY_WINDOW: usize = 0x20;

/// The i440FX.
pub(super) fn host_bridge() -> Function {
    const PAM: usize = 0x59;
    let mut function = Function::new(0x1237, 0x06_00_00, 2);
    // The BIOS area is RAM already, so SeaBIOS need not copy itself there.
    function.define(PAM, 4, 0x3333_3330, u32::MAX);
    function.define(PAM + 4, 3, 0x33_3333, u32::MAX);
    function
}

/// The PIIX3's first function.
pub(super) fn isa_bridge() -> Function {
    const PIRQ_ROUTES: usize = 0x60;
    let mut function = Function::new(0x7000, 0x06_01_00, 0);
    function.set_header_type(MULTIFUNCTION);
    function.define(PIRQ_ROUTES, 4, 0x0B0B_0A0A, 0x8F8F_8F8F);
    function
}

pub(super) fn ide(wiring: &Wiring) -> Function {
    const TIMING: usize = 0x40;
    const DECODE_ENABLE: u32 = 0x8000_8000;
    /// Both channels, with no way to switch them back.
    const NATIVE_MODE: u32 = 0x05;
    let mode = wiring.native_ide_line.map_or(0, |_| NATIVE_MODE);
    let mut function = Function::new(0, 0x01_01_80 | mode, 0);
    function.set_ids(wiring.vendor.id, wiring.vendor.ide);
    function.set_command(IO_SPACE);
    function.add_port_bar(BUS_MASTER_BAR, wiring.ide_bars(), BUS_MASTER_PORTS);
    function.define(INTERRUPT_LINE, 1, 0, 0xFF);
    function.define(TIMING, 4, DECODE_ENABLE, u32::MAX);
    function.define(TIMING + 4, 1, 0, 0xFF);
    if let Some(line) = wiring.native_ide_line {
        function.add_interrupt_pin(line);
        let bars = [(0x10, 8), (0x20, 4), (0x18, 8), (0x24, 4)];
        for (index, (offset, ports)) in bars.into_iter().enumerate() {
            function.add_port_bar(index, wiring.ide_bars() + offset, ports);
        }
    }
    function
}

/// The controller that has the drives.
pub(super) fn ahci(wiring: &Wiring) -> Function {
    let mut function = hba(wiring, wiring.abar());
    if wiring.has_low_bar {
        function.add_memory_bar(0, wiring.abar() / PAGE * PAGE - PAGE, PAGE);
    }
    function
}

pub(super) fn empty_hbas(wiring: &Wiring) -> Vec<Function> {
    let bases = (FIRST_EMPTY_ABAR..).step_by(PAGE as usize);
    Vec::from_iter(
        bases
            .take(wiring.empty_hbas.len())
            .map(|base| hba(wiring, base)),
    )
}

/// The ICH9's SATA controller, whatever its IDs.
fn hba(wiring: &Wiring, base: u32) -> Function {
    const MAP: usize = 0x90;
    const PORT_CONTROL: usize = 0x92;
    let mut function = Function::new(0, 0x01_06_01, 2);
    function.set_ids(wiring.vendor.id, wiring.vendor.ahci);
    function.set_command(match wiring.ahci_starts_disabled {
        true => MEMORY_SPACE | INTX_DISABLE,
        false => MEMORY_SPACE | BUS_MASTER,
    });
    function.add_memory_bar(ABAR, base, wiring.abar_bytes());
    function.add_interrupt_pin(wiring.ahci_line);
    function.define(MAP, 1, 0x40, 0);
    function.define(PORT_CONTROL, 2, 0x3F, 0x3F);
    if wiring.has_msi && wiring.has_64_bit_msi {
        function.add_msi(0x80, true);
    } else if wiring.has_msi {
        function.add_msi(0x50, false);
        function.add_power_management(0x60);
    }
    function
}

/// The ICH9R's first function. It has no work here, but no device lacks a function 0.
pub(super) fn lpc_bridge() -> Function {
    let mut function = Function::new(0x2916, 0x06_01_00, 2);
    function.set_header_type(MULTIFUNCTION);
    function
}

/// The ICH9's thermal sensor, which no kernel has a driver for.
pub(super) fn neighbour(wiring: &Wiring) -> Function {
    let mut function = Function::new(0x2932, 0x11_80_00, 2);
    function.add_interrupt_pin(wiring.ahci_line);
    function
}

/// A 21154, which leads to bus 1. It has no window for prefetchable memory.
pub(super) fn pci_bridge(wiring: &Wiring) -> Function {
    const PORT_WINDOW: usize = 0x1C;
    const CONTROL: usize = 0x3E;
    let megabyte = wiring.abar() >> 16 & 0xFFF0;
    let mut function = Function::new(0xB154, 0x06_04_00, 0);
    function.set_header_type(1);
    function.set_command(IO_SPACE | MEMORY_SPACE | BUS_MASTER);
    function.define(SECONDARY_BUS - 1, 4, 0x01_01_00, u32::MAX);
    // A base above its limit: no port is behind it.
    function.define(PORT_WINDOW, 2, 0x00F0, 0xF0F0);
    function.define(MEMORY_WINDOW, 4, megabyte << 16 | megabyte, 0xFFF0_FFF0);
    function.define(INTERRUPT_LINE, 1, 0, 0xFF);
    function.define(CONTROL, 2, 0, 0x0F);
    function
}
