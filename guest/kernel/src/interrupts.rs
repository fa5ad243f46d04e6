//! Ring 3's half of interrupt handling: the 8259s for lines, the local APIC for messages.
//!
//! Interrupt `n` has vector `32 + n`. The first 16 are the lines.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicU32, Ordering};

use headcrash_rt::{InterruptHandler, Irq, MsiMessage};

use crate::pc::mmio_write;
use crate::port;

const FIRST_VECTOR: u8 = 32;
const LINES: u8 = 16;
const SPURIOUS: u8 = 31;

const PIC_COMMAND: [u16; 2] = [0x20, 0xA0];
const PIC_MASK: [u16; 2] = [0x21, 0xA1];
const PIC_LEVEL_TRIGGERED: [u16; 2] = [0x4D0, 0x4D1];
const PIC_SPECIFIC_EOI: u8 = 0x60;
const CASCADE: u8 = 2;

const APIC: u32 = 0xFEE0_0000;
const APIC_EOI: u64 = APIC as u64 + 0xB0;
const APIC_SPURIOUS: u64 = APIC as u64 + 0xF0;
const APIC_LINT0: u64 = APIC as u64 + 0x350;
const APIC_ENABLE: u32 = 0x100;
const APIC_EXTERNAL: u32 = 0x700;

/// A bit for each interrupt that has arrived and is not yet handled. Ring 0 sets them.
pub(crate) static PENDING: AtomicU32 = AtomicU32::new(0);

pub(crate) struct Interrupts {
    handlers: Vec<(u8, InterruptHandler)>,
    masks: [u8; 2],
    next_message: u8,
}

impl Interrupts {
    pub(crate) fn new() -> Self {
        mmio_write(
            APIC_SPURIOUS,
            APIC_ENABLE | u32::from(FIRST_VECTOR + SPURIOUS),
        );
        mmio_write(APIC_LINT0, APIC_EXTERNAL);
        Self {
            handlers: Vec::new(),
            masks: [!(1 << CASCADE), !0],
            next_message: LINES,
        }
    }

    pub(crate) fn attach(&mut self, irq: Irq, handler: InterruptHandler) {
        let (Irq::Edge(line) | Irq::Level(line)) = irq;
        let (pic, bit) = (usize::from(line / 8), 1 << (line % 8));
        if let Irq::Level(_) = irq {
            let register = PIC_LEVEL_TRIGGERED[pic];
            port::out8(register, port::in8(register) | bit);
        }
        self.handlers.push((line, handler));
        self.masks[pic] &= !bit;
        port::out8(PIC_MASK[pic], self.masks[pic]);
    }

    pub(crate) fn attach_msi(&mut self, handler: InterruptHandler) -> Option<MsiMessage> {
        let interrupt = Some(self.next_message).filter(|&next| next < SPURIOUS)?;
        self.next_message += 1;
        self.handlers.push((interrupt, handler));
        Some(MsiMessage {
            address: APIC,
            data: (FIRST_VECTOR + interrupt).into(),
        })
    }

    /// Runs the handlers of the pending interrupts. Only then is each acknowledged, so that a
    /// level-triggered line has fallen.
    pub(crate) fn dispatch(&self) {
        let mut pending = PENDING.swap(0, Ordering::AcqRel);
        while pending != 0 {
            let interrupt = pending.trailing_zeros() as u8;
            pending &= pending - 1;
            for (_, handler) in self
                .handlers
                .iter()
                .filter(|(number, _)| *number == interrupt)
            {
                handler();
            }
            acknowledge(interrupt);
        }
    }
}

fn acknowledge(interrupt: u8) {
    match interrupt {
        0..8 => port::out8(PIC_COMMAND[0], PIC_SPECIFIC_EOI | interrupt),
        8..LINES => {
            port::out8(PIC_COMMAND[1], PIC_SPECIFIC_EOI | (interrupt - 8));
            acknowledge(CASCADE);
        }
        SPURIOUS => {}
        _ => mmio_write(APIC_EOI, 0),
    }
}
