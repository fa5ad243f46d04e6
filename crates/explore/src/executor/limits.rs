//! How long a trial may take, by the guest's clock.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use headcrash_devices::{Bus, CommandRecord};
use headcrash_faults::{Kind, Op};
use headcrash_runner::Run;

use crate::judge::Evidence;
use crate::trial::Trial;
use crate::work::lock;

/// At first, a trial may take this many times as long as the clean run.
const SLOWDOWN: u32 = 3;
/// Every trial has this long for a reset, or for a driver's own short timeout.
const RECOVERY: Duration = Duration::from_secs(5);
/// Before it is called hung, it gets this many times as long for what follows its first change.
const LAST_SLOWDOWN: u32 = 10;
/// It then also gets the 31 s that ATA allows a drive after a reset, and a margin.
const LONGEST_WAIT: Duration = Duration::from_secs(35);
/// The most that quirks add to a command, and to a sector on IDE.
const QUIRKS_COMMAND: Duration = Duration::from_millis(6);
const QUIRKS_SECTOR: Duration = Duration::from_millis(2);
/// A fault's time is given for at most this many firings.
const MOST_FIRINGS: u64 = 10;

/// When a run times out.
#[derive(Clone, Copy)]
pub(super) struct Limit {
    /// For the whole run.
    pub(super) time: Option<Duration>,
    /// For a wait for something that the disks will never give.
    pub(super) patience: Option<Duration>,
}

impl Limit {
    /// The clean run's. With faults or quirks of the user's own, a longer wait may be meant.
    pub(super) fn of_clean_run(run: &Run, default: Option<Duration>) -> Self {
        Self {
            time: run.timeout.or(default),
            patience: (run.rules.is_empty() && run.quirks.is_empty()).then_some(LONGEST_WAIT),
        }
    }
}

pub(super) struct Limits {
    /// The user's `--timeout`, which replaces the derived limits.
    timeout: Option<Duration>,
    /// How long the clean run took.
    usual: Mutex<Duration>,
    /// The least that the last limit is, unless the user has given one.
    pub(super) least_last: Duration,
    /// The most that quirks add to the clean run's commands.
    quirks: Duration,
    firings: u32,
    has_own_faults: bool,
    /// Those of the clean run.
    commands: Vec<CommandRecord>,
}

impl Limits {
    /// Each fault strikes up to `burst` commands.
    pub(super) fn new(run: &Run, usual: Duration, clean: &Evidence, burst: u64) -> Self {
        let buses = Vec::from_iter(run.disks.iter().chain(&run.cdroms).map(|it| it.bus));
        let slowness = clean.commands.iter().map(|command| {
            let is_on_ide = buses.get(command.disk) == Some(&Bus::Ide);
            QUIRKS_COMMAND + QUIRKS_SECTOR * if is_on_ide { command.sectors as u32 } else { 0 }
        });
        Self {
            timeout: run.timeout,
            usual: usual.into(),
            least_last: Duration::ZERO,
            quirks: slowness.sum(),
            firings: burst.clamp(1, MOST_FIRINGS) as u32,
            has_own_faults: Limit::of_clean_run(run, None).patience.is_none(),
            commands: clean.commands.clone(),
        }
    }

    /// A boot on a crash state has passed after this long. It need not do what the recorded run did.
    pub(super) fn allow_for(&self, elapsed: Duration) {
        let mut usual = lock(&self.usual);
        *usual = elapsed.max(*usual);
    }

    /// The limit of a trial's first run.
    pub(super) fn first(&self, trial: &Trial) -> Limit {
        self.first_with(*lock(&self.usual) * SLOWDOWN, trial)
    }

    /// The same for a run from a checkpoint, which cannot be slow in what it is spared.
    pub(super) fn first_from_checkpoint(&self, trial: &Trial) -> Limit {
        let (before, after) = self.split(trial);
        self.first_with(before + after * SLOWDOWN, trial)
    }

    fn first_with(&self, work: Duration, trial: &Trial) -> Limit {
        let derived = work + self.recovery(trial);
        Limit {
            time: Some(self.with_delays(derived.min(self.timeout.unwrap_or(derived)), trial)),
            patience: self.patience(Duration::ZERO, trial),
        }
    }

    /// The limit after which a trial has hung.
    pub(super) fn last(&self, trial: &Trial) -> Limit {
        let (before, after) = self.split(trial);
        let derived =
            before * SLOWDOWN + after * LAST_SLOWDOWN + self.recovery(trial) + LONGEST_WAIT;
        Limit {
            time: Some(
                self.with_delays(self.timeout.unwrap_or(derived.max(self.least_last)), trial),
            ),
            patience: self
                .patience(LONGEST_WAIT, trial)
                .filter(|_| self.timeout.is_none()),
        }
    }

    fn patience(&self, extra: Duration, trial: &Trial) -> Option<Duration> {
        let stall = trial.rule.as_ref().map(|rule| rule.kind().stall());
        let patience = RECOVERY.max(stall.unwrap_or_default()) + trial.stall() + extra;
        // The user's own faults may hold the guest up for longer.
        Some(patience).filter(|_| !self.has_own_faults)
    }

    /// The clean run's time before the first command that the trial changes, and from there on.
    fn split(&self, trial: &Trial) -> (Duration, Duration) {
        let mut counts: HashMap<usize, [u64; Op::ALL.len()]> = HashMap::new();
        let first_changed = self.commands.iter().find(|command| {
            let counts = counts.entry(command.disk).or_default();
            counts[command.op as usize] += u64::from(command.nth.is_some());
            let mut rules = trial.rule.iter().chain(&trial.second_rule);
            rules.any(|rule| !rule.is_dormant_after(command.disk, *counts))
                || !trial.quirks.is_empty() && (!command.in_firmware || trial.needs_boot())
        });
        let usual = *lock(&self.usual);
        let before = usual.min(Duration::from_nanos(
            first_changed.map_or(0, |it| it.start_ns),
        ));
        (before, usual - before)
    }

    /// The time that a sound driver may need to get over the fault.
    fn recovery(&self, trial: &Trial) -> Duration {
        match trial.rule.as_ref().map(|rule| rule.kind()) {
            None | Some(Kind::Delay { .. }) => RECOVERY,
            Some(kind) => kind.stall().saturating_mul(self.firings),
        }
    }

    /// Adds the time that the trial itself takes from the guest, and rounds that up to seconds.
    fn with_delays(&self, limit: Duration, trial: &Trial) -> Duration {
        let mut delays = match trial.rule.as_ref().map(|rule| rule.kind()) {
            Some(Kind::Delay { time }) => time.saturating_mul(self.firings),
            _ => Duration::ZERO,
        };
        if !trial.quirks.is_empty() {
            delays = delays.saturating_add(self.quirks + trial.stall());
        }
        let total = limit.saturating_add(delays);
        match Some(total) == self.timeout {
            true => total,
            false => Duration::from_secs(
                total
                    .as_secs()
                    .saturating_add(total.subsec_nanos().min(1).into()),
            ),
        }
    }
}
