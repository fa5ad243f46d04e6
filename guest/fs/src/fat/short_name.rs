//! Names that are stored as eleven bytes of a code page, with no long name beside them.
//!
//! A FAT does not say which code page it uses, so only the bytes can be copied. The FAT crate takes
//! names as text, and would store a guess as a long name.

use alloc::string::String;
use alloc::vec::Vec;

use hadris_fat_raw::{NT_LOWER_BASE, NT_LOWER_EXTENSION, fold_unicode, short_name};
use hadris_fs::{Ascii, CodePage};

/// The first byte of a listed short name. UTF-8 never has it, so no other name is mistaken for one.
const MARK: u8 = 0xFF;
/// Where a directory entry has its flags for lower case.
const CASE_FLAGS: usize = 12;
/// The bytes from 80h up in code page 850, which mtools and dosfstools use by default. It agrees
/// with DOS's 437 in every accented letter that 437 has.
const CP850: &str = "ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜø£Ø×ƒáíóúñÑªº¿®¬½¼¡«»░▒▓│┤ÁÂÀ©╣║╗╝¢¥┐\
                     └┴┬├─┼ãÃ╚╔╩╦╠═╬¤ðÐÊËÈıÍÎÏ┘┌█▄¦Ì▀ÓßÔÒõÕµþÞÚÛÙýÝ¯´\u{AD}±‗¾¶§÷¸°¨·¹³²■\u{A0}";

#[derive(Clone, Copy)]
pub(super) struct ShortName {
    bytes: [u8; 11],
    case_flags: u8,
}

impl ShortName {
    pub(super) fn of_entry(entry: &[u8; 32]) -> Self {
        Self {
            bytes: core::array::from_fn(|index| entry[index]),
            case_flags: entry[CASE_FLAGS] & (NT_LOWER_BASE | NT_LOWER_EXTENSION),
        }
    }

    pub(super) fn store(self, entry: &mut [u8]) {
        entry[..11].copy_from_slice(&self.bytes);
        entry[CASE_FLAGS] = self.case_flags;
    }

    /// The name that a listing gives it.
    pub(super) fn listed(self) -> Vec<u8> {
        [&[MARK, self.case_flags], &self.bytes[..]].concat()
    }

    pub(super) fn from_listed(name: &[u8]) -> Option<Self> {
        let &[MARK, case_flags, ref bytes @ ..] = name else {
            return None;
        };
        let bytes = bytes.try_into().ok()?;
        Some(Self { bytes, case_flags })
    }

    /// The name that the FAT crate knows it by. Each byte above 7Fh is a private-use character,
    /// which has no case.
    pub(super) fn escaped(self) -> String {
        self.decoded(|byte| Ascii.decode(byte))
    }

    /// The name as mtools reads it, but for the case of letters that are not ASCII.
    pub(super) fn text(self) -> String {
        self.decoded(|byte| CP850.chars().nth(usize::from(byte & 0x7F)).unwrap_or('?'))
    }

    fn decoded(self, decode: impl Fn(u8) -> char) -> String {
        let mut text = [0; short_name::DISPLAY_MAX];
        let length = short_name::display(&self.bytes, self.case_flags, decode, &mut text);
        String::from_utf8_lossy(&text[..length]).into()
    }
}

/// Whether a name from the FAT crate may be [`ShortName::escaped`].
pub(super) fn has_escapes(name: &str) -> bool {
    name.chars().any(|it| Ascii.encode(it).is_some())
}

/// What the FAT crate would call `text`, had mtools stored it as a short name. `None` for ASCII,
/// which needs no code page, and for text that no short name holds.
pub(super) fn escape(text: &str) -> Option<String> {
    let find = |unit: u32| CP850.chars().position(|it| u32::from(it) == unit);
    let escape = |character: char| {
        if character.is_ascii() {
            return Some(character);
        }
        let unit = u16::try_from(character).ok()?;
        let index = find(fold_unicode(unit).into()).or_else(|| find(unit.into()))?;
        Some(Ascii.decode(0x80 | index as u8))
    };
    let is_candidate = !text.is_ascii() && text.chars().count() <= short_name::DISPLAY_CHARS;
    is_candidate.then(|| text.chars().map(escape).collect())?
}

/// Whether a long name could be given this name as its alias, such as `LONGFI~1.TXT`.
pub(super) fn is_like_an_alias(name: &str) -> bool {
    name.contains('~') && short_name::case_bits(&name.to_ascii_uppercase()).is_some()
}

/// A listed name, as text.
pub(super) fn text_of(name: &[u8]) -> String {
    ShortName::from_listed(name)
        .map_or_else(|| String::from_utf8_lossy(name).into(), ShortName::text)
}

/// Whether two names differ at most in case.
pub(super) fn is_same(a: &[u8], b: &[u8]) -> bool {
    match (ShortName::from_listed(a), ShortName::from_listed(b)) {
        // In some code pages a byte that looks like a letter is half of a character.
        (Some(a), Some(b)) => a.bytes == b.bytes,
        // The FAT crate compares in upper case, where the dotless `ı` equals `i`.
        _ => (text_of(a).chars().flat_map(char::to_lowercase))
            .eq(text_of(b).chars().flat_map(char::to_lowercase)),
    }
}
