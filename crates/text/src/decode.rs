//! Whole files, in whichever encoding an editor or a shell gave them.

use alloc::string::String;
use alloc::vec::Vec;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Why a file could not be read as text. The caller adds the file's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TextError {
    /// The file could not be opened or read.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The file is longer than the caller allows.
    #[error("the file is larger than the limit of {} MiB", limit >> 20)]
    TooLarge {
        /// The limit, in bytes.
        limit: u64,
    },
    /// The file holds something other than text.
    #[error("this is not a text file: line {line} holds a zero byte")]
    Binary {
        /// The line, from 1, where that shows.
        line: usize,
    },
}

/// Reads a file or a pipe of at most `limit` bytes, and [`decode`]s it.
pub fn read(path: &Path, limit: u64) -> Result<String, TextError> {
    let file = File::open(path)?;
    if file.metadata()?.len() > limit {
        return Err(TextError::TooLarge { limit });
    }
    let mut bytes = Vec::new();
    if file.take(limit.saturating_add(1)).read_to_end(&mut bytes)? as u64 > limit {
        return Err(TextError::TooLarge { limit });
    }
    decode(bytes)
}

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Latin-1.
///
/// Every line of the result ends in `\n` alone, and no-break spaces become plain ones.
pub fn decode(bytes: Vec<u8>) -> Result<String, TextError> {
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => utf32(&bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => utf32(&bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes).unwrap_or_else(|error| mixed(error.as_bytes())),
    };
    if text.contains('\r') {
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n");
        text = text.replace('\r', "\n");
    }
    if !text.is_ascii() {
        // Files joined with `cat` have marks in the middle too.
        text = text.replace('\u{feff}', "").replace('\u{a0}', " ");
    }
    // DOS tools end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\x1a').len());
    match text.find('\0') {
        Some(offset) => Err(TextError::Binary {
            line: text[..offset].matches('\n').count() + 1,
        }),
        None => Ok(text),
    }
}

/// Keeps what is valid UTF-8, and takes each other byte as Latin-1.
fn mixed(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, rest) = bytes.as_chunks();
    let chars = char::decode_utf16(units.iter().copied().map(unit));
    collect(chars.map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().map(|&bytes| char::from_u32(unit(bytes))), rest)
}

/// Marks what could not be decoded, so that a damaged value is refused rather than misread.
fn collect(chars: impl Iterator<Item = Option<char>>, leftover: &[u8]) -> String {
    chars
        .chain((!leftover.is_empty()).then_some(None))
        .map(|decoded| decoded.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}
