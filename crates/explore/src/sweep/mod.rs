//! Reruns a guest with one fault at each of its commands in turn.

mod faults;
mod options;
mod report;
mod run;

pub use crate::judge::{Difference, Outcome, Sectors};
pub use faults::{Pattern, Series};
pub use options::Options;
pub use report::Report;
pub use run::Run;

use headcrash_faults::Rule;

use crate::executor::{Executor, Settings};
use crate::judge::Evidence;
use crate::trial::Trial;
use crate::{Control, Error, Shard};
use faults::Commands;

/// The kinds of fault that [`sweep_run`] tries unless it is given some.
pub const DEFAULT_KINDS: &str = "unc,abrt,icrc";

/// Makes `run` once without a fault, and if that passes, once with each fault.
///
/// The images are left as they are. The run's output files are those of the run without a fault.
pub fn sweep_run(
    run: &headcrash_runner::Run,
    options: &Options,
    control: &Control,
) -> Result<Report, Error> {
    // Keeps writers off the images between one run and the next.
    let _locked = run.on_snapshots().open_disks()?;
    (options.check.iter()).try_for_each(|check| check.ensure_it_sees_the_state(run, true))?;
    let mut run = run.clone();
    run.timeout = options.timeout.or(run.timeout);
    let settings = Settings {
        check: options.check.clone(),
        checks_errors: options.check_errors,
        skips_idle: options.skip_idle,
        named_trials: options.only.len(),
        burst: options.burst,
        input: options.input.clone(),
        clean_limit: None,
        deadline: None,
        is_traced: false,
    };
    let (executor, clean) = Executor::start(&run, settings, control)?;
    let commands = commands(&clean.attempt.evidence);
    let clean_run = Run::of_clean(&clean, run.strict, &executor, options);
    let mut report = Report::new(clean_run, commands.values().sum(), control.shard);
    if !report.clean.failed {
        report.remarks = clean.attempt.report.observed.remarks;
        let (faults, sample) = plan(options, &commands, run.seed, control.shard)?;
        let make = |(): &mut (), fault: &Rule| {
            let decision = executor.decide(&Trial::of_rule(fault.clone()), control)?;
            Ok(Run::of_fault(fault, &decision, &executor, options))
        };
        let runs = control.map(&faults, || Ok(()), make, |run| run.failed)?;
        (report.shard_runs, report.sample) = (faults.len(), sample);
        report.runs = runs.into_iter().flatten().collect();
        (executor.notes().iter()).for_each(|note| (control.note)(note));
    }
    report.interrupted = control.go_on().is_err();
    report.conclude()
}

/// The commands of the clean run that a fault can strike.
fn commands(clean: &Evidence) -> Commands {
    let mut commands = Commands::new();
    for command in clean
        .commands
        .iter()
        .filter(|it| it.disk < clean.disks.len())
    {
        let count = commands.entry((command.disk, command.op)).or_default();
        *count = command.nth.unwrap_or(0).max(*count);
    }
    commands
}

/// This shard's faults, and what they are a sample of, if they are one.
fn plan(
    options: &Options,
    commands: &Commands,
    seed: u64,
    shard: Shard,
) -> Result<(Vec<Rule>, Vec<Series>), Error> {
    if !options.only.is_empty() {
        return Ok((shard.share_of(&options.only), Vec::new()));
    }
    let patterns = match &options.patterns[..] {
        [] => Pattern::parse_list(DEFAULT_KINDS).expect("these are kinds"),
        given => given.to_vec(),
    };
    let mut series = faults::series(&patterns, commands);
    if series.is_empty() {
        return Err(Error::NothingToSweep);
    }
    if let Some(runs) = options.max_runs {
        faults::sample(&mut series, runs, seed);
    }
    let faults = faults::list(&patterns, &series, (options.burst, seed), shard);
    if series.iter().all(|it| it.chosen == it.commands) {
        series.clear();
    }
    Ok((faults, series))
}
