//! What a person should know about a run, beyond its verdict.

use crate::Run;
use crate::backend::Outcome;
use crate::typist::Undone;

/// The screen, if it shows something that the console has not.
pub(crate) fn unseen_screen(screen: &str, console: &str) -> String {
    let squeeze = |text: &str| text.replace(char::is_whitespace, "");
    let rows = screen.lines().filter(|row| !row.starts_with("SeaBIOS ("));
    let mut rows = rows.map(squeeze).peekable();
    let console = rows.peek().map(|_| squeeze(console)).unwrap_or_default();
    if rows.all(|row| console.contains(&row)) {
        ""
    } else {
        screen
    }
    .into()
}

/// What may explain a failure.
pub(crate) fn notes(run: &Run, outcome: &Outcome, undone: Option<&Undone>) -> Vec<String> {
    let mut notes = Vec::new();
    if !outcome.summary.rules_in_firmware.is_empty() {
        notes.push(
            "a fault struck a command of the firmware's, and not of the guest's own driver; \
             --start-at leaves those out"
                .into(),
        );
    }
    let missing = match undone {
        Some(Undone::NeverShown(text)) => Some(text),
        Some(Undone::NoPrompt(_)) => run.prompt.as_ref(),
        _ => None,
    };
    let mut wanted = missing.into_iter().chain(&run.expect).chain(&run.start_at);
    if let Some(text) = wanted.find(|text| is_only_on_screen(text, run, outcome)) {
        notes.push(format!(
            "{text:?} is on the screen, which is part of the console only with --screen"
        ));
    }
    if matches!(undone, Some(Undone::NeverRead(_))) && outcome.input_read.is_empty() {
        notes.push(
            match (run.is_built_in(), run.keyboard) {
                (true, _) => "the built-in guest reads no input",
                (_, true) => {
                    "the input went to the keyboard; for the serial port, leave out --keyboard"
                }
                (_, false) => {
                    "the input went to the serial port; for the PS/2 keyboard, add --keyboard"
                }
            }
            .into(),
        );
    }
    notes
}

fn is_only_on_screen(text: &str, run: &Run, outcome: &Outcome) -> bool {
    !run.screen && !outcome.screen.is_empty() && outcome.screen.contains(text.trim_end())
}

/// Reasons to doubt a pass.
pub(crate) fn doubts(
    run: &Run,
    outcome: &Outcome,
    undone: Option<&Undone>,
    panic: Option<&str>,
) -> Vec<String> {
    let mut doubts = Vec::new();
    let mut alarms = run.fail_on.iter().chain(&run.crash_on).peekable();
    if alarms.peek().is_none() {
        doubts.extend(panic.map(|line| {
            let line = String::from_iter(line.trim().chars().take(100));
            format!(
                "the guest printed {line:?}; if that is a failure, name its text with --crash-on"
            )
        }));
    } else if let Some(text) = alarms.find(|text| is_only_on_screen(text, run, outcome)) {
        doubts.push(format!(
            "{text:?} is on the screen, where it fails the run only with --screen"
        ));
    }
    if run.expect.is_some() {
        let left = undone.filter(|undone| **undone != Undone::NoPrompt(None));
        doubts.extend(
            left.map(|undone| format!("--expect ended the run, but {}", undone.describe(run))),
        );
    }
    doubts
}
