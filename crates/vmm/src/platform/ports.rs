//! Which device answers at each I/O port.

use super::firmware::{BIOS_KEY_PORT, BIOS_KEY_WAIT_PORT, BIOS_TEXT_PORT};
use super::inventory::Inventory;
use super::serial::SERIAL_PORTS;
use super::{pit, power};

const DEBUG_PORT: u16 = 0xE9;
const BIOS_LOG_PORT: u16 = 0x402;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Device {
    /// With its number, from 0.
    Serial(usize),
    /// Where a serial port would be, if the run had asked for it.
    AbsentSerial(usize),
    Keyboard,
    Pit,
    Rtc,
    Power,
    Vga,
    Vbe,
    FwCfg,
    Debug,
    BiosLog,
    BiosText,
    BiosKey,
    Exit,
}

/// It never changes, so a vCPU reads it without a lock.
#[derive(Clone)]
pub(crate) struct PortMap {
    /// The numbers of the serial ports that are there.
    serial: Vec<usize>,
    second_exit: Option<u16>,
}

impl PortMap {
    pub(crate) fn new(inventory: &Inventory, second_exit: Option<u16>) -> PortMap {
        PortMap {
            serial: inventory
                .serial_ports()
                .map(|(number, ..)| number)
                .collect(),
            second_exit,
        }
    }

    /// Who answers an access of `width` bytes. `None` leaves it to the PCI bus.
    pub(crate) fn at(&self, port: u16, width: usize) -> Option<Device> {
        Some(match port {
            _ if Some(port) == self.second_exit => Device::Exit,
            0x60 | 0x64 => Device::Keyboard,
            pit::FIRST_COUNTER..=pit::CONTROL | pit::SPEAKER => Device::Pit,
            0x70 | 0x71 => Device::Rtc,
            power::RESET_CONTROL if width == 1 => Device::Power,
            power::FAST_RESET | power::EVENTS..power::END => Device::Power,
            power::OLD_CONTROL | power::OLD_CONTROL_HIGH => Device::Power,
            0x3C0..0x3E0 => Device::Vga,
            0x1CE | 0x1CF => Device::Vbe,
            0x510 | 0x511 => Device::FwCfg,
            DEBUG_PORT => Device::Debug,
            BIOS_LOG_PORT => Device::BiosLog,
            BIOS_TEXT_PORT => Device::BiosText,
            BIOS_KEY_PORT | BIOS_KEY_WAIT_PORT => Device::BiosKey,
            0xF4..0xF8 => Device::Exit,
            _ => {
                let number = SERIAL_PORTS
                    .iter()
                    .position(|(first, _)| port & !7 == *first)?;
                match self.serial.contains(&number) {
                    true => Device::Serial(number),
                    false => Device::AbsentSerial(number),
                }
            }
        })
    }

    /// What a guest that keeps reading this port is likely to wait for.
    pub(crate) fn describe(&self, port: u16) -> Option<String> {
        if (0xCFC..=0xCFF).contains(&port) {
            return Some("PCI configuration space".into());
        }
        Some(match self.at(port, 1)? {
            Device::Serial(number) => format!("COM{} for input", number + 1),
            Device::AbsentSerial(number) => format!("the absent COM{}", number + 1),
            Device::Keyboard => "the keyboard controller".into(),
            Device::BiosKey => "the BIOS for a key".into(),
            Device::Rtc => "the real-time clock".into(),
            Device::Power => "the ACPI timer or control registers".into(),
            Device::Vga | Device::Vbe => "the VGA card".into(),
            _ => return None,
        })
    }
}
