//! One change to the run that is audited.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use headcrash_devices::Quirk;
use headcrash_faults::{Kind, Op, Rule};
use headcrash_text::choose;

use super::topic::Topic;

/// A delay of this long is a spin-up.
const SHORTEST_SPIN_UP: Duration = Duration::from_secs(1);

/// Quirks and at most one fault rule, written with `+` between them. `unchanged` has neither.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trial {
    pub(super) quirks: Vec<Quirk>,
    pub(super) rule: Option<Rule>,
}

impl Trial {
    pub(super) fn of_quirks(quirks: Vec<Quirk>) -> Self {
        Self { quirks, rule: None }
    }

    pub(super) fn of_rule(rule: Rule) -> Self {
        Self {
            quirks: Vec::new(),
            rule: Some(rule),
        }
    }

    pub(super) fn topic(&self) -> Topic {
        let Some(rule) = &self.rule else {
            return match self.quirks[..] {
                [] => Topic::Unchanged,
                [quirk] => Topic::Quirk(quirk),
                _ => Topic::Mix,
            };
        };
        match rule.kind() {
            _ if rule.kind().cache_loss().is_some() => Topic::LostCache,
            Kind::Delay { time } if time < SHORTEST_SPIN_UP => Topic::SlowCommand,
            Kind::Delay { .. } => Topic::SpinUp,
            Kind::SpuriousIrq => Topic::StrayInterrupt,
            _ => Topic::Error(
                (Op::ALL.into_iter().find(|&op| rule.selects(op))).unwrap_or(Op::Other),
            ),
        }
    }

    /// Its quirks and its rule, as the command line has them.
    pub(super) fn causes(&self) -> Vec<String> {
        let quirks = self.quirks.iter().map(Quirk::to_string);
        quirks
            .chain(self.rule.iter().map(Rule::to_string))
            .collect()
    }

    pub(super) fn grows_disks(&self) -> bool {
        self.quirks.iter().any(|quirk| quirk.grows_disks())
    }

    /// The same trial, with another fault at the same command.
    pub(super) fn with_fault(&self, fault: &str) -> Option<Self> {
        let rule = self.rule.as_ref()?;
        let keys = rule.to_string().split_off(rule.kind().to_string().len());
        Some(Self {
            quirks: self.quirks.clone(),
            rule: Some(format!("{fault}{keys}").parse().ok()?),
        })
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
