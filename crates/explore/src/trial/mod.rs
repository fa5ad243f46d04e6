//! A trial: one change to the user's run.

mod topic;

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use headcrash_devices::{CommandRecord, Quirk};
use headcrash_faults::{Fill, Kind, Op, Rule};
use headcrash_text::choose;

pub(crate) use topic::Topic;

/// A delay of this long is a spin-up.
const SHORTEST_SPIN_UP: Duration = Duration::from_secs(1);

/// A driver may give a command up after this long, so a longer delay counts as an error.
const LONGEST_LEGAL_DELAY: Duration = Duration::from_secs(30);

/// Quirks and at most one fault rule, written with `+` between them. `unchanged` has neither.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trial {
    pub(crate) quirks: Vec<Quirk>,
    pub(crate) rule: Option<Rule>,
    /// A twin can add this fault to the trial's own.
    pub(crate) second_rule: Option<Rule>,
    /// The raw images of a crash state to boot on, in place of the run's own disks.
    pub(crate) images: Vec<PathBuf>,
    /// Zero for a trial that is judged. A twin is only evidence, and its runs count from 1.
    pub(crate) twin_run: u8,
    /// What a twin adds to the run's seed, so that its RAM starts with other bytes.
    pub(crate) seed_offset: u64,
}

/// What a guest must do in a trial.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Duty {
    /// Its work, though it may describe another machine.
    Work,
    /// Its work, with the same output.
    WorkAlike,
    /// Its work, or else show that it could not.
    WorkOrReport,
}

impl Trial {
    pub(crate) fn of_quirks(quirks: Vec<Quirk>) -> Self {
        Self {
            quirks,
            ..Self::default()
        }
    }

    /// The quirks of all of these, in the order of their table.
    pub(crate) fn mix(trials: &[Self]) -> Self {
        let mut quirks = Vec::from_iter(trials.iter().flat_map(|it| it.quirks.iter().copied()));
        quirks.sort();
        Self::of_quirks(quirks)
    }

    pub(crate) fn of_rule(rule: Rule) -> Self {
        Self {
            rule: Some(rule),
            ..Self::default()
        }
    }

    pub(crate) fn twin(&self) -> Self {
        Self {
            twin_run: 1,
            ..self.clone()
        }
    }

    /// The twin on the same hardware, with just this fault at that command.
    pub(crate) fn twin_at(&self, kind: Kind, command: &CommandRecord) -> Self {
        let (disk, op, nth) = (command.disk, command.op, command.nth.unwrap_or(1));
        // The sectors before a bad one have arrived, so the twin spares them too.
        let offset = (command.error_lba.zip(command.lba))
            .map_or(0, |(bad, first)| bad.saturating_sub(first));
        Self {
            rule: format!("{kind},disk={disk},op={op},nth={nth},offset={offset}")
                .parse()
                .ok(),
            ..self.twin()
        }
    }

    /// The twin that has this fault at that command too.
    pub(crate) fn twin_also_at(&self, kind: Kind, command: &CommandRecord) -> Self {
        Self {
            second_rule: self.twin_at(kind, command).rule,
            ..self.twin()
        }
    }

    /// The twin in which every read of a disk delivers noise, but for the first `spared`.
    pub(crate) fn with_noisy_reads(disk: usize, spared: Option<u64>, seed: u64) -> Self {
        let kind = Kind::BadData {
            fill: Fill::Noise(seed),
        };
        let after = spared.map_or(String::new(), |count| format!(",after={count}"));
        Self {
            rule: format!("{kind},disk={disk},op=read{after}").parse().ok(),
            ..Self::default().twin()
        }
    }

    pub(crate) fn is_unchanged(&self) -> bool {
        *self == Self::default()
    }

    /// Whether its fault reports success, so that only the data can show it.
    pub(crate) fn is_silent(&self) -> bool {
        self.rule.as_ref().is_some_and(|it| it.kind().is_silent())
    }

    pub(crate) fn has_delay(&self) -> bool {
        matches!(self.topic(), Topic::SlowCommand | Topic::SpinUp)
    }

    pub(crate) fn duty(&self) -> Duty {
        match self.rule.as_ref().map(Rule::kind) {
            Some(Kind::Delay { time }) if time < LONGEST_LEGAL_DELAY => Duty::WorkAlike,
            Some(Kind::SpuriousIrq) => Duty::WorkAlike,
            Some(_) => Duty::WorkOrReport,
            None if self.quirks == [Quirk::OutOfOrder] => Duty::WorkAlike,
            None => Duty::Work,
        }
    }

    pub(crate) fn topic(&self) -> Topic {
        let Some(rule) = &self.rule else {
            return match self.quirks[..] {
                [] => Topic::Unchanged,
                [quirk] => Topic::Quirk(quirk),
                [needed, quirk] | [quirk, needed] if quirk.needs() == Some(needed) => {
                    Topic::Quirk(quirk)
                }
                _ => Topic::Mix,
            };
        };
        match rule.kind() {
            _ if rule.kind().cache_loss().is_some() => Topic::LostCache,
            Kind::Delay { time } if time < SHORTEST_SPIN_UP => Topic::SlowCommand,
            Kind::Delay { .. } => Topic::SpinUp,
            Kind::SpuriousIrq => Topic::StrayInterrupt,
            Kind::LinkDrop => Topic::LostLink,
            _ => Topic::Error(
                (Op::ALL.into_iter().find(|&op| rule.selects(op))).unwrap_or(Op::Other),
            ),
        }
    }

    /// Its quirks and its rule, as the command line has them.
    pub(crate) fn causes(&self) -> Vec<String> {
        let quirks = self.quirks.iter().map(Quirk::to_string);
        quirks
            .chain(self.rule.iter().map(Rule::to_string))
            .collect()
    }

    pub(crate) fn grows_disks(&self) -> bool {
        self.quirks.iter().any(|quirk| quirk.grows_disks())
    }

    /// Whether it cannot start from a checkpoint. The second clean run is to show what varies in a boot.
    pub(crate) fn needs_boot(&self) -> bool {
        self.is_unchanged() || self.quirks.iter().any(|quirk| quirk.needs_boot())
    }

    /// How long its quirks may rightly hold the guest up, where that is a second or more.
    pub(crate) fn stall(&self) -> Duration {
        self.quirks.iter().map(|quirk| quirk.stall()).sum()
    }

    /// The same trial, with another kind of fault at the same commands.
    pub(crate) fn with_kind(&self, kind: Kind) -> Self {
        Self {
            rule: self.rule.as_ref().map(|rule| rule.with_kind(kind)),
            ..self.clone()
        }
    }
}

impl FromStr for Trial {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut trial = Self::default();
        if text.trim() == Topic::Unchanged.name() {
            return Ok(trial);
        }
        let faults = Kind::ALL.iter().map(|kind| kind.name());
        let names = Vec::from_iter(Quirk::ALL.iter().map(|quirk| quirk.name()).chain(faults));
        for part in text.split('+') {
            let (word, has_keys) = (
                part.split(',').next().unwrap_or_default(),
                part.contains(','),
            );
            let name = choose("quirk or fault", word.trim(), &names, |name| name);
            let name = name.map_err(|error| error.to_string())?;
            match Quirk::ALL.iter().find(|quirk| quirk.name() == name) {
                Some(_) if has_keys => return Err("put + between quirks, and not a comma".into()),
                Some(&quirk) => trial.quirks.push(quirk),
                None if trial.rule.is_some() => return Err("a trial has at most one rule".into()),
                None => trial.rule = Some(Rule::from_str(part).map_err(|it| it.to_string())?),
            }
        }
        Ok(trial)
    }
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.topic() {
            Topic::Unchanged => f.write_str(Topic::Unchanged.name()),
            _ => f.write_str(&self.causes().join("+")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trial_prints_as_it_parses_and_knows_its_topic() {
        for (text, topic) in [
            ("unchanged", "unchanged"),
            ("no-msi", "no-msi"),
            ("no-msi+latched-is", "mix"),
            ("tfes-only+abrt,disk=1,op=write,nth=2", "write-error"),
            ("delay,for=50ms,op=read,nth=1", "slow-command"),
            ("delay,for=3s,op=read,nth=1", "spin-up"),
            ("cache-loss,nth=1", "lost-cache"),
        ] {
            let trial: Trial = text.parse().unwrap();
            assert_eq!((&*trial.to_string(), trial.topic().name()), (text, topic));
        }
        for (text, complaint) in [
            ("no-mis", "'no-msi'"),
            ("no-msi,dma32", "put +"),
            ("unc+abrt", "one rule"),
        ] {
            assert!(text.parse::<Trial>().unwrap_err().contains(complaint));
        }
    }
}
