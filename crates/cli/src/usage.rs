//! Parsing the command line, with advice for those who bring QEMU's habits.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::Parser;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use headcrash_text::printable;

use crate::commands::Cli;

/// QEMU's flags, and what to do in their place.
const QEMU_FLAGS: [(&[&str], &str); 13] = [
    (&["kernel"], "use --kernel"),
    (&["initrd"], "use --initrd"),
    (&["append"], "use --append"),
    (&["bios"], "use --bios"),
    (&["debugcon"], "use --debugcon"),
    (&["cdrom"], "use --cdrom"),
    (&["boot"], "use --boot"),
    (&["m"], "use --memory"),
    (&["hda", "hdb", "hdc", "hdd"], "use --disk FILE,bus=ide"),
    (&["drive", "blockdev"], "use --disk FILE"),
    (&["snapshot"], "use --disk FILE,snapshot"),
    (
        &["device"],
        "leave it out: both disk controllers and the exit port are always there",
    ),
    (
        &[
            "serial",
            "display",
            "nographic",
            "no-reboot",
            "accel",
            "enable-kvm",
        ],
        "leave it out: a guest always runs on KVM, once, with its serial port on standard output",
    ),
];

/// The work that the arguments name, or else help or an error to print.
pub(crate) fn parse(words: &[OsString]) -> Result<Cli, clap::Error> {
    Cli::try_parse_from(words).map_err(|error| improve(error, words.iter().skip(1).cloned()))
}

/// The files that the arguments name for the command's result. It finds them even among arguments
/// that cannot be parsed.
pub(crate) fn result_files(words: &[OsString]) -> impl Iterator<Item = &Path> {
    let ours = words
        .iter()
        .take_while(|word| *word != "--" && *word != "--qemu");
    ours.enumerate().filter_map(|(index, word)| {
        let mut parts = word.as_bytes().splitn(2, |&byte| byte == b'=');
        let is_result = matches!(parts.next()?, b"--report" | b"--junit" | b"--html");
        let next_word = words.get(index + 1).map(OsString::as_os_str);
        let value = parts.next().map(OsStr::from_bytes).or(next_word)?;
        is_result.then(|| Path::new(value))
    })
}

fn improve(mut error: clap::Error, words: impl Iterator<Item = OsString>) -> clap::Error {
    for kind in [
        ContextKind::InvalidArg,
        ContextKind::InvalidValue,
        ContextKind::InvalidSubcommand,
    ] {
        if let Some(ContextValue::String(word)) = error.get(kind) {
            error.insert(kind, ContextValue::String(printable(word)));
        }
    }
    // `-hda` reads as `-h`, which would print help and pass.
    if let ErrorKind::UnknownArgument | ErrorKind::DisplayHelp = error.kind()
        && let Some(advice) = qemu_advice(&error, words)
    {
        return clap::Error::raw(ErrorKind::UnknownArgument, advice);
    }
    if error.kind() == ErrorKind::UnknownArgument {
        // Its tip is to put the word after `--`, which would make a kernel of it.
        error.remove(ContextKind::Suggested);
        let word = error.get(ContextKind::InvalidArg).map(ToString::to_string);
        let usage = error.get(ContextKind::Usage).map(ToString::to_string);
        if let Some(word) = word.filter(|word| !word.starts_with('-'))
            && usage.is_some_and(|usage| usage.contains("KERNEL"))
        {
            let tip = format!("give a file as --kernel {word} or --disk {word}");
            error.insert(
                ContextKind::Suggested,
                ContextValue::StyledStrs(vec![tip.into()]),
            );
        }
    }
    error
}

fn qemu_advice(error: &clap::Error, words: impl Iterator<Item = OsString>) -> Option<String> {
    // Of a word with one dash, clap names only the first letter.
    let refused = error.get(ContextKind::InvalidArg).map(ToString::to_string);
    let refused = refused.as_deref().unwrap_or("-h");
    words
        .filter_map(|word| word.into_string().ok())
        .filter(|word| word.starts_with('-') && word.starts_with(refused))
        .find_map(|word| {
            let name = word.trim_start_matches('-');
            let (_, advice) = QEMU_FLAGS.iter().find(|(names, _)| names.contains(&name))?;
            Some(format!("{word} is a flag of QEMU's; {advice}\nTo keep QEMU's flags as they are, put --qemu before them.\n"))
        })
}
