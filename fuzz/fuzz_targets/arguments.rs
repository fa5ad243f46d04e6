//! The values of options: whatever parses must print in a form that parses back.

#![no_main]

use headcrash_explore::crash::State;
use headcrash_explore::sweep::Pattern;
use headcrash_runner::{DiskSpec, Finder, Run, Step};

/// Through the printed command, as a shell would split it.
fn printed(steps: Vec<Step>) -> Option<Vec<Step>> {
    let run = Run {
        steps,
        ..Run::default()
    };
    let line = run.command_line("run").to_string();
    // Only Bash reads this form of quoting.
    let words = shlex::split(&line).filter(|_| !line.contains("$'"))?;
    let mut words = words.iter().skip(4);
    let mut steps = Vec::new();
    while let Some(word) = words.next() {
        let value = word
            .strip_prefix("--input=")
            .or_else(|| words.next().map(String::as_str));
        steps.push(Step::input(value?).unwrap());
    }
    Some(steps)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = &*String::from_utf8_lossy(bytes);
    if let Ok(disk) = DiskSpec::parse(text) {
        assert_eq!(DiskSpec::parse(disk.to_argument()).unwrap(), disk);
    }
    if let Ok(drive) = DiskSpec::parse_cdrom(text) {
        assert_eq!(DiskSpec::parse_cdrom(drive.to_argument()).unwrap(), drive);
    }
    // A long range of losses is slow to expand, and tells nothing more.
    if let Some(Ok(state)) = (!text.contains('-') || text.len() < 9).then(|| text.parse::<State>())
    {
        assert_eq!(state.to_string().parse(), Ok(state));
    }
    let _ = Pattern::parse_list(text);
    for steps in [Vec::from_iter(Step::input(text)), Step::exactly(bytes)] {
        assert!(printed(steps.clone()).is_none_or(|again| again == steps));
    }
    // A console's escape sequences, however it is cut up.
    let (wanted, console) = bytes.split_at(bytes.len().min(3));
    if let Ok(wanted) = str::from_utf8(wanted)
        && !wanted.is_empty()
    {
        let (mut whole, mut pieces) = (Finder::new(wanted), Finder::new(wanted));
        whole.feed(console);
        console.chunks(2).for_each(|piece| pieces.feed(piece));
        assert_eq!(whole.has_found(), pieces.has_found());
    }
});
