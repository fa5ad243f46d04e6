//! Puts the problems of an audit into words, each with the commands that show it.

use headcrash_devices::{Bus, CommandRecord, CommandResult, Finding, Frame, Mistake};
use headcrash_runner::{Backend, Moment, Run};
use headcrash_text::{counted, format_duration};

use super::options::Options;
use super::report::Problem;
use super::results::{ProblemKey, ProblemTrials, Results};
use super::{duplicates, lessons, races, remedy};
use crate::Undecided;
use crate::executor::{Attempt, Decision, Executor, shows_in_plain_run};
use crate::judge::{End, Outcome, Verdict, is_harmful};
use crate::text::{lines_before_last, tail};
use crate::trial::{Topic, Trial};
use crate::waiver::Waivers;

/// How many lines that differ, or that a check printed, a problem quotes.
const QUOTED_LINES: usize = 6;
/// How many lines of a trace are kept on each side of its fault.
const TRACE_LINES: usize = 5000;

pub(super) struct Describer<'a> {
    pub(super) executor: &'a Executor,
    pub(super) options: &'a Options,
    pub(super) clean: &'a Attempt,
}

impl Describer<'_> {
    /// One problem for each kind of mistake, and one if the check failed.
    /// A mistake that one of `known` goes by is left out.
    pub(super) fn problems_of_clean_run(&self, known: &[Problem]) -> Vec<Problem> {
        let (mut problems, second) = (Vec::new(), self.executor.second_clean_run());
        for mistake in self.clean_mistakes() {
            if known
                .iter()
                .chain(&problems)
                .any(|it: &Problem| it.allow.contains(&mistake.name()))
            {
                continue;
            }
            let is_it = |finding: &Finding| {
                finding.mistake == mistake
                    || [finding.mistake, mistake]
                        .into_iter()
                        .all(duplicates::is_write_back)
            };
            let mut verdict = Verdict::from(Outcome::BrokeProtocol);
            verdict.findings.extend(
                self.clean
                    .evidence
                    .findings
                    .iter()
                    .filter(|it| is_it(it))
                    .cloned(),
            );
            let mut problem = self.problem(&ProblemKey::Mistake(mistake), self.clean, &verdict);
            let others = verdict
                .findings
                .iter()
                .map(|it| it.mistake)
                .filter(|&it| it != mistake);
            problem.allow.extend(others.map(Mistake::name));
            problem.repeats = second.as_ref().map(|it| it.findings.iter().any(is_it));
            problems.push(problem);
        }
        if self.clean.failed_check.is_some()
            && !Waivers(&self.options.waived).cover_trial(&Trial::default())
        {
            let key = ProblemKey::Topic(Topic::Unchanged, None);
            problems.push(self.problem(&key, self.clean, &Outcome::FailedCheck.into()));
        }
        problems
    }

    pub(super) fn problems(&self, results: &Results) -> Vec<Problem> {
        let groups = duplicates::group(&results.problems).into_iter();
        Vec::from_iter(groups.map(|group| {
            let (first, example) = (group[0], &group[0].example);
            // Chance brings a race about, and not the trial. So it goes by its mistake, if it has one.
            let harmful = example.verdict.first_mistake();
            let mistake = duplicates::write_backs(first)
                .next()
                .or(harmful.filter(|_| first.is_race()));
            let by_mistake = mistake.map(|it| ProblemKey::Mistake(it.mistake));
            let key = by_mistake.as_ref().unwrap_or(&first.key);
            // Each register that is written back is a line to mend, whichever trial has shown it.
            let mut verdict = example.verdict.clone();
            for finding in group.iter().flat_map(|it| duplicates::write_backs(it)) {
                if verdict
                    .findings
                    .iter()
                    .all(|it| it.mistake != finding.mistake)
                {
                    verdict.findings.push(finding.clone());
                }
            }
            let mut problem = self.problem(key, &example.attempt, &verdict);
            problem.trials = group.iter().map(|it| it.count).sum();
            (problem.repeats, problem.rate) = (example.repeats, first.rate);
            if let Some(rate) = first.rate {
                let (trial, with_check) = (
                    &example.attempt.evidence.trial,
                    problem.symptom == Outcome::FailedCheck,
                );
                let audit = self.audit_of(trial, Some(key), with_check);
                problem.command = format!("{audit} --repeat {}", races::runs_to_show(rate));
            }
            if first.is_race() && mistake.is_none() {
                problem.remedy = "";
            }
            let trial = |it: &ProblemTrials| it.example.attempt.evidence.trial.clone();
            problem
                .also
                .extend(group[1..].iter().map(|it| trial(it).to_string()));
            // Any that was not waived would take the problem's place.
            let mistakes = group
                .iter()
                .flat_map(|it| duplicates::write_backs(it))
                .map(|it| it.mistake.name());
            for waiver in mistakes.chain(group.iter().map(|it| it.key.waiver(&trial(it)))) {
                if !problem.allow.contains(&waiver) {
                    problem.allow.push(waiver);
                }
            }
            problem
        }))
    }

    pub(super) fn undecided(&self, decision: &Decision) -> Option<Undecided> {
        let trial = &decision.attempt.evidence.trial;
        let difference = decision.verdict.difference.iter();
        Some(Undecided {
            trial: trial.to_string(),
            reason: decision.doubt()?,
            quote: difference.flat_map(|it| it.lines.clone()).collect(),
            command: self.audit_of(trial, None, false),
            has_struck: decision.verdict.outcome != Outcome::NotReached,
        })
    }

    fn problem(&self, key: &ProblemKey, attempt: &Attempt, verdict: &Verdict) -> Problem {
        let (trial, symptom) = (&attempt.evidence.trial, verdict.outcome);
        let topic = trial.topic();
        let name = match key {
            ProblemKey::Mix(name) => name.clone(),
            _ => key.waiver(trial).into(),
        };
        let hardware = match key {
            _ if symptom == Outcome::NoRecovery => lessons::RECOVERY.into(),
            ProblemKey::Mistake(mistake) => mistake.consequence().into(),
            _ => lessons::hardware(topic, &trial.quirks),
        };
        let remedy = match key {
            ProblemKey::Mistake(mistake) => Some(mistake.description()),
            _ => remedy::of_trial(&attempt.evidence, verdict, &self.clean.evidence),
        };
        let bus = match key {
            ProblemKey::Topic(_, Some(Bus::Ide)) => " on IDE",
            ProblemKey::Topic(_, Some(_)) => " on AHCI",
            _ => "",
        };
        let mut causes = trial.causes();
        for name in verdict
            .findings
            .iter()
            .map(|finding| finding.mistake.name())
        {
            if !causes.iter().any(|cause| cause == name) {
                causes.push(name.into());
            }
        }
        let command = match shows_in_plain_run(attempt, verdict) {
            true => {
                let mut run =
                    self.without_other_mistakes(self.executor.repeat_of(attempt), Some(key));
                run.strict = true;
                run.command_line("run").to_string()
            }
            false => self.audit_of(trial, Some(key), symptom == Outcome::FailedCheck),
        };
        Problem {
            name,
            title: format!(
                "{}{bus}, the guest {}",
                lessons::occasion(topic),
                symptom.in_present()
            ),
            symptom,
            causes,
            trials: 1,
            also: Vec::new(),
            rate: None,
            repeats: None,
            guest: account(attempt, verdict),
            quote: quote(attempt, verdict),
            hardware,
            remedy: remedy.unwrap_or_default(),
            command,
            debug_command: self.debug_command(key, attempt, verdict),
            allow: vec![key.waiver(trial)],
            findings: verdict.findings.clone(),
            backtraces: attempt.report.backtraces.clone(),
            controller: attempt.report.controller.clone(),
            console: tail(&shown(attempt)).trim_end().into(),
            trace: trace_around_fault(attempt),
            topic,
        }
    }

    /// The command of an audit of just this trial.
    fn audit_of(&self, trial: &Trial, key: Option<&ProblemKey>, with_check: bool) -> String {
        let run = self.without_other_mistakes(self.executor.run().clone(), key);
        let mut line = run.command_line("audit");
        line.option("--only", trial.to_string());
        (self.options.check.iter().filter(|_| with_check)).for_each(|it| it.add_options(&mut line));
        line.to_string()
    }

    /// Stops at the earliest moment that shows the problem. A quirk alone may have none.
    fn debug_command(
        &self,
        key: &ProblemKey,
        attempt: &Attempt,
        verdict: &Verdict,
    ) -> Option<String> {
        let is_mistake = verdict.outcome == Outcome::BrokeProtocol;
        let stop = match verdict.outcome {
            _ if attempt.report.setup.backend == Backend::Hosted => return None,
            _ if attempt.evidence.trial.rule.is_some() && !is_mistake => "fault",
            _ if verdict.findings.iter().any(|it| !it.advice) => "finding",
            Outcome::BrokeProtocol => "advice",
            Outcome::Crashed | Outcome::Hung if !attempt.evidence.has_passed => "crash",
            _ => return None,
        };
        let run = self.without_other_mistakes(self.executor.repeat_of(attempt), Some(key));
        Some(run.command_line("run").option("--gdb-at", stop).to_string())
    }

    /// The clean run's mistakes would make any repeat fail.
    fn without_other_mistakes(&self, mut run: Run, key: Option<&ProblemKey>) -> Run {
        let others = self.clean_mistakes().into_iter();
        (run.allowed).extend(others.filter(|&it| key != Some(&ProblemKey::Mistake(it))));
        run
    }

    fn clean_mistakes(&self) -> Vec<Mistake> {
        let harmful = self
            .clean
            .evidence
            .findings
            .iter()
            .filter(|it| is_harmful(it));
        let mut mistakes = Vec::from_iter(harmful.map(|finding| finding.mistake));
        mistakes.sort();
        mistakes.dedup();
        mistakes
    }
}

/// What the guest did, a sentence at a time. A backtrace stays with its sentence, on more lines.
fn account(attempt: &Attempt, verdict: &Verdict) -> Vec<String> {
    let (evidence, report) = (&attempt.evidence, &attempt.report);
    let backtraces = |moment| {
        let of_moment = report
            .backtraces
            .iter()
            .filter(move |it| it.moment == moment);
        of_moment.map(|it| Vec::from_iter(it.lines()).join("\n"))
    };
    let mut account = Vec::from_iter(evidence.struck().map(strike));
    account.extend(backtraces(Moment::Fault));
    for finding in &verdict.findings {
        let place = finding.location.map(|address| format!(", at {address:#x}"));
        let cpu = finding.cpu.map(|number| format!(" on CPU {number}"));
        let deed = format!(
            "the driver {}{}{}",
            finding.what,
            place.unwrap_or_default(),
            cpu.unwrap_or_default()
        );
        account.push(
            Vec::from_iter([deed].into_iter().chain(Frame::lines(&finding.backtrace))).join("\n"),
        );
    }
    let difference = verdict.difference.iter();
    account.extend(
        (difference.clone().flat_map(|it| &it.unmended))
            .map(|it| format!("{it} was never made good")),
    );
    account.extend(verdict.reason.clone());
    account.extend(
        difference
            .flat_map(|it| it.sectors.first())
            .map(ToString::to_string),
    );
    let reason = attempt.reason();
    account.push(match (evidence.end, attempt.limit) {
        (End::Timeout(_), Some(limit)) if evidence.has_passed => {
            format!(
                "{reason}, but with {} allowed, the guest did not end as it usually does",
                format_duration(limit)
            )
        }
        (End::Timeout(_), Some(limit)) => {
            format!("with {} allowed, {reason}", format_duration(limit))
        }
        _ if evidence.has_passed && verdict.outcome == Outcome::Crashed => {
            "its screen showed a panic".into()
        }
        _ if evidence.has_passed && evidence.shows_failure => {
            "its console showed a text of --fail-on".into()
        }
        _ if evidence.has_passed => format!("the run still passed: {reason}"),
        _ => reason.into(),
    });
    account.extend(backtraces(Moment::End));
    if let Some(controller) = &report.controller {
        account.push(controller.lines().join("\n"));
        account.extend(controller.cause.iter().map(|cause| cause.text.clone()));
    }
    account.extend(
        attempt
            .failed_check
            .iter()
            .map(|check| check.exit.of_check()),
    );
    account
}

/// The struck command, and how it ended unless it succeeded.
fn strike(command: &CommandRecord) -> String {
    let sectors =
        (command.lba).map(|lba| format!(" of {} at LBA {lba}", counted(command.sectors, "sector")));
    let ending = match command.result {
        CommandResult::Error => format!(
            ", which ended with status {:02X}h and error {:02X}h",
            command.status, command.error
        ),
        CommandResult::Unfinished => ", which had not ended when the run did".into(),
        CommandResult::Reset | CommandResult::Aborted => ", which the driver gave up".into(),
        _ => String::new(),
    };
    let inside = (command
        .error_lba
        .filter(|&bad| Some(bad) > command.lba && command.lba.is_some()))
    .map_or(String::new(), |bad| format!(" at LBA {bad}"));
    format!(
        "the fault struck {}{} on disk {}{ending}{inside}",
        command.name,
        sectors.unwrap_or_default(),
        command.disk
    )
}

/// The console, and then what only the screen has.
fn shown(attempt: &Attempt) -> String {
    format!("{}\n{}", attempt.report.console, attempt.report.screen)
}

/// The lines that show the symptom best.
fn quote(attempt: &Attempt, verdict: &Verdict) -> Vec<String> {
    let text = shown(attempt);
    let lines = Vec::from_iter(text.lines().filter(|line| !line.trim().is_empty()));
    let panic = attempt.evidence.panic.as_ref();
    if let Some(first) = lines
        .iter()
        .position(|line| panic.is_some_and(|it| line.contains(it)))
    {
        // The line before a panic often has its reason.
        let quoted = lines
            .iter()
            .skip(first.saturating_sub(1))
            .take(QUOTED_LINES);
        return quoted.map(|line| line.trim_end().into()).collect();
    }
    match (&verdict.difference, &attempt.failed_check, verdict.outcome) {
        (Some(difference), ..) => difference.lines.clone(),
        (_, Some(check), _) => last_lines(&check.output),
        (.., Outcome::BrokeProtocol) => Vec::new(),
        _ => last_lines(&text),
    }
}

pub(super) fn last_lines(text: &str) -> Vec<String> {
    let lines = Vec::from_iter(text.lines().filter(|line| !line.trim().is_empty()));
    let last = &lines[lines_before_last(&lines, QUOTED_LINES)..];
    last.iter().map(|line| line.trim_end().into()).collect()
}

/// A trace that is short enough for a page: what surrounds its fault or first finding, or its end.
pub(super) fn trace_around_fault(attempt: &Attempt) -> String {
    let (evidence, lines) = (
        &attempt.evidence,
        Vec::from_iter(attempt.trace.split_inclusive('\n')),
    );
    let before_finding = (evidence.findings.first()).map(|it| {
        evidence
            .commands
            .partition_point(|command| command.end_ns < it.time_ns)
    });
    let mut commands =
        (0..lines.len()).filter(|&index| lines[index].starts_with(r#"{"event":"command""#));
    let middle = (evidence.strikes.first().copied().or(before_finding))
        .and_then(|index| commands.nth(index))
        .unwrap_or(lines.len());
    let is_kept = |&index: &usize| {
        index == 0 || index + 1 == lines.len() || index.abs_diff(middle) <= TRACE_LINES
    };
    (0..lines.len())
        .filter(is_kept)
        .map(|index| lines[index])
        .collect()
}
