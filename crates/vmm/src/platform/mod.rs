//! The small PC around the disks. These devices know nothing of KVM or threads: time comes in as
//! an argument, and interrupts are collected afterwards.

mod bios_log;
mod calendar;
mod cmos;
mod fw_cfg;
mod keyboard;
pub(crate) mod power;
mod rtc;
mod serial;
mod vga;

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, SystemTime};

use byteorder::{ByteOrder, LittleEndian};
use headcrash_devices::Ending;

pub(crate) use cmos::Inventory;
pub(crate) use fw_cfg::FwCfg;
pub(crate) use rtc::CENTURY;
pub(crate) use vga::{COLUMNS, CRTC_INDEX, ROWS};

use crate::layout::irq;

pub(crate) const SERIAL_PORT: u16 = 0x3F8;
const DEBUG_PORT: u16 = 0xE9;
const BIOS_LOG_PORT: u16 = 0x402;
/// Where our option ROM copies the text that a guest prints through the BIOS.
pub(crate) const BIOS_SCREEN_PORT: u16 = 0x403;
/// What a debug port reads as, to show that it is there.
const DEBUG_PORT_PRESENT: u8 = 0xE9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Device {
    Serial,
    Keyboard,
    Rtc,
    Power,
    Vga,
    Vbe,
    FwCfg,
    Debug,
    BiosScreen,
    Exit,
}

impl Device {
    /// Who answers an access of `width` bytes. `None` leaves it to the PCI bus.
    pub(crate) fn at(port: u16, width: usize) -> Option<Device> {
        Some(match port {
            SERIAL_PORT..0x400 => Device::Serial,
            0x60 | 0x64 => Device::Keyboard,
            0x70 | 0x71 => Device::Rtc,
            power::RESET_CONTROL if width == 1 => Device::Power,
            power::FAST_RESET | power::EVENTS..power::END => Device::Power,
            power::OLD_CONTROL | power::OLD_CONTROL_HIGH => Device::Power,
            0x3C0..0x3E0 => Device::Vga,
            0x1CE | 0x1CF => Device::Vbe,
            0x510 | 0x511 => Device::FwCfg,
            DEBUG_PORT | BIOS_LOG_PORT => Device::Debug,
            BIOS_SCREEN_PORT => Device::BiosScreen,
            0xF4..0xF8 => Device::Exit,
            _ => return None,
        })
    }
}

pub(crate) struct Platform {
    pub(crate) serial: serial::Serial,
    pub(crate) rtc: rtc::Rtc,
    pub(crate) vga: vga::Vga,
    keyboard: keyboard::Controller,
    power: power::Power,
    /// Only with a BIOS.
    firmware: Option<(FwCfg, bios_log::BiosLog)>,
    debug_console: bool,
}

impl Platform {
    pub(crate) fn new(inventory: &Inventory, fw_cfg: Option<FwCfg>, debug_console: bool) -> Self {
        let date = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Platform {
            serial: serial::Serial::new(),
            rtc: rtc::Rtc::new(inventory.cmos(), date),
            vga: vga::Vga::new(),
            keyboard: keyboard::Controller::new(),
            power: power::Power::default(),
            firmware: fw_cfg.map(|fw_cfg| (fw_cfg, bios_log::BiosLog::default())),
            debug_console,
        }
    }

    /// One access. As on ISA, a wide one reaches byte registers at successive ports.
    pub(crate) fn read(&mut self, device: Device, port: u16, data: &mut [u8], now: Duration) {
        if device == Device::Vbe {
            let value = u32::from(self.vga.vbe.read(port));
            data.copy_from_slice(&value.to_le_bytes()[..data.len()]);
            return;
        }
        for (port, byte) in (port..).zip(data) {
            *byte = self.read_byte(port, now).unwrap_or(0xFF);
        }
    }

    /// One access. What it prints is added to `console`.
    pub(crate) fn write(
        &mut self,
        device: Device,
        port: u16,
        data: &[u8],
        now: Duration,
        console: &mut Vec<u8>,
    ) -> ControlFlow<Ending> {
        let value = LittleEndian::read_uint(data, data.len());
        match (device, &mut self.firmware) {
            (Device::Exit, _) => return Break(Ending::Exit(value as u32)),
            (Device::Vbe, _) => self.vga.vbe.write(port, value as u16),
            (Device::FwCfg, Some((fw_cfg, _))) if port == 0x510 => fw_cfg.select(value as u16),
            _ => {
                for (port, &byte) in (port..).zip(data) {
                    self.write_byte(port, byte, now, console)?;
                }
            }
        }
        Continue(())
    }

    /// The lines that have had an edge since the last call.
    pub(crate) fn take_interrupts(&mut self) -> impl Iterator<Item = u8> + use<> {
        let serial = self.serial.take_interrupt().then_some(irq::SERIAL);
        let rtc = self.rtc.take_interrupt().then_some(irq::RTC);
        [serial, rtc, self.keyboard.take_interrupt()]
            .into_iter()
            .flatten()
    }

    fn read_byte(&mut self, port: u16, now: Duration) -> Option<u8> {
        match Device::at(port, 1)? {
            Device::Serial => Some(self.serial.read((port - SERIAL_PORT) as u8)),
            Device::Keyboard if port == 0x60 => Some(self.keyboard.read_data()),
            Device::Keyboard => Some(self.keyboard.status()),
            Device::Rtc => (port == 0x71).then(|| self.rtc.read(now)),
            Device::Power => Some(self.power.read(port, now)),
            Device::Vga => self.vga.read(port),
            Device::FwCfg => self.firmware.as_mut().map(|(fw_cfg, _)| fw_cfg.read()),
            Device::Debug => {
                let is_logging = port == BIOS_LOG_PORT && self.firmware.is_some();
                (self.debug_console || is_logging).then_some(DEBUG_PORT_PRESENT)
            }
            Device::Vbe | Device::BiosScreen | Device::Exit => None,
        }
    }

    fn write_byte(
        &mut self,
        port: u16,
        byte: u8,
        now: Duration,
        console: &mut Vec<u8>,
    ) -> ControlFlow<Ending> {
        match Device::at(port, 1) {
            Some(Device::Serial) => self.serial.write((port - SERIAL_PORT) as u8, byte, console),
            Some(Device::Keyboard) if port == 0x60 => self.keyboard.write_data(byte)?,
            Some(Device::Keyboard) => self.keyboard.command(byte)?,
            Some(Device::Rtc) if port == 0x70 => self.rtc.select(byte),
            Some(Device::Rtc) => self.rtc.write(byte, now),
            Some(Device::Power) => self.power.write(port, byte)?,
            Some(Device::Vga) => self.vga.write(port, byte),
            Some(Device::Debug) => {
                console.extend(self.debug_console.then_some(byte));
                if let (BIOS_LOG_PORT, Some((_, log))) = (port, &mut self.firmware) {
                    log.write(byte)?;
                }
            }
            // A guest that prints both ways would otherwise show each character twice.
            Some(Device::BiosScreen) if self.firmware.is_some() && !self.serial.has_sent() => {
                console.push(byte);
            }
            Some(Device::Vbe | Device::FwCfg | Device::BiosScreen | Device::Exit) | None => {}
        }
        Continue(())
    }
}

#[cfg(test)]
mod tests;
