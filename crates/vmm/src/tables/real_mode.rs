//! What a directly booted kernel finds of a BIOS: its data area, and services that refuse.
//!
//! Some kernels drop to real mode to ask the BIOS first, and use their boot information if it fails.

use byteorder::{ByteOrder, LittleEndian};

use crate::layout::{EBDA, TABLES};
use crate::platform::{COLUMNS, CRTC_INDEX, Inventory, ROWS};

/// Where [`handlers`] goes in [`TABLES`].
pub(super) const HANDLERS: usize = 0x28;

/// An FPU, a colour screen and one serial port.
const EQUIPMENT: u16 = 0x0222;
const CONVENTIONAL_KIB: u16 = (EBDA >> 10) as u16;

const IRET: u8 = 0xCF;
const MOV_AX: u8 = 0xB8;
/// `push bp; mov bp, sp; or byte [bp + 6], 1; pop bp; mov ah, 86h`: carry set, "not supported".
const REFUSE: [u8; 10] = [0x55, 0x89, 0xE5, 0x80, 0x4E, 0x06, 0x01, 0x5D, 0xB4, 0x86];
/// The length of a handler that only returns a value.
const ANSWER_BYTES: usize = 4;

/// The code for INT 11h, for INT 12h, and for the other services. Its last `iret` serves the rest.
pub(super) fn handlers() -> Vec<u8> {
    let answer = |value: u16| [&[MOV_AX][..], &value.to_le_bytes(), &[IRET]].concat();
    let refusal = [&REFUSE[..], &[IRET]].concat();
    [answer(EQUIPMENT), answer(CONVENTIONAL_KIB), refusal].concat()
}

fn handler_offset(vector: u8) -> usize {
    match vector {
        0x11 => 0,
        0x12 => ANSWER_BYTES,
        0x10..=0x1A => 2 * ANSWER_BYTES,
        _ => 2 * ANSWER_BYTES + REFUSE.len(),
    }
}

/// Memory from address 0: the interrupt vectors, and the fields of the data area that kernels read.
pub(crate) fn low_memory(inventory: &Inventory) -> [u8; 0x500] {
    let mut bytes = [0; 0x500];
    // Exceptions, IRQs and services. The other vectors are unused or point to tables.
    for vector in (0..=0x1C).chain(0x70..=0x77) {
        let far_pointer = TABLES.start << 12 | (HANDLERS + handler_offset(vector)) as u64;
        LittleEndian::write_u32(&mut bytes[usize::from(vector) * 4..], far_pointer as u32);
    }
    for (slot, (_, port, _)) in inventory.serial_ports().enumerate() {
        LittleEndian::write_u16(&mut bytes[0x400 + slot * 2..], port);
    }
    for (address, value) in [
        (0x40E, (EBDA >> 4) as u16),
        (0x410, EQUIPMENT),
        (0x413, CONVENTIONAL_KIB),
        (0x449, 3), // the video mode
        (0x44A, COLUMNS.into()),
        (0x463, CRTC_INDEX),
        (0x484, u16::from(ROWS) - 1),
    ] {
        LittleEndian::write_u16(&mut bytes[address..], value);
    }
    bytes
}
