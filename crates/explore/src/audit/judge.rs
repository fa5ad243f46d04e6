//! Whether a trial went wrong, and how.

use std::fmt;

use headcrash_devices::{Finding, Mistake};
use headcrash_faults::Op;
use headcrash_runner::{Backend, Status};
use serde::Serialize;

use super::bench::Evidence;
use super::topic::{Duty, Topic};
use super::traffic;
use super::words::{self, Vocabulary};
use crate::silence::{Noise, Sectors};
use crate::{Error, Source};

/// How a problem shows, from the worst down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Symptom {
    /// The check failed, or a boot on a crash state did.
    FailedCheck,
    /// The guest left other data on its disks, and printed nothing of it.
    Swallowed,
    /// It took a second flush as proof of writes that the drive had lost.
    TrustedFlush,
    /// It printed something else than in the clean run, and no word of an error.
    WrongOutput,
    /// It crashed or panicked.
    Crashed,
    /// It did not end in time.
    Hung,
    /// It failed, or left its work undone, with drives that were sound.
    Failed,
    /// Its driver made a mistake.
    BrokeProtocol,
}

/// What the guest does, as the end of a sentence.
impl fmt::Display for Symptom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::FailedCheck => "leaves disks that fail the check",
            Self::Swallowed => "leaves wrong data on its disk, and says nothing",
            Self::TrustedFlush => "flushes again, and takes its lost writes for stored",
            Self::WrongOutput => "prints other output, and no error",
            Self::Crashed => "crashes",
            Self::Hung => "hangs",
            Self::Failed => "fails",
            Self::BrokeProtocol => "breaks the protocol",
        })
    }
}

/// A trial that went wrong.
pub(super) struct Sighting {
    pub(super) symptom: Symptom,
    pub(super) evidence: Evidence,
    /// Those that the clean run does not have.
    pub(super) findings: Vec<Finding>,
    /// Present if the symptom rests on a comparison with the clean run.
    pub(super) change: Option<Change>,
}

/// How a run differs from the clean one, less what varies anyway.
#[derive(Default)]
pub(super) struct Change {
    /// The clean run's after `- `, and this run's after `+ `.
    pub(super) lines: Vec<String>,
    pub(super) sectors: Vec<Sectors>,
    /// One that the guest used in the clean run, and not in this one.
    pub(super) unused_disk: Option<usize>,
}

impl Change {
    fn lines_after(&self, sign: &str) -> impl Iterator<Item = &str> {
        (self.lines.iter()).filter_map(move |line| line.strip_prefix(sign))
    }

    fn may_tell_of_error(&self) -> bool {
        self.lines_after("+ ").any(words::may_tell_of_error)
    }
}

/// Whether a finding is a problem. Two kinds of advice are, since they are sure to do harm.
pub(super) fn is_harmful(finding: &Finding) -> bool {
    !finding.advice || matches!(finding.mistake, Mistake::EarlyStatus | Mistake::NoRestart)
}

pub(super) struct Judge<'a> {
    pub(super) clean: &'a Evidence,
    pub(super) disks: &'a [(Source, u32)],
    pub(super) panic_texts: &'a [String],
}

impl Judge<'_> {
    /// The symptom, and the change that it rests on if it does.
    pub(super) fn examine(
        &self,
        run: &Evidence,
        noise: &Noise,
    ) -> Result<Option<(Symptom, Option<Change>)>, Error> {
        // The guest gave other commands this time, and the fault is not its to answer for.
        if run.struck().is_some_and(|(command, _)| command.in_firmware) {
            return Ok(None);
        }
        let duty = run.trial.topic().duty();
        let by_ending = match run.status() {
            _ if self.panic_in(run).is_some() => Some(Symptom::Crashed),
            Status::Crashed => Some(Symptom::Crashed),
            Status::TimedOut => Some(Symptom::Hung),
            Status::Failed if duty != Duty::WorkOrTell => Some(Symptom::Failed),
            _ => run.check.as_ref().map(|_| Symptom::FailedCheck),
        };
        if let Some(symptom) = by_ending {
            return Ok(Some((symptom, None)));
        }
        if run.status() == Status::Passed && run.trial.topic() != Topic::Unchanged {
            let change = self.change(run, noise)?;
            let symptom = match duty {
                Duty::Work => self.of_other_hardware(run, &change),
                Duty::WorkAlike => self.of_other_timing(run, &change),
                Duty::WorkOrTell => of_error(run, &change),
            };
            if let Some(symptom) = symptom {
                return Ok(Some((symptom, Some(change))));
            }
        }
        let is_mistaken = run.findings_beyond(self.clean).iter().any(is_harmful);
        Ok(is_mistaken.then_some((Symptom::BrokeProtocol, None)))
    }

    /// The text that announced a panic, if one did.
    pub(super) fn panic_in(&self, run: &Evidence) -> Option<&String> {
        let shown = run.text();
        self.panic_texts.iter().find(|text| shown.contains(*text))
    }

    fn change(&self, run: &Evidence, noise: &Noise) -> Result<Change, Error> {
        let deviation = run.remains.deviation(&self.clean.remains, self.disks)?;
        let (lines, sectors) = deviation
            .map(|it| noise.remove_from(&it, self.disks))
            .unwrap_or_default();
        let uses = |run: &Evidence, disk| {
            run.traffic
                .of_guest()
                .any(|it| it.disk == disk && it.lba.is_some())
        };
        let mut disks = 0..self.clean.report.setup.disks.len();
        Ok(Change {
            lines,
            sectors,
            unused_disk: disks.find(|&disk| uses(self.clean, disk) && !uses(run, disk)),
        })
    }

    fn has_lost_words(run: &Evidence, change: &Change) -> bool {
        let shown = Vocabulary::of(&run.remains.console);
        (change.lines_after("- ")).any(|line| shown.lacks_a_word_of(line))
    }

    fn tells_of_failure(&self, change: &Change) -> bool {
        let usual = Vocabulary::of(&self.clean.remains.console);
        (change.lines_after("+ ")).any(|line| usual.lacks_the_failure_in(line))
    }

    /// A prompt can return though nothing works. But a guest may rightly print anything about its
    /// hardware, so its words count only together with sectors that it no longer reaches.
    fn of_other_hardware(&self, run: &Evidence, change: &Change) -> Option<Symptom> {
        let misses_sectors = |disk| {
            let (usual, used) = (
                self.clean.traffic.sectors_used(disk),
                run.traffic.sectors_used(disk),
            );
            usual
                .iter()
                .any(|(sectors, ())| used.gaps(sectors).next().is_some())
        };
        let gave_up = self.tells_of_failure(change)
            && Self::has_lost_words(run, change)
            && (0..self.clean.report.setup.disks.len()).any(misses_sectors);
        (gave_up || change.unused_disk.is_some()).then_some(Symptom::Failed)
    }

    /// Counters and warnings may change with the timing. What the guest has to show may not.
    fn of_other_timing(&self, run: &Evidence, change: &Change) -> Option<Symptom> {
        let has_lost_data = run.has_lost_a_write() && !change.sectors.is_empty();
        let has_lost_words = Self::has_lost_words(run, change);
        if self.tells_of_failure(change)
            || (has_lost_data || has_lost_words) && change.may_tell_of_error()
        {
            Some(Symptom::Failed)
        } else if has_lost_data {
            Some(Symptom::Swallowed)
        } else {
            has_lost_words.then_some(Symptom::WrongOutput)
        }
    }
}

/// A guest that passed must have made the failure good, or told of it, or not needed the command.
fn of_error(run: &Evidence, change: &Change) -> Option<Symptom> {
    if run.remains.unmended.is_none() || change.may_tell_of_error() {
        return None;
    }
    match run.trial.topic() {
        // Any drive may refuse these, and a guest may then do without a drive or a feature.
        Topic::Error(Op::Identify | Op::Other) => None,
        _ if change.lines.is_empty() => (!change.sectors.is_empty()).then_some(Symptom::Swallowed),
        _ => Some(Symptom::WrongOutput),
    }
}

/// Whether a run that failed after `cache-loss` may have failed on data that it thought was safe.
pub(super) fn has_flushed_again_in_vain(run: &Evidence) -> bool {
    let Some((struck, later)) = run.struck() else {
        return false;
    };
    run.trial.topic() == Topic::LostCache
        && run.status() == Status::Failed
        && run.has_lost_a_write()
        && (later.iter()).any(|it| (it.disk, it.op) == (struck.disk, Op::Flush) && it.succeeded())
}

/// Whether a run ran out of time only because it had more to do, as a scan of a grown disk has.
pub(super) fn was_still_at_work(run: &Evidence) -> bool {
    is_near_timeout(run, run.traffic.of_guest().last().map(|it| it.end_ns))
}

/// Whether a run that ran out of time may only have been slow, as on a busy host.
pub(super) fn was_still_alive(run: &Evidence) -> bool {
    was_still_at_work(run) || is_near_timeout(run, traffic::last_output_ns(&run.trace))
}

fn is_near_timeout(run: &Evidence, time_ns: Option<u64>) -> bool {
    // On KVM, a guest that is proven stuck ends long before its limit.
    let end = match run.report.setup.backend {
        Backend::Kvm => run.limit,
        _ => run.report.elapsed,
    };
    run.status() == Status::TimedOut
        && time_ns.is_some_and(|time| u128::from(time) > end.as_nanos() * 4 / 5)
}
