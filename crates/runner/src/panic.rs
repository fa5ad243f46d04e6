//! Recognises a kernel's panic on the console.

use std::collections::BTreeMap;

use headcrash_vmm::Source;

use crate::echo::Echo;
use crate::search::{Sequence, is_visible};

/// How much of the start of a line is examined.
const LINE_BYTES: usize = 512;
/// After one of these words, a line only speaks of panics.
const NEGATIONS: [&str; 7] = ["no", "not", "don't", "without", "on", "should", "expected"];

/// Whether a line of a console announces a panic, and does not merely hold the word.
pub fn is_panic(line: &str) -> bool {
    let line = line.to_ascii_lowercase();
    (line.match_indices("panic"))
        .any(|(start, word)| announces(&line[..start], &line[start + word.len()..]))
}

/// Takes what is around the word `panic`, in lower case.
fn announces(before: &str, after: &str) -> bool {
    let after = after.strip_prefix("ked").unwrap_or(after).trim_end();
    let continues_name = |c: char| c.is_alphanumeric() || "_-/=".contains(c);
    let has_extension = (after.strip_prefix('.')).is_some_and(|it| it.starts_with(continues_name));
    if before.ends_with(|c| continues_name(c) || c == '.')
        || after.starts_with(continues_name)
        || has_extension
    {
        return false;
    }
    let (lead, rest) = (before.trim_end(), after.trim_start());
    let mut words = lead.rsplit(|c: char| !c.is_alphanumeric() && c != '\'');
    let mut previous = words.next().unwrap_or_default();
    let is_of_kernel = previous == "kernel";
    if is_of_kernel {
        previous = words.next().unwrap_or_default();
    }
    let is_framed = [
        ('[', ']'),
        ('<', '>'),
        ('*', '*'),
        ('=', '='),
        ('-', '-'),
        ('#', '#'),
    ]
    .iter()
    .any(|&(open, close)| lead.ends_with(open) && rest.starts_with(close));
    let has_details = [" at ", " in ", " on cpu", " - "]
        .iter()
        .any(|it| after.starts_with(it))
        || [":", "!", "(cpu", "[cpu"]
            .iter()
            .any(|it| rest.starts_with(it));
    let stands_alone = is_of_kernel && !rest.starts_with(char::is_alphanumeric);
    (is_framed || has_details || stands_alone) && !NEGATIONS.contains(&previous)
}

/// The first panic on a screen that was not watched. A row that ends in a typed line is its echo.
pub(crate) fn on_screen(screen: &str, input: &[u8]) -> Option<String> {
    let input = String::from_utf8_lossy(input);
    let is_echo = |row: &str| {
        let mut typed = input.split(['\r', '\n']).map(str::trim);
        typed.any(|line| line.to_ascii_lowercase().contains("panic") && row.ends_with(line))
    };
    let mut rows = screen.lines().map(str::trim);
    rows.find(|row| is_panic(row) && !is_echo(row))
        .map(String::from)
}

/// Finds the console's first panic.
#[derive(Clone, Default)]
pub(crate) struct PanicWatch {
    /// Each source's unfinished line, without colours or echoes.
    lines: BTreeMap<Source, (Sequence, Vec<u8>)>,
    pub(crate) found: Option<String>,
}

impl PanicWatch {
    pub(crate) fn feed(&mut self, source: Source, byte: u8, echo: Echo) {
        let (sequence, line) = self.lines.entry(source).or_default();
        if sequence.is_text(byte) && byte != b'\n' && line.len() < LINE_BYTES {
            line.push(byte);
        }
        if echo.is_certain && echo.length > 0 {
            let mut visible = (0..line.len()).filter(|&index| is_visible(line[index]));
            let start = visible.nth_back(echo.length - 1);
            line.truncate(start.unwrap_or(0));
        }
        if byte == b'\n' {
            self.found = self.found.take().or_else(|| examine(line));
            line.clear();
        }
    }
}

fn examine(line: &[u8]) -> Option<String> {
    let line = String::from_utf8_lossy(line);
    is_panic(&line).then(|| line.trim().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn real_kernels_panics_are_recognised() {
        for line in [
            "Kernel PANIC: disk error",
            "Kernel PANIC at ../../devices/ide.c:352 in ide_read(): hda: disk read failed",
            "panic: ilock",
            "lapicid 0: panic: iderw",
            "[    1.5] Kernel panic - not syncing: VFS: Unable to mount root fs",
            "thread 'main' panicked at src/main.rs:3:5:",
            "PANIC!",
            "*** KERNEL PANIC ***",
            "=== PANIC ===",
            "[PANIC] out of memory",
            "kernel panic",
            "Kernel panic.",
            "PANIC in ata_read()",
            "panic(cpu 0 caller 0x1234): trap",
            "$ panic: late",
        ] {
            assert!(is_panic(line), "{line}");
        }
    }

    #[test]
    fn the_word_alone_is_no_panic() {
        for line in [
            "Command line: console=ttyS0 panic=-1",
            "kernel.panic = 0",
            "panic.c:12: warning",
            "cc -c kernel panic.c",
            "no_panic: ok",
            "test_panic: ok",
            "panic",
            "cat  ls  panic  sh",
            "panic          2 14 13520",
            "-rwxr-xr-x 1 root root 120 Jan  1 panic",
            "PANIC    TXT       120",
            "/bin/panic: not found",
            "kernel panic handler installed",
            "no kernel panic",
            "reboot on panic: yes",
            "Don't panic!",
            "hispanic: 3",
        ] {
            assert!(!is_panic(line), "{line}");
        }
    }

    #[test]
    fn an_echo_on_the_screen_is_no_panic() {
        let input = b"echo panic: x\r";
        assert_eq!(on_screen("$ echo panic: x\n$", input), None);
        let found = on_screen("$ echo panic: x\npanic: x\n$", input);
        assert_eq!(found.as_deref(), Some("panic: x"));
    }
}
