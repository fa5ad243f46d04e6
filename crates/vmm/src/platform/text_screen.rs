//! The text screen at one instant.

pub(crate) const COLUMNS: u8 = 80;
pub(crate) const ROWS: u8 = 25;

/// Code page 437, outside ASCII.
const BELOW_SPACE: &str = " ☺☻♥♦♣♠•◘○◙♂♀♪♫☼►◄↕‼¶§▬↨↑↓→←∟↔▲▼";
const FROM_DELETE: &str = "⌂ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐\
                           └┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■ ";

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct TextScreen {
    /// Row by row: a character, and its colours.
    pub(super) cells: [[u8; 2]; COLUMNS as usize * ROWS as usize],
    /// The index of the cursor's cell. It may be off the screen.
    pub(super) cursor: usize,
}

impl TextScreen {
    pub(super) fn blank() -> TextScreen {
        TextScreen {
            cells: [[0; 2]; _],
            cursor: 0,
        }
    }

    /// Each row, without its trailing blanks.
    pub(super) fn rows(&self) -> Vec<String> {
        let row = |cells: &[[u8; 2]]| {
            let mut text = String::from_iter(cells.iter().map(|&[character, _]| glyph(character)));
            text.truncate(text.trim_end().len());
            text
        };
        self.cells.chunks(COLUMNS.into()).map(row).collect()
    }

    /// All of it, without blank rows at either end.
    pub(crate) fn to_text(&self) -> String {
        self.rows().join("\n").trim_matches('\n').into()
    }
}

pub(super) fn glyph(byte: u8) -> char {
    let glyph = match byte {
        ..b' ' => BELOW_SPACE.chars().nth(byte.into()),
        b' '..0x7F => Some(byte.into()),
        0x7F.. => FROM_DELETE.chars().nth((byte - 0x7F).into()),
    };
    glyph.unwrap_or(' ')
}

/// Red, green and blue for one of the sixteen colours. Its bits are bright, red, green and blue.
pub(crate) fn text_colour(index: u8) -> [u8; 3] {
    const BROWN: u8 = 6;
    match index {
        BROWN => [0xAA, 0x55, 0],
        _ => [2, 1, 0].map(|bit| (index >> bit & 1) * 0xAA + (index >> 3 & 1) * 0x55),
    }
}
