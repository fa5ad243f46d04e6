//! The judge against a model guest, and the rules that every verdict must keep.
//!
//! Rule 10, that a promise counts from the moment that it is made, is about crash states. Its test
//! is in `crash::brute_force`.

mod model;

use headcrash_devices::{Finding, Mistake};

use super::Outcome::{self, *};
use super::{End, Evidence, Stall, judge, judge_alone};
use model::{ENDINGS, Ending, Guest, OnError, Work};

const READ: &str = "unc,disk=0,op=read,nth=2";
const WRITE: &str = "abrt,disk=0,op=write,nth=1";
const SLOW: &str = "delay,for=50ms,disk=0,op=read,nth=2";
const MESSAGES: [&str; 5] = ["error: cannot", "Lesefehler", "ошибка", "読めません", "E"];

/// Each guest and trial, with the right outcome whatever the guest's language and ending.
#[rustfmt::skip]
const TABLE: &[(Work, OnError, &str, Outcome)] = &[
    (Work::ShowNumbers, OnError::Retry,         READ,  Passed),
    (Work::Copy,        OnError::Retry,         WRITE, Passed),
    (Work::ShowNumbers, OnError::ReportAndStop, READ,  ReportedError),
    (Work::ShowText,    OnError::ReportAndSkip, READ,  ReportedError),
    (Work::Copy,        OnError::ReportAndSkip, READ,  ReportedError),
    (Work::Copy,        OnError::ReportAndSkip, WRITE, ReportedError),
    (Work::Copy,        OnError::ReportAndSkip, SLOW,  Passed),
    (Work::ShowNumbers, OnError::Ignore,        READ,  WrongOutput),
    (Work::ShowText,    OnError::Ignore,        READ,  WrongOutput),
    (Work::Copy,        OnError::Ignore,        READ,  WrongData),
    (Work::Copy,        OnError::Ignore,        WRITE, Swallowed),
    (Work::ShowNumbers, OnError::ReportAndUse,  READ,  WrongOutput),
    (Work::ShowText,    OnError::ReportAndUse,  READ,  WrongOutput),
    (Work::Copy,        OnError::ReportAndUse,  READ,  WrongData),
    (Work::ShowNumbers, OnError::GiveZeros,     READ,  WrongOutput),
    (Work::Copy,        OnError::GiveZeros,     READ,  WrongData),
    (Work::ShowNumbers, OnError::Skip,          READ,  Swallowed),
    (Work::Copy,        OnError::Skip,          READ,  Swallowed),
    (Work::ShowNumbers, OnError::StayDead,      READ,  NoRecovery),
    (Work::Copy,        OnError::StayDead,      READ,  NoRecovery),
    (Work::ShowNumbers, OnError::Panic,         READ,  Crashed),
    (Work::Copy,        OnError::Hang,          WRITE, Hung),
    (Work::ShowNumbers, OnError::Impatient,     SLOW,  WrongOutput),
    (Work::Copy,        OnError::Impatient,     SLOW,  WrongData),
];

/// Every row of the table with every ending, with and without a time on the console.
fn rows() -> impl Iterator<Item = (Guest, &'static str, Outcome)> {
    TABLE.iter().flat_map(|&(work, on_error, trial, outcome)| {
        let variants = ENDINGS.into_iter().flat_map(|it| [(it, false), (it, true)]);
        variants.map(move |(ending, prints_time)| {
            let guest = Guest {
                ending,
                prints_time,
                ..Guest::new(work, on_error)
            };
            (guest, trial, outcome)
        })
    })
}

/// Judges a trial as the executor does. `edit` changes the evidence of every run.
fn verdict_with(guest: &Guest, trial: &str, edit: impl Fn(&mut Evidence)) -> Outcome {
    let run = |trial| {
        let mut evidence = guest.run(trial);
        edit(&mut evidence);
        evidence
    };
    let (judged, clean) = (run(trial.parse().unwrap()), run(Default::default()));
    let mut twins = Vec::new();
    loop {
        match judge(&judged, &clean, &Vec::from_iter(&twins)) {
            Ok(verdict) => {
                let is_explained = verdict.reason.as_ref().is_some_and(|it| it.contains("; "));
                assert!(verdict.outcome != Unclear || is_explained, "{verdict:?}");
                return verdict.outcome;
            }
            Err(twin) => twins.push(run(*twin)),
        }
        assert!(twins.len() < 24, "the judge asks for ever");
    }
}

fn verdict(guest: &Guest, trial: &str) -> Outcome {
    verdict_with(guest, trial, |_| ())
}

/// Changes the evidence of the judged trial alone.
fn in_trial(edit: impl Fn(&mut Evidence)) -> impl Fn(&mut Evidence) {
    move |run| {
        if run.trial.twin_run == 0 && !run.trial.is_unchanged() {
            edit(run);
        }
    }
}

fn mistake(time_ns: u64) -> Finding {
    Finding {
        mistake: Mistake::WriteWhileBusy,
        advice: false,
        disk: Some(0),
        time_ns,
        what: String::new(),
        rule: "",
        location: None,
        cpu: None,
        backtrace: Vec::new(),
        count: 1,
    }
}

#[test]
fn each_row_has_its_outcome_with_every_ending() {
    for (guest, trial, outcome) in rows() {
        assert_eq!(verdict(&guest, trial), outcome, "{guest:?} with {trial}");
    }
}

#[test]
fn rule_1_more_knowledge_never_hides_a_problem() {
    for (guest, trial, _) in rows().filter(|row| row.2.is_problem()) {
        for knowledge in 0..8 {
            let edit = in_trial(|run| {
                run.shows_failure = knowledge & 1 != 0;
                run.passes_check = Some(true).filter(|_| knowledge & 2 != 0);
                // A text of `--expect` that never shows.
                run.has_passed &= knowledge & 4 == 0;
            });
            let outcome = verdict_with(&guest, trial, edit);
            assert!(outcome.is_problem(), "{guest:?}, {knowledge}: {outcome}");
        }
    }
}

#[test]
fn rule_2_wrong_data_is_a_problem_under_quirks_and_delays_too() {
    for (work, on_error, trial, outcome) in [
        (Work::Copy, OnError::Impatient, SLOW, WrongData),
        (Work::ShowText, OnError::Impatient, SLOW, WrongOutput),
        (Work::StoreRam, OnError::Retry, "dirty-ram", WrongData),
        (Work::ShowRam, OnError::Retry, "dirty-ram", WrongOutput),
        (
            Work::ShowNumbers,
            OnError::Impatient,
            "slow-sectors",
            WrongOutput,
        ),
        (Work::Copy, OnError::Impatient, "slow-sectors", WrongData),
    ] {
        let guest = Guest::new(work, on_error);
        assert_eq!(verdict(&guest, trial), outcome, "{guest:?} with {trial}");
    }
}

#[test]
fn rule_3_neither_data_nor_a_true_message_excuses_wrong_data() {
    // The model's sectors read like error messages.
    assert_eq!(
        verdict(&Guest::new(Work::ShowText, OnError::Ignore), READ),
        WrongOutput
    );
    for work in [Work::ShowNumbers, Work::ShowText, Work::Copy] {
        let guest = Guest::new(work, OnError::ReportAndUse);
        let exits_with_failure =
            in_trial(|run| (run.end, run.has_passed) = (End::Failure(1), false));
        let outcome = verdict_with(&guest, READ, exits_with_failure);
        assert!(
            matches!(outcome, WrongData | WrongOutput),
            "{work:?}: {outcome}"
        );
    }
}

#[test]
fn rule_4_a_trial_answers_for_its_own_fault_only() {
    let guest = Guest::new(Work::Copy, OnError::Retry);
    let always_fails = |run: &mut Evidence| run.disks[0].unmended.writes.insert(900..901, ());
    assert_eq!(verdict_with(&guest, READ, always_fails), Passed);

    let errs_at = |time| in_trial(move |run| run.findings.push(mistake(time)));
    assert_eq!(verdict_with(&guest, READ, errs_at(u64::MAX)), BrokeProtocol);
    assert_eq!(
        verdict_with(&guest, READ, errs_at(0)),
        Passed,
        "it came before the fault"
    );
    // Only the second clean run has it.
    let runs = std::cell::Cell::new(0);
    let comes_and_goes = |run: &mut Evidence| {
        run.findings
            .extend((runs.replace(runs.get() + 1) != 1).then(|| mistake(u64::MAX)));
    };
    assert_eq!(verdict_with(&guest, READ, comes_and_goes), Passed);
}

#[test]
fn rule_5_a_fault_that_never_fired_proves_nothing() {
    for (guest, ..) in rows() {
        assert_eq!(verdict(&guest, "unc,disk=0,op=read,nth=99"), NotReached);
    }
}

#[test]
fn rule_6_a_correct_driver_passes_on_all_legal_hardware() {
    let trials = [
        READ,
        WRITE,
        SLOW,
        "dirty-ram",
        "slow-sectors",
        "other-irq",
        "no-msi+other-irq",
    ];
    let is_correct = |guest: &Guest| {
        matches!(
            guest.on_error,
            OnError::Retry | OnError::ReportAndStop | OnError::ReportAndSkip
        )
    };
    for (guest, ..) in rows().filter(|row| is_correct(&row.0)) {
        for trial in trials {
            let outcome = verdict(&guest, trial);
            assert!(outcome > Unclear, "{guest:?} with {trial}: {outcome}");
        }
    }
}

#[test]
fn rule_7_no_evidence_is_no_pass() {
    let guest = Guest::new(Work::Copy, OnError::ReportAndSkip);
    let cut = |check| in_trial(move |run| (run.end, run.passes_check) = (End::PowerCut, check));
    let outcomes = [None, Some(true), Some(false)].map(|it| verdict_with(&guest, WRITE, cut(it)));
    assert_eq!(outcomes, [Unclear, PowerCut, FailedCheck]);

    let lost = "lost-write,disk=0,op=write,nth=1";
    assert_eq!(verdict(&guest, lost), Unclear);
    assert_eq!(
        verdict_with(&guest, lost, in_trial(|run| run.passes_check = Some(true))),
        Passed
    );

    // One message for an error and for wrong data does not show which of them the guest saw.
    let mut guest = Guest::new(Work::Verify, OnError::ReportAndSkip);
    guest.ending = Ending::Prompt;
    assert_eq!(verdict(&guest, READ), Unclear);
    assert_eq!(
        verdict_with(&guest, READ, in_trial(|run| run.shows_failure = true)),
        ReportedError
    );
}

#[test]
fn rule_8_the_language_does_not_matter() {
    for (guest, trial, outcome) in rows() {
        for message in MESSAGES {
            let guest = Guest { message, ..guest };
            assert_eq!(verdict(&guest, trial), outcome, "{guest:?} with {trial}");
        }
    }
}

/// A sweep and an audit call the one function, and a boot on a crash state calls `judge_alone`.
#[test]
fn rule_9_a_new_panic_is_a_crash_everywhere() {
    for (guest, trial, _) in rows() {
        for end in [
            End::Success,
            End::Failure(1),
            End::PowerOff,
            End::Stopped,
            End::Timeout(Stall::Parked),
        ] {
            let panics = |run: &mut Evidence| (run.panic, run.end) = (Some("panic".into()), end);
            assert_eq!(verdict_with(&guest, trial, in_trial(panics)), Crashed);
            let mut reboot = guest.run(Default::default());
            panics(&mut reboot);
            assert_eq!(judge_alone(&reboot).outcome, Crashed);
        }
    }
}

#[test]
fn rule_11_a_passing_fault_must_pass() {
    for work in [Work::ShowNumbers, Work::ShowText, Work::Copy] {
        let outcomes = [
            OnError::StayDead,
            OnError::ReportAndSkip,
            OnError::ReportAndStop,
        ]
        .map(|on_error| verdict(&Guest::new(work, on_error), READ));
        assert_eq!(
            outcomes,
            [NoRecovery, ReportedError, ReportedError],
            "{work:?}"
        );
    }
}

#[test]
fn a_stall_is_a_hang_unless_the_guest_has_no_other_way_to_end() {
    let mut guest = Guest::new(Work::ShowNumbers, OnError::ReportAndStop);
    for (ending, stall, outcome) in [
        (Ending::ExitCode, Stall::Parked, Hung),
        (Ending::Prompt, Stall::Parked, Hung),
        (Ending::ExpectThenHalt, Stall::Parked, ReportedError),
        (Ending::ExpectThenHalt, Stall::Polling, Hung),
        (Ending::ExpectThenHalt, Stall::Unknown, Unclear),
    ] {
        guest.ending = ending;
        let stalls = in_trial(|run| (run.end, run.has_passed) = (End::Timeout(stall), false));
        assert_eq!(
            verdict_with(&guest, READ, stalls),
            outcome,
            "{ending:?}, {stall:?}"
        );
    }
}
