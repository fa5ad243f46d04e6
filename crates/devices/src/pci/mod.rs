//! A PCI bus laid out like a PIIX machine's, as firmware would leave it.

mod function;

use std::ops::{Range, RangeInclusive};

pub(crate) use function::Function;
use function::{BUS_MASTER, IO_SPACE, MEMORY_SPACE};

const ADDRESS_PORT: u16 = 0xCF8;
const DATA_PORTS: RangeInclusive<u16> = 0xCFC..=0xCFF;
const ADDRESS_ENABLE: u32 = 1 << 31;

/// Configuration space as memory, 4 KiB for each function of 256 buses. ACPI's MCFG names it.
#[doc(hidden)]
pub const PCI_CONFIG_WINDOW: Range<u64> = 0xC000_0000..0xD000_0000;

const HEADER_TYPE: usize = 0x0E;
const BAR4: usize = 0x20;
const BAR5: usize = 0x24;
const INTERRUPT_LINE: usize = 0x3C;

pub(crate) const AHCI_IRQ: u8 = 11;
const AHCI_BASE: u32 = 0xFEBF_1000;
pub(crate) const AHCI_BYTES: u32 = 0x1000;
const BUS_MASTER_BASE: u32 = 0xC000;
const BUS_MASTER_PORTS: u16 = 16;

pub(crate) struct Pci {
    address: u32,
    host_bridge: Function,
    isa_bridge: Function,
    pub(crate) ide: Function,
    pub(crate) ahci: Function,
}

impl Pci {
    pub(crate) fn new() -> Self {
        Self {
            address: 0,
            host_bridge: host_bridge(),
            isa_bridge: isa_bridge(),
            ide: ide(),
            ahci: ahci(),
        }
    }

    /// Narrower accesses to CF8h..CFBh belong to other devices, such as reset control.
    pub(crate) fn claims(port: u16, width: usize) -> bool {
        (port == ADDRESS_PORT && width == 4) || DATA_PORTS.contains(&port)
    }

    pub(crate) fn read(&mut self, port: u16, data: &mut [u8]) {
        if port == ADDRESS_PORT {
            return data.copy_from_slice(&self.address.to_le_bytes());
        }
        for (byte, port) in data.iter_mut().zip(port..) {
            *byte = (self.target(port)).map_or(0xFF, |(function, offset)| function.byte(offset));
        }
    }

    pub(crate) fn write(&mut self, port: u16, data: &[u8]) {
        if let (ADDRESS_PORT, Ok(address)) = (port, data.try_into()) {
            self.address = u32::from_le_bytes(address);
            return;
        }
        for (&byte, port) in data.iter().zip(port..) {
            if let Some((function, offset)) = self.target(port) {
                function.write(offset, byte);
            }
        }
    }

    /// The function and register that a data port reaches.
    fn target(&mut self, port: u16) -> Option<(&mut Function, usize)> {
        if self.address & ADDRESS_ENABLE == 0 || !DATA_PORTS.contains(&port) {
            return None;
        }
        let [register, slot, bus, _] = self.address.to_le_bytes();
        let offset = usize::from(register & !3) + usize::from(port & 3);
        Some((self.function(bus, slot)?, offset))
    }

    /// `slot` holds the device's number above the function's three bits.
    fn function(&mut self, bus: u8, slot: u8) -> Option<&mut Function> {
        Some(match (bus, slot >> 3, slot & 7) {
            (0, 0, 0) => &mut self.host_bridge,
            (0, 1, 0) => &mut self.isa_bridge,
            (0, 1, 1) => &mut self.ide,
            (0, 3, 0) => &mut self.ahci,
            _ => return None,
        })
    }

    pub(crate) fn read_window(&mut self, address: u64, data: &mut [u8]) {
        for (byte, address) in data.iter_mut().zip(address..) {
            *byte = (self.window_target(address))
                .map_or(0xFF, |(function, offset)| function.byte(offset));
        }
    }

    pub(crate) fn write_window(&mut self, address: u64, data: &[u8]) {
        for (&byte, address) in data.iter().zip(address..) {
            if let Some((function, offset)) = self.window_target(address) {
                function.write(offset, byte);
            }
        }
    }

    /// These functions are not PCI Express, so only the first 256 of their bytes exist.
    fn window_target(&mut self, address: u64) -> Option<(&mut Function, usize)> {
        let place = address - PCI_CONFIG_WINDOW.start;
        let (bus, offset) = (
            u8::try_from(place >> 20).ok()?,
            u8::try_from(place & 0xFFF).ok()?,
        );
        Some((self.function(bus, (place >> 12) as u8)?, offset.into()))
    }

    /// Where `port` lies among the IDE bus master's registers.
    pub(crate) fn bus_master_offset(&self, port: u16) -> Option<u16> {
        let base = self.ide.dword(BAR4) & !3;
        let offset = u32::from(port).checked_sub(base)?;
        let decoded = self.ide.enables(IO_SPACE) && base != 0;
        (decoded && offset < BUS_MASTER_PORTS.into()).then_some(offset as u16)
    }

    /// ABAR, if the AHCI controller answers there.
    pub(crate) fn ahci_base(&self) -> Option<u64> {
        (self.ahci.enables(MEMORY_SPACE)).then(|| self.ahci.dword(BAR5).into())
    }
}

/// The i440FX.
fn host_bridge() -> Function {
    const PAM: usize = 0x59;
    let mut function = Function::new(0x1237, 0x06_00_00, 2);
    // The BIOS area is RAM already, so SeaBIOS need not copy itself there.
    function.define(PAM, 4, 0x3333_3330, u32::MAX);
    function.define(PAM + 4, 3, 0x33_3333, u32::MAX);
    function
}

/// The PIIX3's first function.
fn isa_bridge() -> Function {
    const PIRQ_ROUTES: usize = 0x60;
    let mut function = Function::new(0x7000, 0x06_01_00, 0);
    function.define(HEADER_TYPE, 1, 0x80, 0);
    function.define(PIRQ_ROUTES, 4, 0x0B0B_0A0A, 0x8F8F_8F8F);
    function
}

fn ide() -> Function {
    const TIMING: usize = 0x40;
    const DECODE_ENABLE: u32 = 0x8000_8000;
    let mut function = Function::new(0x7010, 0x01_01_80, 0);
    function.set_command(IO_SPACE);
    function.define(
        BAR4,
        4,
        BUS_MASTER_BASE | 1,
        !u32::from(BUS_MASTER_PORTS - 1),
    );
    function.define(INTERRUPT_LINE, 1, 0, 0xFF);
    function.define(TIMING, 4, DECODE_ENABLE, u32::MAX);
    function.define(TIMING + 4, 1, 0, 0xFF);
    function
}

/// The ICH9's SATA controller.
fn ahci() -> Function {
    const INTA: u32 = 1 << 8;
    const MAP: usize = 0x90;
    const PORT_CONTROL: usize = 0x92;
    let mut function = Function::new(0x2922, 0x01_06_01, 2);
    function.set_command(MEMORY_SPACE | BUS_MASTER);
    function.define(BAR5, 4, AHCI_BASE, !(AHCI_BYTES - 1));
    function.define(INTERRUPT_LINE, 2, INTA | u32::from(AHCI_IRQ), 0xFF);
    function.define(MAP, 1, 0x40, 0);
    function.define(PORT_CONTROL, 2, 0x3F, 0x3F);
    function.add_msi();
    function
}
