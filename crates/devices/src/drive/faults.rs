//! What each kind of injected fault does to a command.

use std::io;
use std::iter;
use std::ops::Range;
use std::time::Duration;

use headcrash_ata::Error;
use headcrash_disk::{CacheLoss, Disk};
use headcrash_faults::{Firing, Injector, Keep, Kind, Verdict};

use super::command::Action;
use super::job::{AfterData, Defect, Failure, Job};
use super::settings::Settings;
use super::{Drive, Signal, State};
use crate::context::{Context, PowerCut};
use crate::{CommandResult, Event};

/// How long a dropped link takes to come up again.
const LINK_DOWN: Duration = Duration::from_millis(10);
/// A command waits this long after its spurious interrupt, which would otherwise have a cause.
const AFTER_SPURIOUS: Duration = Duration::from_millis(1);

fn decide(injector: &mut Injector, job: &Job) -> Verdict {
    let (op, sectors) = (job.command.op, job.command.sectors.clone());
    let opcode = Some(job.command.opcode);
    match (&job.ranges, job.command.action) {
        (Some(ranges), _) => injector.decide(op, opcode, ranges.iter().cloned()),
        (_, Action::Refuse(_)) => {
            injector.decide(op, opcode, iter::once(sectors.start..sectors.start))
        }
        _ => injector.decide(op, opcode, [sectors]),
    }
}

impl Drive {
    /// Asks the rules about a command, and goes on with it.
    pub(super) fn admit(&mut self, mut job: Job, cx: &mut Context) {
        let op = job.command.op;
        job.verdict = match (&job.ranges, job.command.action) {
            // A TRIM's sectors are in its data.
            (None, Action::Trim) => return self.active = Some(job),
            _ if !cx.faults_are_armed() => {
                *self.totals.commands_before_start.entry(op).or_default() += 1;
                Verdict::default()
            }
            _ => decide(&mut self.injector, &job),
        };
        *self.totals.commands.entry(op).or_default() += 1;
        if cx.faults_are_armed() {
            let spared = self.totals.commands_before_start.get(&op).unwrap_or(&0);
            job.nth = Some(self.totals.commands[&op] - spared);
        }
        if job.verdict.firings().next().is_some() && !job.is_foreseen {
            cx.findings.note_strike(self.number);
        }
        if job.in_firmware {
            let rules = job.verdict.firings().map(|firing| firing.rule);
            cx.rules_in_firmware.extend(rules);
        }
        // A write can land although it fails, so its data is needed before the fault.
        let tears = matches!(job.fault(), Some(Kind::PowerCut { torn: true, .. }));
        if job.lacks_its_data() && (tears || self.journal.is_some()) {
            job.after_data = Some(AfterData::Strike);
            return self.active = Some(job);
        }
        self.begin_trim(&mut job);
        self.strike(job, cx);
    }

    /// An IDE write is admitted only after its data. A debugger wants to stop at the command.
    pub(crate) fn foresee_strike(&mut self, cx: &mut Context) {
        if cx.findings.foresees_strikes
            && cx.faults_are_armed()
            && let Some(job) = self.waiting.back_mut()
            && (decide(&mut self.injector.clone(), job).firings().next()).is_some()
        {
            job.is_foreseen = true;
            cx.findings.note_strike(self.number);
        }
    }

    /// Runs a command, parks it, or loses it, as its verdict says.
    pub(super) fn strike(&mut self, mut job: Job, cx: &mut Context) {
        let mut delay = Duration::ZERO;
        let longest_seek = cx.hardware.drives.longest_seek.as_micros() as u64;
        if job.command.protocol.tag().is_some() && longest_seek > 0 {
            // Fibonacci hashing scatters consecutive numbers.
            let count = self.totals.commands[&job.command.op];
            let scattered = (self.seed ^ count).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            delay = Duration::from_micros((scattered >> 32) % longest_seek);
        }
        for firing in job.verdict.firings() {
            match firing.kind {
                Kind::PowerCut { keep, torn } => {
                    let offset = self.identity.sector_size.locate(&job.extent).offset();
                    self.cut_write = job.payload.take().map(|data| (offset, data));
                    self.waiting.push_front(job);
                    return self.cut_power(keep, torn, firing.entropy, cx);
                }
                Kind::Unplug { time, .. } => {
                    self.settings = Settings::new(&self.identity);
                    self.go_away(job, Signal::Unplugged, time, cx);
                    return self.lose_cache(firing, cx);
                }
                Kind::LinkDrop => return self.go_away(job, Signal::LinkLost, Some(LINK_DOWN), cx),
                Kind::Hang => return self.parked.push((None, job)),
                Kind::Delay { time } => delay = delay.max(time),
                Kind::SpuriousIrq => {
                    self.signals.push_back(Signal::SpuriousInterrupt);
                    delay = delay.max(AFTER_SPURIOUS);
                }
                Kind::Unc { .. } if job.command.action == Action::Flush => {
                    let lost = self.lose_cached_sector(firing.entropy, cx);
                    job.failure = Some(lost.map_or(Failure::of(Error::UNC), |sector| {
                        Failure::at(Error::UNC, sector)
                    }));
                }
                Kind::Unc { heal, .. } => {
                    let defect = if heal {
                        Defect::Curable
                    } else {
                        Defect::Lasting
                    };
                    job.failure = Some(job.at_sector(Failure::unreadable(firing.lba, defect)));
                }
                Kind::Idnf => {
                    job.failure = Some(job.at_sector(Failure::at(Error::IDNF, firing.lba)))
                }
                Kind::Abrt | Kind::CacheLoss { .. } => {
                    self.lose_cache(firing, cx);
                    job.failure = Some(Failure::ABORT);
                }
                Kind::Icrc => job.failure = Some(Failure::of(Error::ICRC | Error::ABRT)),
                Kind::DeviceFault => job.failure = Some(Failure::DEVICE_FAULT),
                // These act where the data moves, or the command ends.
                Kind::LostIrq
                | Kind::BitFlip
                | Kind::BadData { .. }
                | Kind::LostWrite
                | Kind::MisdirectedWrite
                | Kind::IgnoreFlush => {}
            }
        }
        if delay.is_zero() {
            self.execute(job, cx);
        } else {
            self.parked
                .push((Some(cx.now().saturating_add(delay)), job));
        }
    }

    fn cut_power(&mut self, keep: Keep, torn: bool, seed: u64, cx: &mut Context) {
        let keep = for_disk(keep);
        cx.power_cut = Some(PowerCut { keep, torn, seed });
        let disk = self.number;
        cx.emit(|time_ns| Event::PowerCut { time_ns, disk });
    }

    /// Does nothing unless the fault is one that loses the cache.
    fn lose_cache(&mut self, firing: Firing, cx: &mut Context) {
        let Some(keep) = firing.kind.cache_loss() else {
            return;
        };
        self.lose(cx, |disk| disk.lose_cache(for_disk(keep), firing.entropy));
    }

    fn lose_cached_sector(&mut self, entropy: u64, cx: &mut Context) -> Option<u64> {
        let lost = self.lose(cx, |disk| Ok(disk.lose_cached_sector(entropy)));
        lost.map(|sectors| sectors.start)
    }

    /// Returns the first sectors that `loss` has cost.
    fn lose(
        &mut self,
        cx: &mut Context,
        loss: impl FnOnce(&mut Disk) -> io::Result<CacheLoss>,
    ) -> Option<Range<u64>> {
        // They are in the cache already, so the log must have them before it loses them.
        self.release(cx);
        let disk = self.medium.disk()?;
        let lost = loss(disk).and_then(|CacheLoss { covered, lost }| {
            if let Some(journal) = &mut self.journal {
                (covered.into_iter()).try_for_each(|range| journal.note_content(range, disk))?;
            }
            Ok(lost)
        });
        let size = u64::from(self.identity.sector_size.bytes());
        let lost = lost
            .map_err(|error| self.note_host_error(&error, cx))
            .ok()?;
        let sectors = (lost.iter()).map(|bytes| bytes.start / size..bytes.end / size);
        sectors.clone().for_each(|lost| self.note_lost(lost));
        sectors.into_iter().next()
    }

    fn go_away(&mut self, job: Job, signal: Signal, time: Option<Duration>, cx: &mut Context) {
        self.waiting.push_front(job);
        self.drop_commands(CommandResult::Lost, cx);
        let until = time.map(|time| cx.now().saturating_add(time));
        self.state = State::Away { until };
        self.signals.push_back(signal);
        self.emit_link(false, cx);
    }

    pub(super) fn come_back(&mut self, cx: &mut Context) -> Signal {
        self.state = State::Working;
        self.emit_link(true, cx);
        Signal::Returned
    }

    fn emit_link(&self, up: bool, cx: &mut Context) {
        let disk = self.number;
        cx.emit(|time_ns| Event::Link { time_ns, disk, up });
    }
}

fn for_disk(keep: Keep) -> headcrash_disk::Keep {
    match keep {
        Keep::None => headcrash_disk::Keep::None,
        Keep::All => headcrash_disk::Keep::All,
        Keep::Random => headcrash_disk::Keep::Random,
    }
}

impl Job {
    /// `failure`, without its sector if the command addresses none.
    fn at_sector(&self, failure: Failure) -> Failure {
        match self.command.sectors.is_empty() && self.ranges.is_none() {
            true => Failure::of(failure.error),
            false => failure,
        }
    }
}
