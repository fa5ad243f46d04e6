//! Runs in a `TrialMode`, through the library.

use std::time::Duration;

use headcrash_devices::{CauseKind, CommandResult, Ending};
use headcrash_runner::{Backend, Checkpoints, Io, Purpose, Report, Run, Start, Status, TrialMode};

use super::sandbox;
use crate::support::Sandbox;

fn trial(run: &Run, waits_for_ending: bool, start: Start) -> Report {
    let trial = Some(TrialMode {
        waits_for_ending,
        outlasts_failure: true,
        ..TrialMode::default()
    });
    let io = Io {
        trial,
        start,
        ..Io::default()
    };
    run.execute_with(io).unwrap()
}

fn shell(sandbox: &Sandbox, inputs: &[&str]) -> Run {
    let disk = format!("{},bus=ide,snapshot", sandbox.path("disk.img").display());
    let mut run = Run::kernel(sandbox.path("shell.elf")).disk(disk).unwrap();
    run.prompt = Some("$ ".into());
    (inputs.iter()).fold(run, |run, input| run.input(input).unwrap())
}

#[test]
fn a_hosted_trial_waits_for_a_command_in_flight_past_its_timeout() {
    let mut run = Run::built_in("verify").disk("size=1M").unwrap();
    run.backend = Backend::Hosted;
    let console = run.execute().unwrap().console;
    let (first_line, rest) = console.split_once('\n').unwrap();
    run.expect = Some(first_line.into());
    run.fail_on = run.expect.iter().cloned().collect();
    run.timeout = Some(Duration::from_secs(1));
    run = run.fault("delay,op=write,nth=1,for=2s").unwrap();

    let report = trial(&run, false, Start::Boot);
    let observed = &report.observed;
    assert!(report.passed() && observed.showed_failure, "{report}");
    assert_ne!(report.ending, Some(Ending::Timeout));
    let mut commands = observed.commands.iter();
    let delayed = commands.find(|it| !it.faults.is_empty()).unwrap();
    assert_eq!(delayed.result, CommandResult::Ok);
    assert!(observed.passed_at < Some(Duration::from_secs(1)) && !rest.is_empty());
    assert_eq!(
        observed.console_after_pass,
        report.console.len() - first_line.len() - 1
    );

    let report = trial(&run, true, Start::Boot);
    assert!(report.passed());
    assert_eq!(report.ending, Some(Ending::Timeout));
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_resumed_trial_observes_what_came_before_its_checkpoint() {
    let sandbox = sandbox();
    let mut run = shell(&sandbox, &["read", "write", "write", "write", "read"]);
    run.fail_on.push("mounted".into());
    let checkpoints = Checkpoints::new(Purpose::Faults);
    let first = trial(&run, false, Start::Saving(checkpoints.clone()));
    let run = run.fault("delay,op=read,nth=3,for=1ms").unwrap();
    let resumed = trial(&run, false, Start::Resuming(checkpoints));
    assert!(resumed.was_resumed);
    for report in [first, resumed] {
        assert!(
            report.passed() && report.observed.showed_failure,
            "{report}"
        );
        assert_eq!(report.observed.console_after_pass, 0);
        assert_eq!(report.observed.commands.len(), 9);
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_trial_says_how_its_guest_stopped() {
    let sandbox = sandbox();
    let mut run = shell(&sandbox, &["read"]).fault("unc,lba=1").unwrap();
    let halted = trial(&run, false, Start::Boot).observed;
    assert!(halted.is_stuck && halted.is_parked && !halted.is_polling_disks);
    assert_eq!(halted.crash_text.as_deref(), Some("panic: disk error"));

    run.rules = vec!["hang,lba=1".parse().unwrap()];
    run.timeout = Some(Duration::from_secs(1));
    let report = trial(&run, false, Start::Boot);
    let polling = &report.observed;
    assert_eq!(report.verdict.status, Status::TimedOut);
    assert!(polling.is_polling_disks && !polling.is_parked && !polling.is_stuck);
    let cause = report.controller.unwrap().cause.unwrap();
    assert_eq!(cause.kind, CauseKind::DriveHung);
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_halt_after_the_pass_is_a_timeout_only_if_the_ending_is_awaited() {
    let sandbox = sandbox();
    let mut run = shell(&sandbox, &["hang"]);
    (run.prompt, run.expect) = (None, Some("mounted".into()));
    for (waits_for_ending, ending) in [(false, Ending::Stopped), (true, Ending::Timeout)] {
        let report = trial(&run, waits_for_ending, Start::Boot);
        assert!(report.passed(), "{report}");
        assert_eq!(report.ending, Some(ending));
    }
}
