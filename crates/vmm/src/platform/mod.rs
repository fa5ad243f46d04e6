//! The small PC around the disks. These devices know nothing of KVM or threads: time comes in as
//! an argument, and interrupts are collected afterwards.

mod calendar;
mod cmos;
mod firmware;
mod fw_cfg;
mod hpet;
mod input;
mod inventory;
mod keyboard;
mod keymap;
mod picture;
mod pit;
mod ports;
pub(crate) mod power;
mod rtc;
mod serial;
mod text_screen;
mod transcript;
mod typing;
mod vbe;
mod vga;

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, SystemTime};

use byteorder::{ByteOrder, LittleEndian};
use headcrash_devices::Ending;

pub(crate) use firmware::{BIOS_KEY_PORT, BIOS_TEXT_PORT};
pub(crate) use fw_cfg::FwCfg;
pub(crate) use hpet::{HPET, HPET_ID};
pub(crate) use input::Attention;
pub(crate) use inventory::Inventory;
pub use keymap::named_keys;
pub use picture::Picture;
pub(crate) use ports::{Device, PortMap};
pub(crate) use rtc::CENTURY;
pub(crate) use text_screen::{COLUMNS, ROWS, TextScreen, text_colour};
pub(crate) use transcript::{Look, Transcript};
pub(crate) use vbe::Mode;
pub(crate) use vga::CRTC_INDEX;

use crate::layout::irq;
use crate::{Config, Source};
use firmware::{BIOS_KEY_WAIT_PORT, Firmware};
use serial::{SERIAL_PORTS, Serial};
use typing::Typing;

/// What a debug port reads as, to show that it is there.
const DEBUG_PORT_PRESENT: u8 = 0xE9;

/// What writes have shown.
#[derive(Default)]
pub(crate) struct Shown {
    pub(crate) text: Vec<(Source, u8)>,
    /// The guest has moved the cursor, so it has finished drawing something.
    pub(crate) cursor_moved: bool,
}

/// Which of the optional parts are there.
#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    shows_bios_log: bool,
    has_port_e9: bool,
    types_on_keyboard: bool,
    second_exit: Option<u16>,
    date_ahead: Duration,
}

impl From<&Config> for Options {
    fn from(config: &Config) -> Options {
        Options {
            shows_bios_log: config.debug_console,
            has_port_e9: config.debug_console || config.port_e9,
            types_on_keyboard: config.keyboard,
            second_exit: config.exit_port,
            date_ahead: config.date_ahead,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Platform {
    pub(crate) ports: PortMap,
    pub(crate) vga: vga::Vga,
    pub(crate) hpet: hpet::Hpet,
    pub(crate) typing: Typing,
    serial: [Serial; SERIAL_PORTS.len()],
    /// How many bytes the guest has sent to each serial port that is not there.
    unheard: [u64; SERIAL_PORTS.len()],
    keyboard: keyboard::Controller,
    pit: pit::Pit,
    rtc: rtc::Rtc,
    power: power::Power,
    /// Only with a BIOS.
    firmware: Option<Firmware>,
    options: Options,
}

impl Platform {
    pub(crate) fn new(inventory: &Inventory, fw_cfg: Option<FwCfg>, options: Options) -> Self {
        let date = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Platform {
            ports: PortMap::new(inventory, options.second_exit),
            vga: vga::Vga::new(),
            unheard: Default::default(),
            hpet: hpet::Hpet::new(),
            typing: Typing::new(inventory, options.types_on_keyboard),
            serial: std::array::from_fn(|_| Serial::new()),
            keyboard: keyboard::Controller::new(),
            pit: pit::Pit::new(),
            rtc: rtc::Rtc::new(inventory.cmos(), date + options.date_ahead),
            power: power::Power::default(),
            firmware: fw_cfg.map(Firmware::new),
            options,
        }
    }

    /// Whether a BIOS is still finding the machine's devices.
    pub(crate) fn is_in_self_test(&self) -> bool {
        (self.firmware.as_ref()).is_some_and(|firmware| !firmware.is_booting)
    }

    /// One access. As on ISA, a wide one reaches byte registers at successive ports.
    pub(crate) fn read(&mut self, device: Device, port: u16, data: &mut [u8], now: Duration) {
        let word = match (device, &mut self.firmware) {
            (Device::Vbe, _) => self.vga.vbe.read(port),
            (Device::BiosKey, Some(firmware)) => {
                firmware.key(port == BIOS_KEY_WAIT_PORT, &mut self.typing.inbox)
            }
            _ => {
                for (port, byte) in (port..=u16::MAX).zip(data) {
                    *byte = self.read_byte(port, now).unwrap_or(0xFF);
                }
                return;
            }
        };
        data.copy_from_slice(&u32::from(word).to_le_bytes()[..data.len()]);
    }

    /// One access.
    pub(crate) fn write(
        &mut self,
        device: Device,
        port: u16,
        data: &[u8],
        now: Duration,
        shown: &mut Shown,
    ) -> ControlFlow<Ending> {
        let value = LittleEndian::read_uint(data, data.len());
        match (device, &mut self.firmware) {
            (Device::Exit, _) => return Break(Ending::Exit(value as u32)),
            (Device::Vbe, _) => self.vga.vbe.write(port, value as u16),
            (Device::FwCfg, Some(firmware)) if port == 0x510 => {
                firmware.fw_cfg.select(value as u16)
            }
            // A guest that prints both ways would otherwise show each character twice.
            (Device::BiosText, Some(firmware)) if !self.serial[0].has_sent => {
                let character = firmware.text((value >> 8) as u8, value as u8);
                shown
                    .text
                    .extend(character.map(|byte| (Source::Bios, byte)));
            }
            _ => {
                for (port, &byte) in (port..).zip(data) {
                    self.write_byte(port, byte, now, shown)?;
                }
            }
        }
        Continue(())
    }

    /// Lets the timers catch up. Call it at the [`deadline`](Self::deadline).
    pub(crate) fn advance(&mut self, now: Duration) {
        self.pit.advance(now);
        self.rtc.advance(now);
        self.hpet.advance(now);
    }

    /// It leaves out the PIT unless `heeds_pit`.
    pub(crate) fn deadline(&self, heeds_pit: bool) -> Option<Duration> {
        let heeds_pit = heeds_pit && !self.hpet.replaces_legacy_timers();
        let pit = self.pit.deadline().filter(|_| heeds_pit);
        [pit, self.rtc.deadline(), self.hpet.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    /// A bit for each line that has had an edge since the last call.
    pub(crate) fn take_edges(&mut self) -> u32 {
        let legacy = u32::from(self.pit.take_interrupt()) << irq::TIMER
            | u32::from(self.rtc.take_interrupt()) << irq::RTC;
        let mut edges = self.hpet.take_edges();
        if !self.hpet.replaces_legacy_timers() {
            edges |= legacy;
        }
        for (serial, (_, line)) in self.serial.iter_mut().zip(SERIAL_PORTS) {
            edges |= u32::from(serial.take_interrupt()) << line;
        }
        edges | self.keyboard.take_interrupt().map_or(0, |line| 1 << line)
    }

    fn read_byte(&mut self, port: u16, now: Duration) -> Option<u8> {
        match self.ports.at(port, 1)? {
            Device::Serial(number) => {
                let inbox = self.typing.for_serial(number, &mut self.serial);
                Some(self.serial[number].read(port as u8 & 7, inbox, now))
            }
            Device::Keyboard if port == 0x60 => {
                Some(self.keyboard.read_data(self.typing.for_keyboard(), now))
            }
            Device::Keyboard => Some(self.keyboard.status(self.typing.for_keyboard().as_deref())),
            Device::Pit => self.pit.read(port, now),
            Device::Rtc => (port == 0x71).then(|| self.rtc.read(now)),
            Device::Power => Some(self.power.read(port, now)),
            Device::Vga => self.vga.read(port),
            Device::FwCfg => self
                .firmware
                .as_mut()
                .map(|firmware| firmware.fw_cfg.read()),
            Device::Debug => self.options.has_port_e9.then_some(DEBUG_PORT_PRESENT),
            Device::BiosLog => (self.options.shows_bios_log || self.firmware.is_some())
                .then_some(DEBUG_PORT_PRESENT),
            Device::AbsentSerial(_)
            | Device::Vbe
            | Device::BiosText
            | Device::BiosKey
            | Device::Exit => None,
        }
    }

    fn write_byte(
        &mut self,
        port: u16,
        byte: u8,
        now: Duration,
        shown: &mut Shown,
    ) -> ControlFlow<Ending> {
        match self.ports.at(port, 1) {
            Some(Device::Serial(number)) => {
                if let Some(sent) = self.serial[number].write(port as u8 & 7, byte, now) {
                    shown.text.push((Source::Serial(number), sent));
                    self.typing.note_output(number);
                }
            }
            Some(Device::AbsentSerial(number)) if port & 7 == 0 => self.unheard[number] += 1,
            Some(Device::Keyboard) if port == 0x60 => self.keyboard.write_data(byte, now)?,
            Some(Device::Keyboard) => self.keyboard.command(byte, now)?,
            Some(Device::Pit) => self.pit.write(port, byte, now),
            Some(Device::Rtc) if port == 0x70 => self.rtc.select(byte),
            Some(Device::Rtc) => self.rtc.write(byte, now),
            Some(Device::Power) => self.power.write(port, byte)?,
            Some(Device::Vga) => {
                self.vga.write(port, byte);
                shown.cursor_moved |= port == CRTC_INDEX + 1 && self.vga.selects_cursor();
            }
            Some(Device::Debug) if self.options.has_port_e9 => {
                shown.text.push((Source::Debug, byte))
            }
            Some(Device::BiosLog) => {
                let is_shown = self.options.shows_bios_log;
                shown
                    .text
                    .extend(is_shown.then_some((Source::BiosLog, byte)));
                if let Some(firmware) = &mut self.firmware {
                    firmware.log(byte, is_shown)?;
                }
            }
            _ => {}
        }
        Continue(())
    }

    /// A note for each absent serial port that the guest printed on.
    pub(crate) fn unheard_ports(&self) -> Vec<String> {
        /// Looking for a port takes a few writes.
        const PROBE: u64 = 8;
        let printed = (1..).zip(self.unheard).filter(|(_, bytes)| *bytes > PROBE);
        let note = |(number, bytes)| {
            format!(
                "the guest sent {bytes} bytes to COM{number}; to see them, add `--com{number} console`"
            )
        };
        printed.map(note).collect()
    }

    /// Whether some input waits for an interrupt, so that [`attend`](Self::attend) has work.
    pub(crate) fn has_input_to_announce(&mut self) -> bool {
        let has_text = !self.typing.inbox.is_empty();
        match self.typing.for_keyboard() {
            Some(_) => has_text || self.keyboard.is_mid_stroke(),
            None => has_text && self.serial.iter_mut().any(Serial::interrupts_on_input),
        }
    }

    /// Interrupts for waiting input, if the guest is ready for it.
    pub(crate) fn attend(&mut self, cpu: Attention, now: Duration) {
        let is_open = |line: u8| cpu.open_lines & 1 << line != 0;
        if let Some(inbox) = self
            .typing
            .for_keyboard()
            .filter(|_| is_open(irq::KEYBOARD))
        {
            self.keyboard.attend(inbox, cpu, now);
        }
        for (number, (_, line)) in SERIAL_PORTS.into_iter().enumerate() {
            let inbox = self.typing.for_serial(number, &mut self.serial);
            if is_open(line) && inbox.is_some_and(|inbox| !inbox.is_empty()) {
                self.serial[number].attend(cpu, now);
            }
        }
    }
}

#[cfg(test)]
mod tests;
