//! One function's configuration space.

use byteorder::{ByteOrder, LittleEndian};

use super::Vendor;

pub(super) const COMMAND: usize = 0x04;
pub(super) const IO_SPACE: u32 = 1;
pub(super) const MEMORY_SPACE: u32 = 1 << 1;
pub(super) const BUS_MASTER: u32 = 1 << 2;
const SERR_ENABLE: u32 = 1 << 8;
pub(super) const INTX_DISABLE: u32 = 1 << 10;

const STATUS: usize = 0x06;
const INTERRUPT_PENDING: u8 = 1 << 3;
const HAS_CAPABILITIES: u32 = 1 << 4;

const CLASS: usize = 0x08;
const CACHE_LINE_AND_LATENCY: usize = 0x0C;
const HEADER_TYPE: usize = 0x0E;
const FIRST_BAR: usize = 0x10;
const CAPABILITIES: usize = 0x34;
pub(super) const INTERRUPT_LINE: usize = 0x3C;
const INTERRUPT_PIN: usize = 0x3D;

/// Version 1.2 of the capability, with no state but D0 and D3.
const POWER_MANAGEMENT: u32 = 3 << 16 | 0x01;
const MSI_ID: u32 = 0x05;
const MSI_ENABLE: u32 = 1 << 16;
const MSI_64_BIT: u32 = 1 << 23;

#[derive(Clone)]
pub(crate) struct Function {
    bytes: [u8; 256],
    writable: [u8; 256],
    /// The offset of its MSI capability.
    msi: Option<usize>,
}

impl Function {
    pub(super) fn new(device: u16, class: u32, revision: u32) -> Self {
        let mut function = Self {
            bytes: [0; 256],
            writable: [0; 256],
            msi: None,
        };
        function.set_ids(Vendor::INTEL.id, device);
        function.define(CLASS, 4, class << 8 | revision, 0);
        function.define(CACHE_LINE_AND_LATENCY, 2, 0, 0xFFFF);
        function.set_command(IO_SPACE | MEMORY_SPACE);
        function
    }

    /// Gives a register of `len` bytes its first value, and says which bits the guest may change.
    pub(super) fn define(&mut self, offset: usize, len: usize, value: u32, writable: u32) {
        self.bytes[offset..][..len].copy_from_slice(&value.to_le_bytes()[..len]);
        self.writable[offset..][..len].copy_from_slice(&writable.to_le_bytes()[..len]);
    }

    pub(super) fn set_ids(&mut self, vendor: u16, device: u16) {
        self.define(0, 4, u32::from(device) << 16 | u32::from(vendor), 0);
    }

    pub(super) fn set_command(&mut self, bits: u32) {
        let writable = IO_SPACE | MEMORY_SPACE | BUS_MASTER | SERR_ENABLE | INTX_DISABLE;
        self.define(COMMAND, 2, bits, writable);
    }

    pub(super) fn set_header_type(&mut self, kind: u8) {
        self.bytes[HEADER_TYPE] = kind;
    }

    pub(super) fn add_memory_bar(&mut self, index: usize, base: u32, bytes: u32) {
        self.define(FIRST_BAR + 4 * index, 4, base, !(bytes - 1));
    }

    pub(super) fn add_port_bar(&mut self, index: usize, base: u16, ports: u16) {
        let (value, writable) = (u32::from(base) | 1, !u32::from(ports - 1));
        self.define(FIRST_BAR + 4 * index, 4, value, writable);
    }

    pub(super) fn bar(&self, index: usize) -> u32 {
        self.dword(FIRST_BAR + 4 * index)
    }

    /// The first port of a BAR, if the function answers there.
    pub(super) fn port_base(&self, index: usize) -> Option<u16> {
        let base = u16::try_from(self.bar(index) & !3).ok()?;
        (self.enables(IO_SPACE) && base != 0).then_some(base)
    }

    /// INTA, which leads to this line.
    pub(super) fn add_interrupt_pin(&mut self, line: u8) {
        self.define(INTERRUPT_LINE, 1, line.into(), 0xFF);
        self.bytes[INTERRUPT_PIN] = 1;
    }

    /// Puts a capability at the head of the list.
    fn add_capability(&mut self, offset: usize, header: u32, writable: u32) {
        let next = u32::from(self.bytes[CAPABILITIES]);
        self.define(offset, 4, header | next << 8, writable);
        self.define(STATUS, 2, HAS_CAPABILITIES, 0);
        self.define(CAPABILITIES, 1, offset as u32, 0);
    }

    pub(super) fn add_power_management(&mut self, offset: usize) {
        self.add_capability(offset, POWER_MANAGEMENT, 0);
    }

    /// One message.
    pub(super) fn add_msi(&mut self, offset: usize, is_64_bit: bool) {
        let width = if is_64_bit { MSI_64_BIT } else { 0 };
        self.add_capability(offset, width | MSI_ID, MSI_ENABLE);
        self.define(offset + 4, 4, 0, !3);
        if is_64_bit {
            self.define(offset + 8, 4, 0, u32::MAX);
        }
        self.define(offset + if is_64_bit { 12 } else { 8 }, 2, 0, 0xFFFF);
        self.msi = Some(offset);
    }

    pub(super) fn byte(&self, offset: usize) -> u8 {
        self.bytes[offset]
    }

    pub(super) fn dword(&self, offset: usize) -> u32 {
        LittleEndian::read_u32(&self.bytes[offset..])
    }

    pub(super) fn write(&mut self, offset: usize, value: u8) {
        let writable = self.writable[offset];
        self.bytes[offset] = self.bytes[offset] & !writable | value & writable;
    }

    pub(super) fn enables(&self, command_bit: u32) -> bool {
        self.dword(COMMAND) & command_bit != 0
    }

    pub(crate) fn is_bus_master(&self) -> bool {
        self.enables(BUS_MASTER)
    }

    pub(crate) fn uses_intx(&self) -> bool {
        !self.enables(INTX_DISABLE) && self.msi().is_none()
    }

    /// The message's address and data, if MSI is on.
    pub(crate) fn msi(&self) -> Option<(u64, u32)> {
        let msi = self.msi.filter(|&msi| self.dword(msi) & MSI_ENABLE != 0)?;
        Some(match self.dword(msi) & MSI_64_BIT {
            0 => (self.dword(msi + 4).into(), self.dword(msi + 8)),
            _ => (
                LittleEndian::read_u64(&self.bytes[msi + 4..]),
                self.dword(msi + 12),
            ),
        })
    }

    pub(crate) fn show_interrupt(&mut self, pending: bool) {
        self.bytes[STATUS] &= !INTERRUPT_PENDING;
        if pending {
            self.bytes[STATUS] |= INTERRUPT_PENDING;
        }
    }
}
