//! Running a QEMU command line as it is.

mod backends;
mod buses;
mod drives;
mod flags;
mod images;
pub(crate) mod link;
mod machine;
mod ports;
mod settings;

use std::ffi::OsString;

use self::flags::Treatment;
pub(crate) use self::machine::{DEFAULT_GDB_PORT, Machine};

/// Scripts ask these of QEMU before they run it.
pub(crate) fn answer(words: &[OsString]) -> Option<String> {
    let question = words.first()?.to_str()?.strip_prefix('-')?;
    let version = format!(
        "QEMU emulator version 7.2.0 (its flags only; this is Headcrash {})\n",
        env!("CARGO_PKG_VERSION")
    );
    let list = |wanted| {
        let flags = flags::all().filter(|(.., treatment)| *treatment == wanted);
        String::from_iter(flags.map(|(name, takes_value, _)| {
            format!("-{name}{}\n", if takes_value { " VALUE" } else { "" })
        }))
    };
    match question.trim_start_matches('-') {
        "version" => Some(version),
        "h" | "help" => Some(format!(
            "{version}\nTranslated:\n{}\nPassed over:\n{}",
            list(Treatment::Translated),
            list(Treatment::PassedOver)
        )),
        _ => None,
    }
}
