//! The screen that a Multiboot kernel asks for, and what it is told of the one that it gets.

use byteorder::{ByteOrder, LittleEndian};

use super::image::Image;
use super::loader::Loader;
use crate::BootError;
use crate::layout::{FRAME_BUFFER, VGA_TEXT};
use crate::platform::{COLUMNS, Mode, ROWS, text_colour};

/// Flags of the information structure.
const HAS_VBE: u64 = 1 << 11;
const HAS_SCREEN: u64 = 1 << 12;

/// Offsets in it.
const VBE: usize = 72;
const SCREEN: usize = 88;
/// The specification's table has this at 110, but its C header, which kernels and GRUB use, aligns it.
const COLOURS: usize = 112;

/// Kinds of screen.
const INDEXED: u8 = 0;
const DIRECT_COLOUR: u8 = 1;
const TEXT: u8 = 2;

#[derive(Clone, Copy)]
pub(super) enum Video {
    Unasked,
    Text,
    /// With this many bits in a pixel, or zero for any.
    Graphics(u32),
}

impl Video {
    /// Reads the video fields of the header at this offset.
    pub(super) fn asked_by(image: Image<'_>, header: u64) -> Video {
        match (image.u32(header + 32), image.u32(header + 44)) {
            (Ok(0), Ok(depth)) => Video::Graphics(depth),
            _ => Video::Text,
        }
    }

    pub(super) fn wanted_depth(self) -> Option<u16> {
        match self {
            Video::Graphics(depth @ (8 | 15 | 16 | 24)) => Some(depth as u16),
            Video::Graphics(_) => Some(32),
            _ => None,
        }
    }
}

/// Each of these fills in `info`, and returns the flags that vouch for that.
pub(super) fn describe_text(info: &mut [u8]) -> u64 {
    describe(
        info,
        VGA_TEXT,
        Mode::new(COLUMNS.into(), ROWS.into(), 16),
        TEXT,
    );
    HAS_SCREEN
}

pub(super) fn describe_graphics(
    mode: Mode,
    info: &mut [u8],
    loader: &mut Loader<'_>,
) -> Result<u64, BootError> {
    if let Some(fields) = mode.fields() {
        describe(info, FRAME_BUFFER.start, mode, DIRECT_COLOUR);
        info[COLOURS..][..6].copy_from_slice(fields.map(<[u8; 2]>::from).as_flattened());
    } else {
        describe(info, FRAME_BUFFER.start, mode, INDEXED);
        let palette = Vec::from_iter((0..16).flat_map(text_colour));
        LittleEndian::write_u32(&mut info[COLOURS..], loader.place(&palette)? as u32);
        info[COLOURS + 4] = 16;
    }
    // Older kernels look only at what the VESA BIOS would have said.
    let mut controller = b"VESA\0\x03".to_vec();
    controller.resize(512, 0);
    let blocks = [loader.place(&controller)?, loader.place(&vesa_mode(mode))?];
    LittleEndian::write_u32_into(&blocks.map(|address| address as u32), &mut info[VBE..][..8]);
    Ok(HAS_SCREEN | HAS_VBE)
}

fn describe(info: &mut [u8], address: u64, mode: Mode, kind: u8) {
    let screen = &mut info[SCREEN..];
    LittleEndian::write_u64(screen, address);
    let sizes = [
        mode.line_bytes() as u32,
        mode.width.into(),
        mode.height.into(),
    ];
    LittleEndian::write_u32_into(&sizes, &mut screen[8..20]);
    (screen[20], screen[21]) = (mode.depth as u8, kind);
}

/// The ModeInfoBlock of VBE 3.0.
fn vesa_mode(mode: Mode) -> [u8; 256] {
    const LINEAR_COLOUR_GRAPHICS: u8 = 0x9B;
    const PACKED_PIXELS: u8 = 4;
    const DIRECT_COLOUR_PIXELS: u8 = 6;
    let mut block = [0; 256];
    let pitch = mode.line_bytes() as u16;
    LittleEndian::write_u16_into(&[pitch, mode.width, mode.height], &mut block[16..22]);
    (block[0], block[24], block[25]) = (LINEAR_COLOUR_GRAPHICS, 1, mode.depth as u8);
    block[27] = mode
        .fields()
        .map_or(PACKED_PIXELS, |_| DIRECT_COLOUR_PIXELS);
    let fields = mode
        .fields()
        .unwrap_or_default()
        .map(|(shift, bits)| [bits, shift]);
    block[31..37].copy_from_slice(fields.as_flattened());
    LittleEndian::write_u32(&mut block[40..], FRAME_BUFFER.start as u32);
    LittleEndian::write_u16(&mut block[50..], pitch);
    block
}
