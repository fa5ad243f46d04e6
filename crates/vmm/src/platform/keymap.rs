//! Text as the keys of a US keyboard.

use super::input::Inbox;

const LEFT_SHIFT: Key = Key::new(0x2A, 0x12);
const LEFT_CONTROL: Key = Key::new(0x1D, 0x14);
const ENTER: Key = Key::new(0x1C, 0x5A);

/// A row of keys: its characters, the same with Shift, the first's code in set 1, where codes
/// follow each other, and each code in set 2.
type Row = (&'static [u8], &'static [u8], u8, &'static [u8]);

#[rustfmt::skip]
const ROWS: [Row; 6] = [
    (b"\x1B1234567890-=\x08\t", b"\x1B!@#$%^&*()_+\x08\t", 0x01,
     &[0x76, 0x16, 0x1E, 0x26, 0x25, 0x2E, 0x36, 0x3D, 0x3E, 0x46, 0x45, 0x4E, 0x55, 0x66, 0x0D]),
    (b"qwertyuiop[]", b"QWERTYUIOP{}", 0x10,
     &[0x15, 0x1D, 0x24, 0x2D, 0x2C, 0x35, 0x3C, 0x43, 0x44, 0x4D, 0x54, 0x5B]),
    (b"asdfghjkl;'`", b"ASDFGHJKL:\"~", 0x1E,
     &[0x1C, 0x1B, 0x23, 0x2B, 0x34, 0x33, 0x3B, 0x42, 0x4B, 0x4C, 0x52, 0x0E]),
    (b"\\", b"|", 0x2B, &[0x5D]),
    (b"zxcvbnm,./", b"ZXCVBNM<>?", 0x2C,
     &[0x1A, 0x22, 0x21, 0x2A, 0x32, 0x31, 0x3A, 0x41, 0x49, 0x4A]),
    (b" ", b" ", 0x39, &[0x29]),
];

/// The keys that type no character: each one's name, and what a terminal sends for it.
const NAMED: [(&str, &[u8], Key); 22] = [
    ("up", b"\x1B[A", Key::extended(0x48, 0x75)),
    ("down", b"\x1B[B", Key::extended(0x50, 0x72)),
    ("right", b"\x1B[C", Key::extended(0x4D, 0x74)),
    ("left", b"\x1B[D", Key::extended(0x4B, 0x6B)),
    ("home", b"\x1B[H", Key::extended(0x47, 0x6C)),
    ("end", b"\x1B[F", Key::extended(0x4F, 0x69)),
    ("insert", b"\x1B[2~", Key::extended(0x52, 0x70)),
    ("delete", b"\x1B[3~", Key::extended(0x53, 0x71)),
    ("page-up", b"\x1B[5~", Key::extended(0x49, 0x7D)),
    ("page-down", b"\x1B[6~", Key::extended(0x51, 0x7A)),
    ("f1", b"\x1BOP", Key::new(0x3B, 0x05)),
    ("f2", b"\x1BOQ", Key::new(0x3C, 0x06)),
    ("f3", b"\x1BOR", Key::new(0x3D, 0x04)),
    ("f4", b"\x1BOS", Key::new(0x3E, 0x0C)),
    ("f5", b"\x1B[15~", Key::new(0x3F, 0x03)),
    ("f6", b"\x1B[17~", Key::new(0x40, 0x0B)),
    ("f7", b"\x1B[18~", Key::new(0x41, 0x83)),
    ("f8", b"\x1B[19~", Key::new(0x42, 0x0A)),
    ("f9", b"\x1B[20~", Key::new(0x43, 0x01)),
    ("f10", b"\x1B[21~", Key::new(0x44, 0x09)),
    ("f11", b"\x1B[23~", Key::new(0x57, 0x78)),
    ("f12", b"\x1B[24~", Key::new(0x58, 0x07)),
];

/// The name of each key that types no character, and the input that presses it.
pub fn named_keys() -> impl Iterator<Item = (&'static str, &'static [u8])> {
    NAMED.iter().map(|&(name, input, _)| (name, input))
}

/// The two codes that keyboards use. The controller normally translates the second to the first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CodeSet {
    One,
    Two,
}

#[derive(Clone, Copy)]
struct Key {
    set_1: u8,
    set_2: u8,
    /// Its codes follow E0h.
    is_extended: bool,
}

impl Key {
    const fn new(set_1: u8, set_2: u8) -> Key {
        Key {
            set_1,
            set_2,
            is_extended: false,
        }
    }

    const fn extended(set_1: u8, set_2: u8) -> Key {
        Key {
            set_1,
            set_2,
            is_extended: true,
        }
    }

    fn codes(self, set: CodeSet, is_down: bool) -> impl Iterator<Item = u8> {
        let (release, code) = match (set, is_down) {
            (CodeSet::One, _) => (None, self.set_1 | u8::from(!is_down) << 7),
            (CodeSet::Two, _) => ((!is_down).then_some(0xF0), self.set_2),
        };
        [self.is_extended.then_some(0xE0), release, Some(code)]
            .into_iter()
            .flatten()
    }
}

/// One key pressed and released, perhaps while another is held.
pub(super) struct Stroke {
    /// `None` for a byte that is not ASCII.
    key: Option<Key>,
    held: Option<Key>,
    character: u8,
}

impl Stroke {
    /// Takes the input for one stroke.
    pub(super) fn take(inbox: &mut Inbox) -> Option<Stroke> {
        let starts_with = |input: &[u8]| inbox.waiting.iter().take(input.len()).eq(input);
        let (len, stroke) = match NAMED.iter().find(|(_, input, _)| starts_with(input)) {
            Some(&(_, input, key)) => (input.len(), Stroke::of(key, None, 0)),
            None if starts_with(b"\r\n") => (2, Stroke::typing(b'\r')),
            None => (1, Stroke::typing(*inbox.waiting.front()?)),
        };
        (0..len).for_each(|_| _ = inbox.take());
        Some(stroke)
    }

    fn of(key: Key, held: Option<Key>, character: u8) -> Stroke {
        Stroke {
            key: Some(key),
            held,
            character,
        }
    }

    fn typing(byte: u8) -> Stroke {
        let find = |byte| {
            ROWS.iter().find_map(|&(plain, shifted, first, set_2)| {
                let at = (0..plain.len()).find(|&at| plain[at] == byte || shifted[at] == byte)?;
                Some((Key::new(first + at as u8, set_2[at]), plain[at] != byte))
            })
        };
        match (byte, find(byte)) {
            (b'\r' | b'\n', _) => Stroke::of(ENTER, None, b'\r'),
            // What a terminal sends for Backspace.
            (0x7F, _) => Stroke::typing(0x08),
            (_, Some((key, is_shifted))) => Stroke::of(key, is_shifted.then_some(LEFT_SHIFT), byte),
            _ => Stroke {
                key: (byte < b' ')
                    .then(|| find(byte | 0x40))
                    .flatten()
                    .map(|(key, _)| key),
                held: Some(LEFT_CONTROL),
                character: byte,
            },
        }
    }

    /// What the keyboard sends.
    pub(super) fn codes(&self, set: CodeSet) -> Vec<u8> {
        let Some(key) = self.key else {
            return Vec::new();
        };
        let moves = [
            (self.held, true),
            (Some(key), true),
            (Some(key), false),
            (self.held, false),
        ];
        let moves = moves
            .into_iter()
            .filter_map(|(key, is_down)| Some(key?.codes(set, is_down)));
        moves.flatten().collect()
    }

    /// What the BIOS's INT 16h returns: the scan code above the character.
    pub(super) fn for_bios(&self) -> u16 {
        u16::from_le_bytes([self.character, self.key.map_or(0, |key| key.set_1)])
    }
}
