//! A colour VGA card with no monitor. Its registers read back, and say what it would show.

use std::mem;

use byteorder::{BigEndian, ByteOrder};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::text_screen::{TextScreen, text_colour};
use super::vbe::{Mode, Vbe};
use crate::layout::{FRAME_BUFFER, VGA_MEMORY, VGA_TEXT};

const ATTRIBUTE_WRITE: u16 = 0x3C0;
const ATTRIBUTE_READ: u16 = 0x3C1;
const MISC_WRITE: u16 = 0x3C2;
const SEQUENCER_INDEX: u16 = 0x3C4;
const PALETTE_READ_INDEX: u16 = 0x3C7;
const PALETTE_WRITE_INDEX: u16 = 0x3C8;
const PALETTE_DATA: u16 = 0x3C9;
const MISC_READ: u16 = 0x3CC;
const GRAPHICS_INDEX: u16 = 0x3CE;
pub(crate) const CRTC_INDEX: u16 = 0x3D4;
const INPUT_STATUS: u16 = 0x3DA;

const START_ADDRESS: usize = 0x0C;
const CURSOR_ADDRESS: usize = 0x0E;
const GRAPHICS_MODE: usize = 0x05;
const GRAPHICS_MISC: usize = 0x06;
const TEXT_MEMORY_SIZE: usize = 32 << 10;

/// The CRT controller's registers in 80x25 text mode.
const TEXT_MODE_CRTC: [u8; 25] = [
    0x5F, 0x4F, 0x50, 0x82, 0x55, 0x81, 0xBF, 0x1F, 0x00, 0x4F, 0x0D, 0x0E, 0x00, 0x00, 0x00, 0x00,
    0x9C, 0x8E, 0x8F, 0x28, 0x1F, 0x96, 0xB9, 0xA3, 0xFF,
];

/// Registers behind an index port, whose data port is the next.
#[derive(Clone, Default)]
struct Indexed {
    index: u8,
    registers: [u8; 32],
}

impl Indexed {
    fn selected(&mut self) -> &mut u8 {
        &mut self.registers[usize::from(self.index % 32)]
    }
}

#[derive(Clone, Default)]
pub(crate) struct Vga {
    crtc: Indexed,
    sequencer: Indexed,
    graphics: Indexed,
    attributes: Indexed,
    /// The attribute port takes an index and a value in turn.
    attribute_value_next: bool,
    misc: u8,
    in_retrace: bool,
    pub(super) palette: Palette,
    pub(crate) vbe: Vbe,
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
            PALETTE_DATA => Some(*Palette::next(
                &mut self.palette.levels,
                &mut self.palette.read_at,
            )),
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
            PALETTE_READ_INDEX => return self.palette.read_at = usize::from(byte) * 3,
            PALETTE_WRITE_INDEX => return self.palette.write_at = usize::from(byte) * 3,
            PALETTE_DATA => Some(Palette::next(
                &mut self.palette.levels,
                &mut self.palette.write_at,
            )),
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

    /// Whether the selected CRT register holds half of the cursor's position.
    pub(super) fn selects_cursor(&self) -> bool {
        usize::from(self.crtc.index & !1) == CURSOR_ADDRESS
    }

    /// The text screen, unless the card is in a graphics mode.
    pub(crate) fn text(&self, memory: &GuestMemoryMmap) -> Option<TextScreen> {
        if self.graphics.registers[GRAPHICS_MISC] & 1 != 0 || self.vbe.mode().is_some() {
            return None;
        }
        let word = |at: usize| usize::from(BigEndian::read_u16(&self.crtc.registers[at..]));
        let start = word(START_ADDRESS) * 2 % TEXT_MEMORY_SIZE;
        let mut screen = TextScreen::blank();
        // The screen wraps around at the end of the card's memory.
        let bytes = screen.cells.as_flattened_mut();
        let (first, second) = bytes.split_at_mut(bytes.len().min(TEXT_MEMORY_SIZE - start));
        for (part, offset) in [(first, start), (second, 0)] {
            let _ = memory.read(part, GuestAddress(VGA_TEXT + offset as u64));
        }
        screen.cursor = word(CURSOR_ADDRESS).wrapping_sub(word(START_ADDRESS));
        Some(screen)
    }

    /// The graphics mode and the address of its pixels, if they lie in a row: a VESA mode, or 13h.
    pub(super) fn linear_mode(&self) -> Option<(Mode, u64)> {
        const COLOURS_256: u8 = 0x40;
        let is_13h = self.graphics.registers[GRAPHICS_MODE] & COLOURS_256 != 0;
        let vesa = self
            .vbe
            .mode()
            .map(|mode| (mode, FRAME_BUFFER.start + self.vbe.first_pixel(mode)));
        vesa.or(is_13h.then_some((Mode::new(320, 200, 8), VGA_MEMORY)))
    }
}

/// The colours of the modes that have a byte for a pixel.
#[derive(Clone)]
pub(super) struct Palette {
    /// Red, green and blue, of six bits each.
    levels: Vec<u8>,
    write_at: usize,
    read_at: usize,
}

impl Default for Palette {
    /// The colours of text, and then greys.
    fn default() -> Palette {
        let colour = |index: u8| match index {
            ..16 => text_colour(index).map(|level| level >> 2),
            _ => [index >> 2; 3],
        };
        Palette {
            levels: (0..=u8::MAX).flat_map(colour).collect(),
            write_at: 0,
            read_at: 0,
        }
    }
}

impl Palette {
    pub(super) fn colour(&self, index: u8) -> [u8; 3] {
        std::array::from_fn(|part| {
            let level = self.levels[usize::from(index) * 3 + part] & 0x3F;
            level << 2 | level >> 4
        })
    }

    /// The level at a position, which then moves on.
    fn next<'a>(levels: &'a mut [u8], at: &mut usize) -> &'a mut u8 {
        let current = mem::replace(at, (*at + 1) % levels.len());
        &mut levels[current]
    }
}
