//! From the ledger to the report's problems.

use headcrash_devices::{Bus, Finding, Frame, Mistake};
use headcrash_runner::shell::CommandLine;
use headcrash_runner::{Backend, Moment, Run, Status};
use headcrash_text::format_duration;

use super::bench::{Bench, Evidence};
use super::judge::{Change, Judge, Sighting, Symptom, is_harmful};
use super::ledger::{Key, Ledger};
use super::options::Options;
use super::report::Problem;
use super::topic::{Duty, Topic};
use super::{lessons, traffic};
use crate::Check;
use crate::process::TAIL_BYTES;
use crate::text::lines_before_last;

/// How many lines that differ, or that a check printed, a problem quotes.
const QUOTED_LINES: usize = 6;

pub(super) struct Describer<'a> {
    /// As the user gave it, with what it read from a pipe.
    pub(super) run: &'a Run,
    pub(super) options: &'a Options,
    pub(super) bench: &'a Bench<'a>,
    pub(super) judge: &'a Judge<'a>,
}

/// What a problem is described from: a sighting, or a part of the clean run.
#[derive(Clone, Copy)]
struct Case<'a> {
    symptom: Symptom,
    evidence: &'a Evidence,
    findings: &'a [Finding],
    change: Option<&'a Change>,
}

impl<'a> From<&'a Sighting> for Case<'a> {
    fn from(sighting: &'a Sighting) -> Self {
        Self {
            symptom: sighting.symptom,
            evidence: &sighting.evidence,
            findings: &sighting.findings,
            change: sighting.change.as_ref(),
        }
    }
}

impl Describer<'_> {
    /// One for each kind of mistake, and one if the check failed.
    pub(super) fn problems_of_clean_run(
        &self,
        repeats: impl Fn(Mistake) -> Option<bool>,
    ) -> Vec<Problem> {
        let evidence = self.judge.clean;
        let case = |symptom| Case {
            symptom,
            evidence,
            findings: &[],
            change: None,
        };
        let mut problems = Vec::new();
        for mistake in self.clean_mistakes() {
            let mut findings = evidence.report.findings.clone();
            findings.retain(|finding| finding.mistake == mistake);
            let case = Case {
                findings: &findings,
                ..case(Symptom::BrokeProtocol)
            };
            problems.push(self.problem(&Key::Mistake(mistake), case, repeats(mistake)));
        }
        if evidence.check.is_some() && !self.options.waives(&evidence.trial) {
            let key = Key::Topic(Topic::Unchanged, None);
            problems.push(self.problem(&key, case(Symptom::FailedCheck), None));
        }
        problems
    }

    pub(super) fn problems(&self, ledger: &Ledger) -> Vec<Problem> {
        let mut problems = Vec::new();
        let is_explained = |key: &Key| match key {
            Key::Topic(topic, bus) => {
                (topic.milder()).is_some_and(|it| ledger.has(&Key::Topic(it, *bus)))
            }
            _ => false,
        };
        for entry in ledger.0.iter().filter(|entry| !is_explained(&entry.key)) {
            let Some((sighting, repeats)) = entry.best() else {
                continue;
            };
            let mut problem = self.problem(&entry.key, sighting.into(), repeats);
            problem.trials = entry.trials;
            // Or else the harsher topic would take its place as soon as it was waived.
            if let Key::Topic(topic, bus) = entry.key {
                let explained = Topic::all()
                    .filter(|it| it.milder() == Some(topic) && ledger.has(&Key::Topic(*it, bus)));
                problem.allow.extend(explained.map(Topic::name));
            }
            problems.push(problem);
        }
        problems
    }

    fn problem(&self, key: &Key, case: Case, repeats: Option<bool>) -> Problem {
        let Case {
            symptom,
            evidence,
            findings,
            ..
        } = case;
        let (trial, topic) = (&evidence.trial, evidence.trial.topic());
        let (name, lesson) = match key {
            Key::Mistake(mistake) => (mistake.name().into(), lessons::of_mistake(*mistake)),
            Key::Mix(name) => (name.clone(), lessons::of_topic(topic, &trial.quirks)),
            Key::Topic(..) => (topic.name().into(), lessons::of_topic(topic, &trial.quirks)),
        };
        let allow = match (key, trial.quirks.first()) {
            (Key::Mistake(mistake), _) => mistake.name(),
            (Key::Mix(_), Some(quirk)) => quirk.name(),
            _ => topic.name(),
        };
        let bus = match key {
            Key::Topic(_, Some(Bus::Ide)) => " on IDE",
            Key::Topic(_, Some(_)) => " on AHCI",
            _ => "",
        };
        let mut causes = trial.causes();
        for name in findings.iter().map(|finding| finding.mistake.name()) {
            if !causes.iter().any(|cause| cause == name) {
                causes.push(name.into());
            }
        }
        Problem {
            name,
            title: format!("{}{bus}, the guest {symptom}", lessons::occasion(topic)),
            symptom,
            causes,
            trials: 1,
            repeats,
            guest: self.account(case),
            quote: self.quote(case),
            hardware: lesson.hardware,
            remedy: lesson.remedy,
            command: self.command(key, case),
            debug_command: self.debug_command(key, case),
            allow: vec![allow],
            findings: findings.to_vec(),
            backtraces: evidence.report.backtraces.clone(),
            console: tail(&evidence.text()),
            trace: traffic::abridge(&evidence.trace),
            topic,
        }
    }

    /// What the guest did, a sentence at a time.
    fn account(&self, case: Case) -> Vec<String> {
        let (evidence, report) = (&case.evidence, &case.evidence.report);
        let mut account = Vec::from_iter(
            evidence
                .struck()
                .map(|(command, _)| format!("the fault struck {command}")),
        );
        let backtraces = |moment| {
            report
                .backtraces
                .iter()
                .filter(move |it| it.moment == moment)
        };
        account.extend(backtraces(Moment::Fault).map(|it| sentence(it.lines())));
        for finding in case.findings {
            let place = finding.location.map(|address| format!(", at {address:#x}"));
            let cpu = finding.cpu.map(|number| format!(" on CPU {number}"));
            let (what, place) = (&finding.what, place.unwrap_or_default());
            let deed = format!("the driver {what}{place}{}", cpu.unwrap_or_default());
            account.push(sentence(
                [deed].into_iter().chain(Frame::lines(&finding.backtrace)),
            ));
        }
        if matches!(
            case.symptom,
            Symptom::Swallowed | Symptom::TrustedFlush | Symptom::WrongOutput
        ) {
            let unmended = evidence.remains.unmended.iter();
            account.extend(unmended.map(|what| format!("{what} was never made good")));
        }
        if let Some(change) = &case.change {
            account.extend((change.unused_disk).map(|disk| {
                format!("the guest never read or wrote disk {disk}, which the clean run does")
            }));
            if case.symptom == Symptom::Swallowed {
                account.extend(change.sectors.first().map(ToString::to_string));
            }
        }
        let reason = report.verdict.reason.lines().next().unwrap_or_default();
        account.push(match evidence.status() {
            Status::Passed if case.symptom == Symptom::Crashed => {
                "its screen showed a panic".into()
            }
            Status::Passed => format!("the run still passed: {reason}"),
            Status::TimedOut => {
                format!("with {} allowed, {reason}", format_duration(evidence.limit))
            }
            _ => reason.into(),
        });
        if evidence.status() == Status::TimedOut {
            let is_about_disks = |note: &&String| {
                note.starts_with("the guest was polling") || note.starts_with("the last command")
            };
            account.extend(report.notes.iter().filter(is_about_disks).cloned());
        }
        account.extend(backtraces(Moment::End).map(|it| sentence(it.lines())));
        account.extend((evidence.check.as_ref()).map(|check| check.exit.of_check()));
        account
    }

    /// The lines that show the symptom best.
    fn quote(&self, case: Case) -> Vec<String> {
        let text = case.evidence.text();
        if let Some(panic) = self.judge.panic_in(case.evidence) {
            let lines = Vec::from_iter(text.lines().filter(|line| !line.trim().is_empty()));
            // The line before a panic often has its reason.
            let first = lines.iter().position(|line| line.contains(panic));
            let lines = lines.iter().skip(first.unwrap_or(0).saturating_sub(1));
            return lines
                .take(QUOTED_LINES)
                .map(|it| it.trim_end().into())
                .collect();
        }
        match (case.change, &case.evidence.check, case.symptom) {
            (Some(change), ..) => change.lines.iter().take(QUOTED_LINES).cloned().collect(),
            (_, Some(check), _) => last_lines(&check.output),
            (.., Symptom::BrokeProtocol) => Vec::new(),
            _ => last_lines(&text),
        }
    }

    /// `run` where its status shows the problem, and otherwise an audit of just that trial.
    fn command(&self, key: &Key, case: Case) -> String {
        let evidence = &case.evidence;
        let shows_in_status = match (evidence.status(), case.symptom) {
            (_, Symptom::BrokeProtocol) => (case.findings.iter()).any(|it| !it.advice),
            (Status::Failed, _) => evidence.trial.topic().duty() != Duty::WorkOrTell,
            (status, _) => status != Status::Passed,
        };
        if shows_in_status {
            let mut run = self.repeat(key, evidence);
            run.strict = true;
            return run.command_line("run").to_string();
        }
        let mut run = self.run.clone();
        self.narrow(&mut run, key);
        let mut line = run.command_line("audit");
        line.option("--only", evidence.trial.to_string());
        if self.options.budget > Options::default().budget {
            line.option("--budget", format_duration(self.options.budget));
        }
        if case.symptom == Symptom::FailedCheck {
            add_check(self.options.check.as_ref(), &mut line);
        }
        line.to_string()
    }

    /// Stops at the earliest moment that shows the problem. A quirk alone may have none.
    fn debug_command(&self, key: &Key, case: Case) -> Option<String> {
        let evidence = case.evidence;
        let stop = match evidence.status() {
            _ if evidence.report.setup.backend == Backend::Hosted => return None,
            _ if evidence.trial.rule.is_some() && case.symptom != Symptom::BrokeProtocol => "fault",
            _ if case.findings.iter().any(|it| !it.advice) => "finding",
            _ if case.symptom == Symptom::BrokeProtocol => "advice",
            Status::Crashed | Status::TimedOut => "crash",
            _ => return None,
        };
        let mut line = self.repeat(key, evidence).command_line("run");
        Some(line.option("--gdb-at", stop).to_string())
    }

    /// The trial's run. Of the texts of a panic, it adds only the one that showed.
    fn repeat(&self, key: &Key, evidence: &Evidence) -> Run {
        let mut run = self.bench.run_of(&evidence.trial, evidence.limit);
        self.narrow(&mut run, key);
        run.crash_on.clone_from(&self.run.crash_on);
        run.crash_on.extend(self.judge.panic_in(evidence).cloned());
        run
    }

    /// The clean run's other mistakes would make any repeat fail.
    fn narrow(&self, run: &mut Run, key: &Key) {
        let others = self.clean_mistakes().into_iter();
        run.allowed
            .extend(others.filter(|&it| *key != Key::Mistake(it)));
    }

    fn clean_mistakes(&self) -> Vec<Mistake> {
        let harmful = self
            .judge
            .clean
            .report
            .findings
            .iter()
            .filter(|it| is_harmful(it));
        let mut mistakes = Vec::from_iter(harmful.map(|finding| finding.mistake));
        mistakes.sort();
        mistakes.dedup();
        mistakes
    }
}

/// A backtrace stays with the sentence that it belongs to.
fn sentence(lines: impl Iterator<Item = String>) -> String {
    Vec::from_iter(lines).join("\n")
}

pub(super) fn add_check(check: Option<&Check>, line: &mut CommandLine) {
    if let Some((check, command)) = check.and_then(|it| Some((it, it.shell_command()?))) {
        line.option("--check", command);
        if check.timeout != Check::TIMEOUT {
            line.option("--check-timeout", format_duration(check.timeout));
        }
    }
}

pub(super) fn last_lines(text: &str) -> Vec<String> {
    let lines = Vec::from_iter(text.lines().filter(|line| !line.trim().is_empty()));
    let last = &lines[lines_before_last(&lines, QUOTED_LINES)..];
    last.iter().map(|line| line.trim_end().into()).collect()
}

fn tail(text: &str) -> String {
    text[text.ceil_char_boundary(text.len().saturating_sub(TAIL_BYTES))..]
        .trim_end()
        .into()
}
