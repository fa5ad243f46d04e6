//! Whether a run passed, and why.

use headcrash_devices::Ending;
use headcrash_text::counted;
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::backend::Outcome;
use crate::{Run, Status, Stop};

/// Whether a run passed, and why.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verdict {
    /// What the `headcrash` command would exit with.
    pub status: Status,
    /// Why, in words.
    pub reason: String,
    /// Strict mode is on, and found a mistake. A worse ending may have decided the status.
    pub strict_failed: bool,
}

impl Verdict {
    pub(super) fn of(
        outcome: &Outcome,
        run: &Run,
        saw_expected_text: bool,
        stop: &Stop,
    ) -> Verdict {
        let (mut status, mut reason) = by_ending(&outcome.ending, run.success_code, stop);
        match &run.expect {
            Some(text) if saw_expected_text => {
                (status, reason) = (Status::Passed, format!("the console showed {text:?}"));
            }
            Some(text) => {
                reason = format!("the console never showed {text:?}, and {reason}");
                if status == Status::Passed {
                    status = Status::Failed;
                }
            }
            None => {}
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

    pub(super) fn could_not_run(reason: String) -> Verdict {
        Verdict {
            status: Status::CouldNotRun,
            reason,
            strict_failed: false,
        }
    }

    /// Whatever the guest did, a run whose results the host lost cannot be trusted.
    pub(super) fn fail_on_host(&mut self, error: impl std::fmt::Display) {
        self.status = Status::CouldNotRun;
        self.reason = format!("{error}; before that, {}", self.reason);
    }
}

fn by_ending(ending: &Ending, success_code: u32, stop: &Stop) -> (Status, String) {
    let without_code = |what: &str| match success_code {
        0 => (Status::Passed, what.to_owned()),
        code => (Status::Failed, format!("{what} without exit code {code}")),
    };
    match ending {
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
        Ending::Timeout => (Status::TimedOut, "the guest did not end".into()),
        Ending::PowerCut => (
            Status::PowerCut,
            "a fault stopped the machine, as planned".into(),
        ),
        _ => (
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
