//! The screen as pixels.

use byteorder::{ByteOrder, LittleEndian};
use font8x8::{
    BASIC_FONTS, BLOCK_FONTS, BOX_FONTS, GREEK_FONTS, LATIN_FONTS, MISC_FONTS, UnicodeFonts,
};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::text_screen::{COLUMNS, ROWS, TextScreen, glyph, text_colour};
use super::vbe::Mode;
use super::vga::{Palette, Vga};
use crate::layout::FRAME_BUFFER;

const CELL_WIDTH: usize = 8;
const CELL_HEIGHT: usize = 16;

/// What a monitor would show.
#[derive(Clone, PartialEq, Eq)]
pub struct Picture {
    /// In pixels.
    pub width: u32,
    /// In pixels.
    pub height: u32,
    /// Red, green and blue for each pixel, row by row.
    pub pixels: Vec<[u8; 3]>,
}

impl std::fmt::Debug for Picture {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Picture({}x{})", self.width, self.height)
    }
}

impl Vga {
    /// `None` in a mode with planes, which this card does not keep apart.
    pub(crate) fn picture(
        &self,
        ram: &GuestMemoryMmap,
        device_memory: &GuestMemoryMmap,
    ) -> Option<Picture> {
        if let Some(screen) = self.text(ram) {
            return Some(of_text(&screen));
        }
        let (mode, address) = self.linear_mode().filter(|(mode, _)| mode.is_possible())?;
        let memory = if address >= FRAME_BUFFER.start {
            device_memory
        } else {
            ram
        };
        let mut bytes = vec![0; (mode.line_bytes() * u64::from(mode.height)) as usize];
        memory.read(&mut bytes, GuestAddress(address)).ok()?;
        Some(of_graphics(&bytes, mode, &self.palette))
    }
}

fn of_graphics(bytes: &[u8], mode: Mode, palette: &Palette) -> Picture {
    let colour = |pixel: &[u8]| {
        let value = LittleEndian::read_uint(pixel, pixel.len());
        let level = |(shift, bits): (u8, u8)| {
            let brightest = (1 << bits) - 1;
            ((value >> shift & brightest) * 255 / brightest) as u8
        };
        (mode.fields()).map_or_else(|| palette.colour(pixel[0]), |fields| fields.map(level))
    };
    let lines = bytes.chunks(mode.line_bytes() as usize);
    let pixels = lines.flat_map(|line| {
        line.chunks(mode.pixel_bytes() as usize)
            .take(mode.width.into())
    });
    Picture {
        width: mode.width.into(),
        height: mode.height.into(),
        pixels: pixels.map(colour).collect(),
    }
}

fn of_text(screen: &TextScreen) -> Picture {
    let (width, height) = (
        usize::from(COLUMNS) * CELL_WIDTH,
        usize::from(ROWS) * CELL_HEIGHT,
    );
    let mut pixels = vec![[0; 3]; width * height];
    for (index, &[character, colours]) in screen.cells.iter().enumerate() {
        let (row, column) = (index / usize::from(COLUMNS), index % usize::from(COLUMNS));
        let shape = shape(glyph(character));
        for y in 0..CELL_HEIGHT {
            let line =
                &mut pixels[(row * CELL_HEIGHT + y) * width + column * CELL_WIDTH..][..CELL_WIDTH];
            for (x, pixel) in line.iter_mut().enumerate() {
                // The font is half as tall as a cell. The top bit of the colours means blinking.
                let is_ink = shape[y / 2] >> x & 1 != 0;
                *pixel = text_colour(if is_ink {
                    colours & 0xF
                } else {
                    colours >> 4 & 7
                });
            }
        }
    }
    Picture {
        width: width as u32,
        height: height as u32,
        pixels,
    }
}

/// A byte for each line of a character, with the lowest bit on the left.
fn shape(character: char) -> [u8; 8] {
    const BOX_FOR_THE_REST: [u8; 8] = [0, 0x3C, 0x24, 0x24, 0x24, 0x24, 0x3C, 0];
    let fonts: [&dyn Fn(char) -> Option<[u8; 8]>; 6] = [
        &|c| BASIC_FONTS.get(c),
        &|c| BOX_FONTS.get(c),
        &|c| BLOCK_FONTS.get(c),
        &|c| LATIN_FONTS.get(c),
        &|c| GREEK_FONTS.get(c),
        &|c| MISC_FONTS.get(c),
    ];
    fonts
        .iter()
        .find_map(|font| font(character))
        .unwrap_or(BOX_FOR_THE_REST)
}
