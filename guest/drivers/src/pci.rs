//! PCI enumeration through configuration mechanism 1. Firmware has assigned the resources.

use alloc::vec;
use alloc::vec::Vec;

use headcrash_rt::{InterruptHandler, Irq, Platform};

const CONFIG_ADDRESS: u16 = 0xCF8;
const CONFIG_DATA: u16 = 0xCFC;

const COMMAND_STATUS: u8 = 0x04;
const CLASS: u8 = 0x08;
const HEADER_TYPE: u8 = 0x0C;
const FIRST_BAR: u8 = 0x10;
const BUS_NUMBERS: u8 = 0x18;
const CAPABILITIES: u8 = 0x34;
const INTERRUPT_LINE: u8 = 0x3C;

/// Command register: answer port accesses.
pub const IO_SPACE: u16 = 1;
/// Command register: answer memory accesses.
pub const MEMORY_SPACE: u16 = 1 << 1;
/// Command register: allow DMA.
pub const BUS_MASTER: u16 = 1 << 2;
const INTX_DISABLE: u16 = 1 << 10;

const HAS_CAPABILITIES: u32 = 1 << 20;
const MULTIFUNCTION: u32 = 1 << 23;
const CLASS_BRIDGE: u16 = 0x0604;
/// The class of an IDE controller.
pub const CLASS_IDE: u16 = 0x0101;
/// The class of a SATA controller.
pub const CLASS_SATA: u16 = 0x0106;
/// The programming interface of a SATA controller that follows AHCI.
pub const INTERFACE_AHCI: u8 = 0x01;

const CAPABILITY_MSI: u8 = 0x05;
const MSI_ENABLE: u32 = 1 << 16;
const MSI_64_BIT: u32 = 1 << 23;

/// One function of a device.
#[derive(Clone, Copy)]
pub struct Function<'a> {
    platform: &'a dyn Platform,
    address: u32,
    /// The class and subclass.
    pub class: u16,
    /// The programming interface.
    pub interface: u8,
}

/// Every function on bus 0 and behind its bridges.
pub fn enumerate(platform: &dyn Platform) -> Vec<Function<'_>> {
    let mut found = Vec::new();
    let mut buses = vec![0];
    while let Some(bus) = buses.pop() {
        let first = found.len();
        for slot in 0..32 {
            let function = |number| Function::at(platform, bus, slot, number);
            let Some(zero) = function(0) else { continue };
            found.push(zero);
            if zero.read(HEADER_TYPE) & MULTIFUNCTION != 0 {
                found.extend((1..8).filter_map(function));
            }
        }
        let bridges = found[first..].iter().filter(|f| f.class == CLASS_BRIDGE);
        let behind = bridges.map(|bridge| (bridge.read(BUS_NUMBERS) >> 8) as u8);
        buses.extend(behind.filter(|&secondary| secondary > bus));
    }
    found
}

impl<'a> Function<'a> {
    fn at(platform: &'a dyn Platform, bus: u8, slot: u8, number: u8) -> Option<Self> {
        let mut function = Self {
            platform,
            address: u32::from_be_bytes([0x80, bus, slot << 3 | number, 0]),
            class: 0,
            interface: 0,
        };
        // The class tells an empty slot as well as the vendor does, and saves an access.
        let class = function.read(CLASS);
        (function.class, function.interface) = ((class >> 16) as u16, (class >> 8) as u8);
        (class != u32::MAX).then_some(function)
    }

    /// The address in a 32-bit memory BAR, if one is assigned.
    pub fn memory_bar(&self, index: u8) -> Option<u64> {
        let bar = self.read(FIRST_BAR + index * 4);
        Some(u64::from(bar & !0xF)).filter(|&address| address != 0 && bar & 1 == 0)
    }

    /// The bytes that a 32-bit memory BAR decodes. The function answers no access meanwhile.
    pub fn memory_bar_size(&self, index: u8) -> usize {
        let offset = FIRST_BAR + index * 4;
        let (command, bar) = (self.read(COMMAND_STATUS) as u16, self.read(offset));
        self.write(COMMAND_STATUS, (command & !MEMORY_SPACE).into());
        self.write(offset, u32::MAX);
        let mask = self.read(offset) & !0xF;
        self.write(offset, bar);
        self.write(COMMAND_STATUS, command.into());
        mask.wrapping_neg() as usize
    }

    /// The first port of an I/O BAR, if one is assigned.
    pub fn port_bar(&self, index: u8) -> Option<u16> {
        let bar = self.read(FIRST_BAR + index * 4);
        u16::try_from(bar & !3)
            .ok()
            .filter(|&port| port != 0 && bar & 1 != 0)
    }

    /// The line that the function's interrupt pin is routed to, if any.
    pub fn interrupt_line(&self) -> Option<u8> {
        Some(self.read(INTERRUPT_LINE) as u8).filter(|line| (1..16).contains(line))
    }

    /// Sets bits of the Command register, and allows INTx.
    pub fn enable(&self, bits: u16) {
        let command = self.read(COMMAND_STATUS) as u16;
        let wanted = (command | bits) & !INTX_DISABLE;
        if wanted != command {
            self.write(COMMAND_STATUS, wanted.into());
        }
    }

    /// Gives the function's interrupt pin a handler, if it is routed to a line.
    pub fn attach_intx(&self, handler: InterruptHandler) -> Option<()> {
        self.platform
            .attach(Irq::Level(self.interrupt_line()?), handler);
        Some(())
    }

    /// Gives the function one message-signalled interrupt, if it can send one.
    pub fn attach_msi(&self, handler: InterruptHandler) -> Option<()> {
        let capability = self.capability(CAPABILITY_MSI)?;
        let data = match self.read(capability) & MSI_64_BIT {
            0 => capability.checked_add(8)?,
            _ => capability.checked_add(12)?,
        };
        let message = self.platform.attach_msi(handler)?;
        self.write(capability + 4, message.address);
        // The address's upper half, if it has one.
        self.write(capability + 8, 0);
        self.write(data, message.data.into());
        self.write(capability, MSI_ENABLE);
        Some(())
    }

    fn capability(&self, id: u8) -> Option<u8> {
        const MOST_THAT_FIT: usize = 48;
        if self.read(COMMAND_STATUS) & HAS_CAPABILITIES == 0 {
            return None;
        }
        let pointer = |byte: u32| Some(byte as u8 & !3).filter(|&offset| offset != 0);
        let mut offset = pointer(self.read(CAPABILITIES))?;
        for _ in 0..MOST_THAT_FIT {
            let header = self.read(offset);
            if header as u8 == id {
                return Some(offset);
            }
            offset = pointer(header >> 8)?;
        }
        None
    }

    fn select(&self, offset: u8) {
        let address = self.address | u32::from(offset);
        self.platform.out32(CONFIG_ADDRESS, &address.to_le_bytes());
    }

    /// Reads the doubleword at this offset of the configuration space.
    pub fn read(&self, offset: u8) -> u32 {
        let mut bytes = [0; 4];
        self.select(offset);
        self.platform.in32(CONFIG_DATA, &mut bytes);
        u32::from_le_bytes(bytes)
    }

    /// Writes the doubleword at this offset of the configuration space.
    pub fn write(&self, offset: u8, value: u32) {
        self.select(offset);
        self.platform.out32(CONFIG_DATA, &value.to_le_bytes());
    }
}
