//! A PCI bus laid out like a PIIX machine's: configuration space, and what the BARs decode.

mod chips;
mod function;
mod wiring;

use std::ops::{Range, RangeInclusive};

use headcrash_ata::ide::{CHANNELS, ChannelPorts};

use crate::context::Context;
use chips::{ABAR, BUS_MASTER_BAR, BUS_MASTER_PORTS, MEMORY_WINDOW, SECONDARY_BUS};
pub(crate) use function::Function;
use function::{BUS_MASTER, COMMAND, INTERRUPT_LINE, MEMORY_SPACE};
pub(crate) use wiring::Vendor;
pub use wiring::{InterruptPin, Wiring};

const ADDRESS_PORT: u16 = 0xCF8;
const DATA_PORTS: RangeInclusive<u16> = 0xCFC..=0xCFF;
const ADDRESS_ENABLE: u32 = 1 << 31;

/// Configuration space as memory, 4 KiB for each function of 256 buses. ACPI's MCFG names it.
#[doc(hidden)]
pub const PCI_CONFIG_WINDOW: Range<u64> = 0xC000_0000..0xD000_0000;

/// One of the AHCI controllers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hba {
    /// The one that has the drives.
    Main,
    /// By its place in [`Wiring::empty_hbas`].
    Empty(usize),
}

#[derive(Clone)]
pub(crate) struct Pci {
    address: u32,
    pub(crate) wiring: Wiring,
    host_bridge: Function,
    isa_bridge: Function,
    pub(crate) ide: Function,
    pub(crate) ahci: Function,
    // These are on the bus only if the wiring has them.
    pci_bridge: Function,
    lpc_bridge: Function,
    pub(crate) neighbour: Function,
    empty_hbas: Vec<Function>,
}

impl Pci {
    pub(crate) fn new(wiring: Wiring) -> Self {
        Self {
            address: 0,
            host_bridge: chips::host_bridge(),
            isa_bridge: chips::isa_bridge(),
            ide: chips::ide(&wiring),
            ahci: chips::ahci(&wiring),
            pci_bridge: chips::pci_bridge(&wiring),
            lpc_bridge: chips::lpc_bridge(),
            neighbour: chips::neighbour(&wiring),
            empty_hbas: chips::empty_hbas(&wiring),
            wiring,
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

    pub(crate) fn write(&mut self, port: u16, data: &[u8], cx: &Context) {
        if let (ADDRESS_PORT, Ok(address)) = (port, data.try_into()) {
            self.address = u32::from_le_bytes(address);
            return;
        }
        for (&byte, port) in data.iter().zip(port..) {
            if let Some((function, offset)) = self.target(port) {
                write_byte(function, offset, byte, cx);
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
        let (device, function, wiring) = (slot >> 3, slot & 7, self.wiring);
        if Some(bus) == self.ahci_bus() && device == wiring.ahci_device {
            return match function {
                _ if function == wiring.ahci_function => Some(&mut self.ahci),
                0 => Some(&mut self.lpc_bridge),
                _ => None,
            };
        }
        Some(match (bus, device, function) {
            (0, 0, 0) => &mut self.host_bridge,
            (0, _, 0) if device == wiring.ide_device => &mut self.isa_bridge,
            (0, _, 1) if device == wiring.ide_device => &mut self.ide,
            (0, _, 0) if Some(device) == wiring.bridge => &mut self.pci_bridge,
            (0, _, 0) if Some(device) == wiring.neighbour => &mut self.neighbour,
            (0, _, 0) => {
                &mut self.empty_hbas[wiring.empty_hbas.iter().position(|&it| it == device)?]
            }
            _ => return None,
        })
    }

    /// `None` while it is behind a bridge that has been given no bus.
    fn ahci_bus(&self) -> Option<u8> {
        match self.wiring.bridge {
            None => Some(0),
            Some(_) => Some(self.pci_bridge.byte(SECONDARY_BUS)).filter(|&bus| bus != 0),
        }
    }

    pub(crate) fn read_window(&mut self, address: u64, data: &mut [u8]) {
        for (byte, address) in data.iter_mut().zip(address..) {
            *byte = (self.window_target(address))
                .map_or(0xFF, |(function, offset)| function.byte(offset));
        }
    }

    pub(crate) fn write_window(&mut self, address: u64, data: &[u8], cx: &Context) {
        for (&byte, address) in data.iter().zip(address..) {
            if let Some((function, offset)) = self.window_target(address) {
                write_byte(function, offset, byte, cx);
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
        let offset = port.checked_sub(self.ide.port_base(BUS_MASTER_BAR)?)?;
        (offset < BUS_MASTER_PORTS).then_some(offset)
    }

    /// Where an IDE channel answers, if it does.
    pub(crate) fn ide_ports(&self, channel: usize) -> Option<ChannelPorts> {
        let Some(irq) = self.wiring.native_ide_line else {
            return Some(CHANNELS[channel]);
        };
        Some(ChannelPorts {
            command: self.ide.port_base(2 * channel)?,
            // The third of its BAR's four ports.
            control: self.ide.port_base(2 * channel + 1)? + 2,
            irq,
        })
    }

    /// ABAR, if the AHCI controller answers there.
    pub(crate) fn ahci_base(&self) -> Option<u64> {
        let base = self.ahci.bar(ABAR);
        let is_reached = self.wiring.bridge.is_none() || self.bridge_forwards(base);
        (self.ahci.enables(MEMORY_SPACE) && is_reached).then_some(base.into())
    }

    pub(crate) fn function_of(&self, hba: Hba) -> &Function {
        match hba {
            Hba::Main => &self.ahci,
            Hba::Empty(index) => &self.empty_hbas[index],
        }
    }

    pub(crate) fn hba(&mut self, hba: Hba) -> &mut Function {
        match hba {
            Hba::Main => &mut self.ahci,
            Hba::Empty(index) => &mut self.empty_hbas[index],
        }
    }

    /// The AHCI controller that answers at an address, and the offset in its registers.
    pub(crate) fn hba_at(&self, address: u64) -> Option<(Hba, u64)> {
        let main = self.ahci_base().map(|base| (Hba::Main, base));
        let empty = (self.empty_hbas.iter().enumerate())
            .filter(|(_, function)| function.enables(MEMORY_SPACE))
            .map(|(index, function)| (Hba::Empty(index), function.bar(ABAR).into()));
        main.into_iter().chain(empty).find_map(|(hba, base)| {
            let offset = address.checked_sub(base)?;
            (offset < self.wiring.abar_bytes().into()).then_some((hba, offset))
        })
    }

    fn bridge_forwards(&self, address: u32) -> bool {
        let window = self.pci_bridge.dword(MEMORY_WINDOW);
        self.pci_bridge.enables(MEMORY_SPACE)
            && (window << 16..=window | 0xF_FFFF).contains(&address)
    }
}

fn write_byte(function: &mut Function, offset: usize, value: u8, cx: &Context) {
    let kept = match offset {
        _ if !cx.firmware_is_driving() => 0,
        // SeaBIOS would write the line that QEMU's board has for the slot, and ours may have another.
        INTERRUPT_LINE => 0xFF,
        // Its own DMA works without this bit, as if it had cleared it on its way out.
        COMMAND if cx.hardware.pci.ahci_starts_disabled => BUS_MASTER as u8,
        _ => 0,
    };
    function.write(offset, value & !kept | function.byte(offset) & kept);
}
