//! A colour VGA card with no monitor. Its registers read back, and its text can be printed.

use std::mem;

use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use crate::layout::{FRAME_BUFFER, VGA_TEXT};

pub(crate) const COLUMNS: u8 = 80;
pub(crate) const ROWS: u8 = 25;

const ATTRIBUTE_WRITE: u16 = 0x3C0;
const ATTRIBUTE_READ: u16 = 0x3C1;
const MISC_WRITE: u16 = 0x3C2;
const SEQUENCER_INDEX: u16 = 0x3C4;
const MISC_READ: u16 = 0x3CC;
const GRAPHICS_INDEX: u16 = 0x3CE;
pub(crate) const CRTC_INDEX: u16 = 0x3D4;
const INPUT_STATUS: u16 = 0x3DA;

const START_ADDRESS: usize = 0x0C;
const GRAPHICS_MISC: usize = 0x06;
const TEXT_MEMORY_SIZE: u64 = 32 << 10;

/// The CRT controller's registers in 80x25 text mode.
const TEXT_MODE_CRTC: [u8; 25] = [
    0x5F, 0x4F, 0x50, 0x82, 0x55, 0x81, 0xBF, 0x1F, 0x00, 0x4F, 0x0D, 0x0E, 0x00, 0x00, 0x00, 0x00,
    0x9C, 0x8E, 0x8F, 0x28, 0x1F, 0x96, 0xB9, 0xA3, 0xFF,
];

/// Code page 437, outside ASCII.
const BELOW_SPACE: &str = " ☺☻♥♦♣♠•◘○◙♂♀♪♫☼►◄↕‼¶§▬↨↑↓→←∟↔▲▼";
const FROM_DELETE: &str = "⌂ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐\
                           └┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■ ";

/// Registers behind an index port, whose data port is the next.
#[derive(Default)]
struct Indexed {
    index: u8,
    registers: [u8; 32],
}

impl Indexed {
    fn selected(&mut self) -> &mut u8 {
        &mut self.registers[usize::from(self.index % 32)]
    }
}

#[derive(Default)]
pub(crate) struct Vga {
    crtc: Indexed,
    sequencer: Indexed,
    graphics: Indexed,
    attributes: Indexed,
    /// The attribute port takes an index and a value in turn.
    attribute_value_next: bool,
    misc: u8,
    in_retrace: bool,
    pub(super) vbe: Vbe,
}

impl Vga {
    pub(super) fn new() -> Vga {
        const COLOUR_TEXT: u8 = 0x67;
        let mut vga = Vga {
            misc: COLOUR_TEXT,
            ..Vga::default()
        };
        vga.crtc.registers[..TEXT_MODE_CRTC.len()].copy_from_slice(&TEXT_MODE_CRTC);
        vga
    }

    pub(super) fn read(&mut self, port: u16) -> Option<u8> {
        const RETRACE: u8 = 0x09;
        match port {
            ATTRIBUTE_WRITE => Some(self.attributes.index),
            ATTRIBUTE_READ => Some(*self.attributes.selected()),
            MISC_READ => Some(self.misc),
            INPUT_STATUS => {
                // It alternates, so that a wait for either state ends.
                self.attribute_value_next = false;
                self.in_retrace = !self.in_retrace;
                Some(if self.in_retrace { RETRACE } else { 0 })
            }
            _ => self.indexed(port).copied(),
        }
    }

    pub(super) fn write(&mut self, port: u16, byte: u8) {
        let register = match port {
            ATTRIBUTE_WRITE if mem::take(&mut self.attribute_value_next) => {
                Some(self.attributes.selected())
            }
            ATTRIBUTE_WRITE => {
                self.attribute_value_next = true;
                Some(&mut self.attributes.index)
            }
            MISC_WRITE => Some(&mut self.misc),
            _ => self.indexed(port),
        };
        if let Some(register) = register {
            *register = byte;
        }
    }

    fn indexed(&mut self, port: u16) -> Option<&mut u8> {
        let set = match port & !1 {
            CRTC_INDEX => &mut self.crtc,
            SEQUENCER_INDEX => &mut self.sequencer,
            GRAPHICS_INDEX => &mut self.graphics,
            _ => return None,
        };
        Some(if port & 1 == 0 {
            &mut set.index
        } else {
            set.selected()
        })
    }

    /// The text on the screen, without trailing blanks. A graphics mode has none.
    pub(crate) fn screen(&self, memory: &GuestMemoryMmap) -> String {
        if self.graphics.registers[GRAPHICS_MISC] & 1 != 0 || self.vbe.is_on() {
            return String::new();
        }
        let start = &self.crtc.registers[START_ADDRESS..];
        let start = u64::from(u16::from_be_bytes([start[0], start[1]]));
        let mut text = String::new();
        for row in 0..u64::from(ROWS) {
            let line: String = (0..u64::from(COLUMNS))
                .map(|column| (start + row * u64::from(COLUMNS) + column) * 2 % TEXT_MEMORY_SIZE)
                .map(|offset| {
                    glyph(
                        memory
                            .read_obj(GuestAddress(VGA_TEXT + offset))
                            .unwrap_or(0),
                    )
                })
                .collect();
            text += line.trim_end();
            text.push('\n');
        }
        text.trim_matches('\n').into()
    }
}

fn glyph(byte: u8) -> char {
    let glyph = match byte {
        ..b' ' => BELOW_SPACE.chars().nth(byte.into()),
        b' '..0x7F => Some(byte.into()),
        0x7F.. => FROM_DELETE.chars().nth((byte - 0x7F).into()),
    };
    glyph.unwrap_or(' ')
}

/// Bochs's display interface, through which the video ROM sets VESA modes. Some boot loaders
/// refuse to go on without one.
#[derive(Default)]
pub(super) struct Vbe {
    index: u16,
    registers: [u16; 10],
}

impl Vbe {
    const INDEX_PORT: u16 = 0x1CE;

    const WIDTH: usize = 1;
    const HEIGHT: usize = 2;
    const DEPTH: usize = 3;
    const ENABLE: usize = 4;
    const VIRTUAL_WIDTH: usize = 6;
    const MEMORY_BLOCKS: usize = 10;

    const ON: u16 = 1;
    const SHOW_LIMITS: u16 = 2;

    fn is_on(&self) -> bool {
        self.registers[Self::ENABLE] & Self::ON != 0
    }

    pub(super) fn read(&self, port: u16) -> u16 {
        let shows_limits = self.registers[Self::ENABLE] & Self::SHOW_LIMITS != 0;
        match usize::from(self.index) {
            _ if port == Self::INDEX_PORT => self.index,
            Self::WIDTH if shows_limits => 2560,
            Self::HEIGHT if shows_limits => 1600,
            Self::DEPTH if shows_limits => 32,
            Self::MEMORY_BLOCKS => ((FRAME_BUFFER.end - FRAME_BUFFER.start) >> 16) as u16,
            index => self.registers.get(index).copied().unwrap_or(0),
        }
    }

    pub(super) fn write(&mut self, port: u16, value: u16) {
        let index = usize::from(self.index);
        if port == Self::INDEX_PORT {
            self.index = value;
        } else if let Some(register) = self.registers.get_mut(index) {
            *register = value;
            if index == Self::ENABLE && self.is_on() {
                self.registers[Self::VIRTUAL_WIDTH] = self.registers[Self::WIDTH];
            }
        }
    }
}
