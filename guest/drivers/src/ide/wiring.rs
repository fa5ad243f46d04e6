//! Where a channel is (PCI IDE Controller Specification 1.0, 2).

use headcrash_ata::ide::CHANNELS;
use headcrash_rt::Irq;

use crate::pci;

/// A channel's ports and interrupt.
#[derive(Clone, Copy)]
pub struct Wiring {
    /// The first port of the command block, such as 1F0h.
    pub command: u16,
    /// The port of Device Control and Alternate Status, such as 3F6h.
    pub control: u16,
    /// `None` if firmware has routed no line to it.
    pub irq: Option<Irq>,
}

impl Wiring {
    /// Of channel 0 or 1. `None` if it is in native mode, and firmware has given it no ports.
    pub fn of(function: &pci::Function<'_>, channel: u8) -> Option<Self> {
        let is_native = function.interface & 1 << (2 * channel) != 0;
        if !is_native {
            let legacy = CHANNELS[usize::from(channel)];
            return Some(Self {
                command: legacy.command,
                control: legacy.control,
                irq: Some(Irq::Edge(legacy.irq)),
            });
        }
        Some(Self {
            command: function.port_bar(2 * channel)?,
            // That BAR has four ports, and only the third is a register.
            control: function.port_bar(2 * channel + 1)? + 2,
            irq: function.interrupt_line().map(Irq::Level),
        })
    }
}
