//! Where a serial port, or port E9h, leads.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

const CONSOLE: &str = "console";
const APPEND: &str = ",append";

/// Where a port leads. The default is nowhere.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Port {
    /// Whether it is part of the console.
    pub console: bool,
    /// A file that gets its output.
    pub file: Option<PathBuf>,
    /// Whether that file keeps what it held before.
    pub append: bool,
}

impl Port {
    /// One that is part of the console.
    pub fn console() -> Port {
        Port {
            console: true,
            ..Port::default()
        }
    }

    /// Adds a value of its option: `console`, `FILE` or `FILE,append`.
    pub fn connect(&mut self, value: &OsStr) {
        if value == CONSOLE {
            return self.console = true;
        }
        let path = value.as_bytes().strip_suffix(APPEND.as_bytes());
        self.append = path.is_some();
        self.file = Some(path.map_or(value, OsStr::from_bytes).into());
    }

    /// The values that give it again.
    pub(crate) fn to_arguments(&self) -> Vec<OsString> {
        let suffix = if self.append { APPEND } else { "" };
        let file = self
            .file
            .as_ref()
            .map(|file| [file.as_os_str(), suffix.as_ref()].join(OsStr::new("")));
        let nowhere = (!self.console).then(|| "/dev/null".into());
        self.console
            .then(|| CONSOLE.into())
            .into_iter()
            .chain(file.or(nowhere))
            .collect()
    }
}
