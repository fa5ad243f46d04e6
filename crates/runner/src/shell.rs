//! Command lines that a user can paste into a shell.

use std::ffi::{OsStr, OsString};
use std::fmt::{self, Write};
use std::os::unix::ffi::OsStrExt;

/// A `headcrash` command. It prints quoted, word by word.
#[derive(Clone, Debug)]
pub struct CommandLine(Vec<OsString>);

impl CommandLine {
    pub fn new(program: &OsStr, subcommand: &str) -> CommandLine {
        CommandLine(vec![program.into(), subcommand.into()])
    }

    pub fn word(&mut self, word: impl AsRef<OsStr>) -> &mut CommandLine {
        self.0.push(word.as_ref().to_owned());
        self
    }

    pub fn option(&mut self, flag: &str, value: impl AsRef<OsStr>) -> &mut CommandLine {
        let value = value.as_ref();
        if value.as_bytes().starts_with(b"-") {
            self.word([OsStr::new(flag), value].join(OsStr::new("=")))
        } else {
            self.word(flag).word(value)
        }
    }

    /// Adds `flag` once for each value. An `Option` will do.
    pub fn options<V: AsRef<OsStr>>(
        &mut self,
        flag: &str,
        values: impl IntoIterator<Item = V>,
    ) -> &mut CommandLine {
        for value in values {
            self.option(flag, value);
        }
        self
    }
}

impl fmt::Display for CommandLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = Vec::from_iter(self.0.iter().map(|word| quote(word)));
        f.write_str(&words.join(" "))
    }
}

/// Quotes a word only as far as it needs, and always onto one printable line.
pub fn quote(word: &OsStr) -> String {
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+=,./:@%".contains(byte);
    match word.to_str() {
        Some(text) if !text.is_empty() && text.as_bytes().iter().all(plain) => text.to_owned(),
        Some(text) if !text.contains(char::is_control) => {
            format!("'{}'", text.replace('\'', r"'\''"))
        }
        _ => {
            let mut quoted = String::from("$'");
            for byte in word.as_bytes() {
                if plain(byte) {
                    quoted.push(char::from(*byte));
                } else {
                    let _ = write!(quoted, "\\{byte:03o}");
                }
            }
            quoted + "'"
        }
    }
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
    }
}
