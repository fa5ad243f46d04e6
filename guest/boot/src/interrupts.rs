//! Ring 3's half of interrupt handling: the 8259s for lines, the local APIC for messages.
//!
//! Interrupt `n` has vector `32 + n`. The first 16 are the lines. Devices interrupt CPU 0, and
//! the others get only wake-ups.

use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use headcrash_rt::{InterruptHandler, Irq, MsiMessage};

use crate::pc::{mmio_read, mmio_write};
use crate::{cpus, port};

const FIRST_VECTOR: u8 = 32;
const LINES: u8 = 16;
const WAKE_UP: u8 = 30;
const SPURIOUS: u8 = 31;

const PIC_COMMAND: [u16; 2] = [0x20, 0xA0];
const PIC_MASK: [u16; 2] = [0x21, 0xA1];
const PIC_LEVEL_TRIGGERED: [u16; 2] = [0x4D0, 0x4D1];
const PIC_SPECIFIC_EOI: u8 = 0x60;
const CASCADE: u8 = 2;

const APIC: u32 = 0xFEE0_0000;
const APIC_ID: u64 = APIC as u64 + 0x20;
const APIC_EOI: u64 = APIC as u64 + 0xB0;
const APIC_SPURIOUS: u64 = APIC as u64 + 0xF0;
const APIC_COMMAND: u64 = APIC as u64 + 0x300;
const APIC_DESTINATION: u64 = APIC as u64 + 0x310;
const APIC_LINT0: u64 = APIC as u64 + 0x350;
const APIC_ENABLE: u32 = 0x100;
const APIC_EXTERNAL: u32 = 0x700;

pub(crate) struct Interrupts {
    handlers: Vec<(u8, InterruptHandler)>,
    masks: [u8; 2],
    next_message: u8,
}

impl Interrupts {
    pub(crate) fn new() -> Self {
        enable_apic();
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
        let interrupt = Some(self.next_message).filter(|&next| next < WAKE_UP)?;
        self.next_message += 1;
        self.handlers.push((interrupt, handler));
        Some(MsiMessage {
            address: APIC | cpus::local_of(0).apic_id.load(Ordering::Relaxed) << 12,
            data: (FIRST_VECTOR + interrupt).into(),
        })
    }

    pub(crate) fn run_handlers(&self, interrupt: u8) {
        let attached = self.handlers.iter().filter(|(it, _)| *it == interrupt);
        attached.for_each(|(_, handler)| handler());
    }
}

/// Handles this CPU's pending interrupts. Only then is each acknowledged, so that a level-triggered
/// line has fallen. Returns a bit for each.
pub(crate) fn dispatch(run_handlers: impl Fn(u8)) -> u32 {
    let marks = &cpus::local().pending;
    if marks.load(Ordering::Relaxed) == 0 {
        return 0;
    }
    let arrived = marks.swap(0, Ordering::AcqRel);
    let mut pending = arrived;
    while pending != 0 {
        let interrupt = pending.trailing_zeros() as u8;
        pending &= pending - 1;
        if interrupt < WAKE_UP {
            run_handlers(interrupt);
        }
        acknowledge(interrupt);
    }
    arrived
}

/// The calling CPU's.
pub(crate) fn enable_apic() {
    mmio_write(
        APIC_SPURIOUS,
        APIC_ENABLE | u32::from(FIRST_VECTOR + SPURIOUS),
    );
}

pub(crate) fn own_apic_id() -> u8 {
    (mmio_read(APIC_ID) >> 24) as u8
}

/// Ends a CPU's halt, or keeps it from its next.
pub(crate) fn wake_cpu(cpu: usize) {
    if cpu != cpus::current() {
        let apic_id = cpus::local_of(cpu).apic_id.load(Ordering::Relaxed);
        send(apic_id as u8, (FIRST_VECTOR + WAKE_UP).into());
    }
}

/// Resets a CPU, and starts it in real mode at that page. A virtual one needs no pause in between.
pub(crate) fn start_cpu(apic_id: u8, page: u8) {
    const INIT: u32 = 0x4500;
    const STARTUP: u32 = 0x4600;
    send(apic_id, INIT);
    send(apic_id, STARTUP | u32::from(page));
}

fn send(apic_id: u8, command: u32) {
    mmio_write(APIC_DESTINATION, u32::from(apic_id) << 24);
    mmio_write(APIC_COMMAND, command);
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
