//! Whether a run passed, and why.

use headcrash_devices::Ending;
use headcrash_text::{counted, format_duration};
use headcrash_vmm::EarlyEnd;
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::backend::Outcome;
use crate::script::Script;
use crate::search::Watch;
use crate::typist::Undone;
use crate::{Run, Status, Step, Stop};

/// After a last input with one of these words, the guest is meant to end and show no prompt.
const FAREWELLS: [&str; 8] = [
    "exit", "halt", "off", "poweroff", "quit", "reboot", "restart", "shutdown",
];

/// Whether a run passed, and why.
#[derive(Clone, Debug)]
pub struct Verdict {
    /// What the `headcrash` command would exit with.
    pub status: Status,
    /// Why, in words.
    pub reason: String,
    /// Strict mode is on, and found a mistake. A worse ending may have decided the status.
    pub strict_failed: bool,
    /// Whether the way that the guest ended decided the status, and nothing on its console did.
    pub is_by_ending: bool,
    /// The guest gave an exit code that is for the caller to judge.
    is_left_to_caller: bool,
}

impl Verdict {
    pub(super) fn of(
        outcome: &Outcome,
        run: &Run,
        script: &Script,
        undone: Option<&Undone>,
        stop: &Stop,
    ) -> Verdict {
        let (ending_status, ending) = by_ending(outcome, run, stop);
        let by_console = by_console(
            &outcome.ending,
            (ending_status, &ending),
            run,
            script,
            undone,
        );
        let mut is_by_ending = by_console.is_none();
        let (mut status, mut reason) = by_console.unwrap_or((ending_status, ending));

        // A kernel that has panicked may still power off, reboot or prompt.
        let has_exit_code = matches!(outcome.ending, Ending::Exit(_));
        let is_vouched_for =
            run.expect.is_some() || has_exit_code && ending_status == Status::Passed;
        if let (Some(line), Status::Passed, false) = (&script.panic.found, status, is_vouched_for) {
            (status, is_by_ending) = (Status::Crashed, false);
            reason = format!("the guest printed {line:?}, and {reason}");
        }

        let findings = outcome.summary.findings.iter();
        let mistakes = findings.filter(|finding| !finding.advice).count();
        let strict_failed = run.strict && mistakes > 0;
        if strict_failed && matches!(status, Status::Passed | Status::Failed | Status::PowerCut) {
            status = Status::Failed;
            let mistakes = counted(mistakes, "driver mistake");
            reason = format!("strict mode found {mistakes}; {reason}");
        }

        let mut verdict = Verdict {
            status,
            reason,
            strict_failed,
            is_by_ending: is_by_ending && !strict_failed,
            is_left_to_caller: is_by_ending && has_exit_code && run.any_code_passes,
        };
        for (number, disk) in outcome.summary.disks.iter().enumerate() {
            if let Some(error) = &disk.close_error {
                verdict.fail_on_host(format!(
                    "the host could not store all of disk {number}'s writes: {error}"
                ));
            }
        }
        verdict
    }

    /// The status in a sentence. An exit code that was not judged has not passed.
    pub(super) fn words(&self) -> String {
        match self.status {
            Status::Passed if self.is_left_to_caller => "ended".into(),
            status => status.words(),
        }
    }

    pub(super) fn could_not_run(reason: String) -> Verdict {
        Verdict {
            status: Status::CouldNotRun,
            reason,
            strict_failed: false,
            is_by_ending: false,
            is_left_to_caller: false,
        }
    }

    /// Whatever the guest did, a run whose results the host lost cannot be trusted.
    pub(super) fn fail_on_host(&mut self, error: impl std::fmt::Display) {
        (self.status, self.is_by_ending) = (Status::CouldNotRun, false);
        self.reason = format!("{error}; before that, {}", self.reason);
    }
}

/// The verdict, if what the console showed or failed to show has a say in it.
fn by_console(
    ending: &Ending,
    (status, how_it_ended): (Status, &str),
    run: &Run,
    script: &Script,
    undone: Option<&Undone>,
) -> Option<(Status, String)> {
    let showed = |text: &str| format!("the console showed {text:?}");
    let crash = script.crash_text().map(|text| (Status::Crashed, text));
    let failure = script.failure_text().map(|text| (Status::Failed, text));
    if let Some((alarm_status, text)) = crash.or(failure).filter(|_| script.has_failed()) {
        return Some(match status {
            Status::Crashed => (status, format!("{}, and {how_it_ended}", showed(text))),
            _ => (alarm_status, showed(text)),
        });
    }
    let never = |watch: &Option<Watch>, option: &str| {
        let unseen = watch.as_ref().filter(|watch| !watch.has_shown())?;
        Some(format!(
            "the console never showed {:?}{option}",
            unseen.text
        ))
    };
    let no_start = never(&script.start, " for --start-at");
    if script.passed_at.is_some() {
        let prompt = || {
            format!(
                "the prompt {:?} showed, with no input left",
                run.prompt.as_deref().unwrap_or_default()
            )
        };
        let reason = run.expect.as_deref().map_or_else(prompt, showed);
        return Some(match no_start {
            Some(lack) => (Status::Failed, format!("{reason}, but {lack}")),
            None => (Status::Passed, reason),
        });
    }
    let undone =
        undone.filter(|undone| **undone != Undone::NoPrompt(None) || !needs_no_prompt(ending, run));
    let lack = undone
        .map(|undone| undone.describe(run))
        .or(never(&script.expected, ""))
        .or(no_start)?;
    let status = if status == Status::Passed {
        Status::Failed
    } else {
        status
    };
    Some((status, format!("{lack}, and {how_it_ended}")))
}

/// An exit code is a verdict of the guest's own. But kernels also power off or reboot when they
/// panic, so that counts only if the last input asked for it.
fn needs_no_prompt(ending: &Ending, run: &Run) -> bool {
    let is_farewell = |line: &[u8]| {
        let mut words = line.split(|byte| !byte.is_ascii_alphabetic());
        words.any(|word| {
            FAREWELLS
                .iter()
                .any(|farewell| word.eq_ignore_ascii_case(farewell.as_bytes()))
        })
    };
    let last_input = run.steps.iter().rev().find_map(|step| match step {
        Step::Input(line) => Some(line),
        Step::Wait(_) => None,
    });
    match (ending, last_input) {
        _ if run.expect.is_some() => true,
        (Ending::Exit(_), Some(_)) => true,
        (Ending::PowerOff | Ending::Reboot, Some(line)) => is_farewell(line),
        _ => false,
    }
}

fn by_ending(outcome: &Outcome, run: &Run, stop: &Stop) -> (Status, String) {
    let success_code = run.success_code;
    let without_code = |what: &str| match success_code {
        0 => (Status::Passed, what.to_owned()),
        code => (Status::Failed, format!("{what} without exit code {code}")),
    };
    match &outcome.ending {
        Ending::Exit(code) if run.any_code_passes => (
            Status::Passed,
            format!("the guest exited with code {code}, which is for the caller to judge"),
        ),
        Ending::Exit(code) if *code == success_code => {
            (Status::Passed, format!("the guest exited with code {code}"))
        }
        Ending::Exit(code) => {
            let reason = format!("the guest exited with code {code}, not {success_code}");
            (Status::Failed, reason)
        }
        Ending::PowerOff => without_code("the guest powered off"),
        Ending::Reboot => without_code("the guest asked for a reboot"),
        Ending::Crash(cause) => (Status::Crashed, format!("the guest crashed: {cause}")),
        Ending::Timeout => {
            let reason = match outcome.early_end {
                None => "the guest did not end",
                Some(EarlyEnd::InterruptsOff) => {
                    "the guest halted with interrupts off, so it can never wake"
                }
                Some(EarlyEnd::NothingWakes) if outcome.exits.is_none() => {
                    "the guest did not end: its tasks are deadlocked"
                }
                Some(EarlyEnd::NothingWakes) => "the guest has halted, and nothing can wake it",
                Some(EarlyEnd::EndlessLoop) => "the guest is in a loop that nothing can end",
                Some(EarlyEnd::NoProgress(time)) => {
                    let time = format_duration(time);
                    return (
                        Status::TimedOut,
                        format!("the guest has made no progress for {time}"),
                    );
                }
            };
            (Status::TimedOut, reason.into())
        }
        Ending::PowerCut => (
            Status::PowerCut,
            "a fault stopped the machine, as planned".into(),
        ),
        Ending::Stopped => (
            stop.signal().map_or(Status::Failed, Status::Interrupted),
            "the guest was stopped".into(),
        ),
    }
}

impl Serialize for Verdict {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("status", self.status.name())?;
        map.serialize_entry("exit_status", &self.status.code())?;
        map.serialize_entry("reason", &self.reason)?;
        map.serialize_entry("strict_failed", &self.strict_failed)?;
        map.end()
    }
}
