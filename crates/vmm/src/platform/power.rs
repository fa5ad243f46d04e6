//! ACPI's fixed registers, where QEMU's firmware puts them, and the chipset's two reset ports.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::Duration;

use headcrash_devices::Ending;

/// PM1 status, then PM1 enable.
pub(crate) const EVENTS: u16 = 0x600;
const ENABLE: u16 = EVENTS + 2;
const ENABLE_HIGH: u16 = ENABLE + 1;
pub(crate) const CONTROL: u16 = EVENTS + 4;
const CONTROL_HIGH: u16 = CONTROL + 1;
pub(crate) const TIMER: u16 = EVENTS + 8;
pub(super) const END: u16 = TIMER + 4;

/// Where Bochs and older QEMU have PM1 control, and teaching kernels still look for it.
pub(super) const OLD_CONTROL: u16 = 0xB004;
pub(super) const OLD_CONTROL_HIGH: u16 = OLD_CONTROL + 1;

/// Where a kernel asks firmware for ACPI mode. It is always on, so nothing answers there.
pub(crate) const SMI_COMMAND: u16 = 0xB2;

pub(super) const FAST_RESET: u16 = 0x92;
pub(crate) const RESET_CONTROL: u16 = 0xCF9;
pub(crate) const RESET_NOW: u8 = 0x04;

const IN_ACPI_MODE: u8 = 0x01;
const A20_ON: u8 = 0x02;
/// SLP_EN and SLP_TYP, in the control register's high byte.
const SLEEP: u8 = 0x3C;
const SOFT_OFF: u8 = 0x20;
const TIMER_HZ: u128 = 3_579_545;

#[derive(Clone, Default)]
pub(super) struct Power {
    /// Reads back, though no event ever happens.
    enable: [u8; 2],
}

impl Power {
    pub(super) fn read(&self, port: u16, now: Duration) -> u8 {
        match port {
            ENABLE | ENABLE_HIGH => self.enable[usize::from(port - ENABLE)],
            CONTROL | OLD_CONTROL => IN_ACPI_MODE,
            TIMER..END => {
                let ticks = (now.as_nanos() * TIMER_HZ / 1_000_000_000) & 0xFF_FFFF;
                ticks.to_le_bytes()[usize::from(port - TIMER)]
            }
            FAST_RESET => A20_ON,
            _ => 0,
        }
    }

    pub(super) fn write(&mut self, port: u16, byte: u8) -> ControlFlow<Ending> {
        match port {
            ENABLE | ENABLE_HIGH => self.enable[usize::from(port - ENABLE)] = byte,
            CONTROL_HIGH | OLD_CONTROL_HIGH if byte & SLEEP == SOFT_OFF => {
                return Break(Ending::PowerOff);
            }
            FAST_RESET if byte & 1 != 0 => return Break(Ending::Reboot),
            RESET_CONTROL if byte & RESET_NOW != 0 => return Break(Ending::Reboot),
            _ => {}
        }
        Continue(())
    }
}
