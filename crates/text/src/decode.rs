//! Whole text files, as an editor or a shell saved them.

use alloc::borrow::Cow;
use alloc::format;
use alloc::string::String;
use std::fs::File;
use std::io;
use std::path::Path;

use crate::Input;

/// Reads a file or a pipe of at most `limit` bytes, and [`decode`]s it.
pub fn read(path: &Path, limit: u64) -> io::Result<String> {
    let bytes = Input::of_file(File::open(path)?, limit)?.finish()?;
    decode(&bytes).map(Cow::into_owned)
}

/// Decodes UTF-8, or UTF-16 that starts with a byte-order mark. Any other byte becomes U+FFFD.
///
/// Every line of the result ends in `\n` alone, and no-break spaces become plain ones.
pub fn decode(bytes: &[u8]) -> io::Result<Cow<'_, str>> {
    let (mut text, ..) = encoding_rs::UTF_8.decode(bytes);
    // Files joined with `cat` have marks in the middle too.
    for (from, to) in [
        ("\r\r\n", "\n"),
        ("\r\n", "\n"),
        ("\r", "\n"),
        ("\u{feff}", ""),
        ("\u{a0}", " "),
    ] {
        if text.contains(from) {
            text = text.replace(from, to).into();
        }
    }
    // DOS tools end a file with Ctrl-Z.
    while text.ends_with('\x1a') {
        text.to_mut().pop();
    }
    match text.split_once('\0') {
        None => Ok(text),
        Some((before, _)) => Err(io::Error::other(format!(
            "line {} holds a zero byte, so this is not a text file, or it is UTF-32, \
             or UTF-16 with no byte-order mark; save text as UTF-8",
            before.matches('\n').count() + 1
        ))),
    }
}
