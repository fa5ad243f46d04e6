//! Quoting words for a shell.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// Quotes a word for any POSIX shell to run, only as far as it needs.
pub fn quote_bytes(word: &[u8]) -> Vec<u8> {
    if !word.is_empty() && word.iter().all(is_plain) {
        return word.into();
    }
    let between_quotes = Vec::from_iter(word.split(|&byte| byte == b'\''));
    [b"'", &between_quotes.join(&br"'\''"[..])[..], b"'"].concat()
}

/// Quotes a word for a user to paste, so always onto one printable line.
pub fn quote(word: &OsStr) -> String {
    match String::from_utf8(quote_bytes(word.as_bytes())) {
        Ok(quoted) if !quoted.contains(char::is_control) => quoted,
        _ => {
            let spell = |byte: &u8| match is_plain(byte) {
                true => char::from(*byte).into(),
                false => format!("\\{byte:03o}"),
            };
            format!(
                "$'{}'",
                String::from_iter(word.as_bytes().iter().map(spell))
            )
        }
    }
}

fn is_plain(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_-+=,./:@%".contains(byte)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_quoted_only_as_far_as_needed() {
        for (word, quoted) in [
            (&b"unc,lba=1..2"[..], "unc,lba=1..2"),
            (b"", "''"),
            (b"it's $HOME", r"'it'\''s $HOME'"),
            (b"a\n\xff", r"$'a\012\377'"),
        ] {
            assert_eq!(quote(OsStr::from_bytes(word)), quoted);
        }
        assert_eq!(quote_bytes(b"a\n\xff"), b"'a\n\xff'");
    }
}
