//! A sweep of a guest that another program runs.

use std::io;
use std::process::Command;
use std::time::Duration;

use headcrash_explore::Control;
use headcrash_explore::sweep::{self, Guest, Observed, Options, Outcome, Pattern, Request};
use headcrash_faults::{Op, Rule};

/// Gives three reads. It survives a fault at the first, reports the second, and dies of the third.
struct Script;

impl Guest for Script {
    fn command(&self, request: &Request) -> Command {
        let script = "echo noise >&2; case $0 in *nth=2) exit 1;; *nth=3) kill -9 $$;; esac";
        let mut command = Command::new("sh");
        command.args([
            "-c",
            script,
            &request.fault.map(Rule::to_string).unwrap_or_default(),
        ]);
        command
    }

    fn observe(&self, _: &Request) -> io::Result<Observed> {
        let mut observed = Observed::default();
        observed.fired = true;
        observed.commands.insert((0, Op::Read), 3);
        Ok(observed)
    }

    fn is_relevant(&self, line: &str) -> bool {
        line != "noise\n"
    }

    fn repeat(&self, _: Option<&Rule>, _: Option<Duration>, outcome: Outcome) -> String {
        format!("again {outcome}")
    }
}

#[test]
fn a_programs_statuses_become_outcomes() {
    let mut options = Options::default();
    options.patterns = Pattern::parse_list("unc").unwrap();
    let report = sweep::sweep(&Script, &[], &options, &Control::default()).unwrap();
    let outcomes = Vec::from_iter(report.runs.iter().map(|run| run.outcome));
    assert_eq!(
        outcomes,
        [Outcome::Passed, Outcome::ReportedError, Outcome::Crashed]
    );
    assert_eq!(report.runs[2].command, "again crashed");
    assert_eq!(report.runs[2].run.as_ref().unwrap().output, "");
}
