//! Bochs's display interface, through which the video ROM sets VESA modes. Some boot loaders
//! refuse to go on without one.

use crate::layout::FRAME_BUFFER;

/// A graphics mode whose pixels lie in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mode {
    pub(crate) width: u16,
    pub(crate) height: u16,
    /// Bits in a pixel.
    pub(crate) depth: u16,
    /// Pixels from one line to the next.
    stride: u16,
}

impl Mode {
    pub(crate) fn new(width: u16, height: u16, depth: u16) -> Mode {
        Mode {
            width,
            height,
            depth,
            stride: width,
        }
    }

    pub(crate) fn pixel_bytes(self) -> u64 {
        self.depth.div_ceil(8).into()
    }

    pub(crate) fn line_bytes(self) -> u64 {
        u64::from(self.stride) * self.pixel_bytes()
    }

    /// The lowest bit and the width of red, green and blue in a pixel. `None` with a palette.
    pub(crate) fn fields(self) -> Option<[(u8, u8); 3]> {
        match self.depth {
            15 => Some([(10, 5), (5, 5), (0, 5)]),
            16 => Some([(11, 5), (5, 6), (0, 5)]),
            24 | 32 => Some([(16, 8), (8, 8), (0, 8)]),
            _ => None,
        }
    }

    /// Whether the card can show it.
    pub(crate) fn is_possible(self) -> bool {
        let bytes = self.line_bytes() * u64::from(self.height);
        (self.depth == 8 || self.fields().is_some())
            && (1..=self.stride).contains(&self.width)
            && (1..=FRAME_BUFFER.end - FRAME_BUFFER.start).contains(&bytes)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Vbe {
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
    const FIRST_LINE: usize = 9;
    const MEMORY_BLOCKS: usize = 10;

    const ON: u16 = 1;
    const SHOW_LIMITS: u16 = 2;

    fn is_on(&self) -> bool {
        self.registers[Self::ENABLE] & Self::ON != 0
    }

    pub(super) fn mode(&self) -> Option<Mode> {
        let [width, height, depth, stride] =
            [Self::WIDTH, Self::HEIGHT, Self::DEPTH, Self::VIRTUAL_WIDTH]
                .map(|at| self.registers[at]);
        self.is_on().then_some(Mode {
            width,
            height,
            depth,
            stride,
        })
    }

    /// Where the screen starts in the frame buffer. Guests move it to flip between pages.
    pub(super) fn first_pixel(&self, mode: Mode) -> u64 {
        u64::from(self.registers[Self::FIRST_LINE]) * mode.line_bytes()
    }

    /// As a boot loader would.
    pub(crate) fn set_mode(&mut self, mode: Mode) {
        self.registers[Self::WIDTH..=Self::ENABLE].copy_from_slice(&[
            mode.width,
            mode.height,
            mode.depth,
            Self::ON,
        ]);
        self.registers[Self::VIRTUAL_WIDTH] = mode.stride;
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
