//! Command lines that a user can paste into a shell.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use headcrash_text::shell::quote;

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
