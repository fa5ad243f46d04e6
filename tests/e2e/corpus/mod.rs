//! Measures the verdicts on drivers that are known to be flawed or correct.
//!
//! `HEADCRASH_CORPUS=all` crosses every case with every ending. Any other value picks the cases
//! that have it in their command line. `--nocapture` shows the table.

mod cases;
mod guest;
mod table;

use std::sync::Mutex;
use std::thread;

use serde_json::Value;

use crate::support::{Sandbox, project_path, require};
use guest::{BUSES, Guest};
use table::Verdict;

/// One guest in this many is also swept. It shares no factor with the numbers of buses and endings.
const SWEPT: usize = 7;

pub(crate) fn sandbox_with_corpus() -> Sandbox {
    require("gcc", "gcc");
    let sandbox = Sandbox::new();
    let build = project_path("images/corpus/build");
    sandbox.program(build).passes();
    sandbox
}

/// Works on a guest for each CPU at a time, and returns the results in the guests' order.
fn for_each<'a, T: Send>(
    guests: impl Iterator<Item = &'a Guest> + Send,
    work: impl Fn(&Guest) -> T + Sync,
) -> Vec<(&'a Guest, T)> {
    let (queue, results) = (Mutex::new(guests.enumerate()), Mutex::new(Vec::new()));
    let next = || queue.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while let Some((index, guest)) = next() {
                    let result = work(guest);
                    results.lock().unwrap().push((index, (guest, result)));
                }
            });
        }
    });
    let mut results = results.into_inner().unwrap();
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

/// Runs `audit` or `sweep`, and returns its verdict and its report.
fn judge(sandbox: &Sandbox, guest: &Guest, words: &str) -> (Verdict, Value) {
    let report = format!("{}.json", guest.name);
    let command = guest.command(sandbox, words).args(["--report", &report]);
    let verdict = Verdict::of(&command.words("--jobs 2").run());
    (verdict, sandbox.json(&report))
}

fn list<'a>(report: &'a Value, key: &str) -> &'a [Value] {
    report[key].as_array().map_or(&[], Vec::as_slice)
}

/// Names a guest whose verdict is off, with its command and the trials that are to blame.
fn describe(guest: &Guest, verdict: Verdict, report: &Value) -> String {
    let kind = if guest.is_flawed { "flawed" } else { "correct" };
    let quoted = |word: &String| {
        let quote = if word.contains(' ') { "'" } else { "" };
        format!(" {quote}{word}{quote}")
    };
    let options = String::from_iter(guest.options().iter().map(quoted));
    let name = &guest.name;
    let mut text = format!("{verdict:?}, though {kind}: {name}\n  headcrash audit{options}");
    if guest.is_flawed {
        text += &format!(" --only {}", guest.trials);
    }
    let entries = list(report, "problems").iter();
    for entry in entries.chain(list(report, "undecided").iter().take(1)) {
        text += &format!("\n  {}", entry["command"].as_str().unwrap());
    }
    text + "\n"
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_every_case_passes_a_strict_run() {
    let sandbox = sandbox_with_corpus();
    for_each(guest::chosen().iter(), |guest| {
        guest.command(&sandbox, "run --strict").passes();
    });
}

/// The cases leave out most quirks, so this shows that a flaw is all that is wrong with them.
#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_the_plain_drivers_pass_under_every_quirk() {
    let sandbox = sandbox_with_corpus();
    for bus in BUSES {
        sandbox
            .headcrash("audit --kernel corpus.elf --memory 16M --allow spin-up")
            .words(&format!("--disk corpus.img,bus={bus} --append"))
            .arg(format!("{bus} total exit"))
            .passes();
    }
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_audits_fail_the_flaws_and_blame_no_correct_driver() {
    let (sandbox, guests) = (sandbox_with_corpus(), guest::chosen());
    let audits = for_each(guests.iter(), |guest| {
        let words = format!("audit --allow {}", guest.waivers());
        judge(&sandbox, guest, &words)
    });
    for (guest, (verdict, report)) in &audits {
        match (guest.is_flawed, verdict) {
            (true, Verdict::Fail) | (false, Verdict::Pass) => {}
            _ => println!("{}", describe(guest, *verdict, report)),
        }
        if guest.is_flawed && !guest.quirks().is_empty() {
            let causes = list(report, "problems")
                .iter()
                .flat_map(|it| list(it, "allow"));
            let is_named = |cause: &Value| guest.quirks().iter().any(|quirk| cause == quirk);
            assert!(
                causes.into_iter().any(is_named),
                "{}: {report:#}",
                guest.name
            );
        }
    }
    // So the short plan finds every flaw that the exhaustive one does.
    let unfound = audits
        .iter()
        .filter(|(guest, audit)| guest.is_flawed && audit.0 != Verdict::Fail);
    for_each(unfound.map(|(guest, _)| *guest), |guest| {
        let words = format!("audit --exhaustive --allow {}", guest.waivers());
        let (verdict, report) = judge(&sandbox, guest, &words);
        assert_ne!(
            verdict,
            Verdict::Fail,
            "only --exhaustive finds {}",
            describe(guest, verdict, &report)
        );
    });
    let verdicts = Vec::from_iter(audits.iter().map(|(guest, audit)| (*guest, audit.0)));
    println!("{}", table::table(&verdicts));

    let [found, undecided, missed] = table::count(&verdicts, |guest| guest.is_flawed);
    assert_eq!(missed, 0, "flaws passed");
    assert!(
        100 * found >= 95 * (found + undecided),
        "under 95% of the flaws failed"
    );
    let [blamed, undecided, passed] = table::count(&verdicts, |guest| !guest.is_flawed);
    assert_eq!(blamed, 0, "correct drivers were blamed");
    assert!(
        10 * undecided <= undecided + passed,
        "over a tenth of the correct drivers were undecided"
    );
}

/// Sweeps the guest, and audits the same trials. Returns a line for each disagreement.
fn disagreements(sandbox: &Sandbox, guest: &Guest) -> Vec<String> {
    let (_, sweep) = judge(sandbox, guest, "sweep --kinds unc,abrt");
    let runs = list(&sweep, "runs");
    assert!(!runs.is_empty(), "{} had no trial", guest.name);
    let only = |run: &Value| format!(" --only {}", run["fault"].as_str().unwrap());
    let (failed, others): (Vec<_>, Vec<_>) = runs.iter().partition(|run| run["failed"] == true);
    let mut expected = Vec::from_iter(failed.into_iter().map(|run| (only(run), Verdict::Fail)));
    if !others.is_empty() {
        let verdict = match list(&sweep, "undecided") {
            [] => Verdict::Pass,
            _ => Verdict::Undecided,
        };
        expected.push((others.into_iter().map(only).collect(), verdict));
    }
    let disagreement = |(trials, swept): (String, Verdict)| {
        let (audited, _) = judge(sandbox, guest, &format!("audit{trials}"));
        let name = &guest.name;
        (audited != swept).then(|| format!("{name}: sweep {swept:?}, audit {audited:?}:{trials}"))
    };
    expected.into_iter().filter_map(disagreement).collect()
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_sweep_and_audit_agree() {
    let (sandbox, guests) = (sandbox_with_corpus(), guest::chosen());
    let swept = guests.iter().step_by(SWEPT);
    let results = for_each(swept, |guest| disagreements(&sandbox, guest));
    let lines = Vec::from_iter(results.into_iter().flat_map(|(_, lines)| lines));
    assert!(lines.is_empty(), "{}", lines.join("\n"));
}
