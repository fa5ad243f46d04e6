//! What each kind of injected fault does to a command.

use std::ops::Range;
use std::time::Duration;

use headcrash_ata::Error;
use headcrash_faults::{Firing, Keep, Kind, Verdict};

use super::command::Action;
use super::job::{Defect, Failure, Job};
use super::settings::Settings;
use super::units::SectorSize;
use super::{Drive, Signal, State};
use crate::context::{Context, PowerCut};
use crate::{CommandResult, Event, Quirk};

/// How long a dropped link takes to come up again.
const LINK_DOWN: Duration = Duration::from_millis(10);
/// A command waits this long after its spurious interrupt, which would otherwise have a cause.
const AFTER_SPURIOUS: Duration = Duration::from_millis(1);
/// A misdirected write lands up to this many of its own lengths away.
const MAX_STRAY: u64 = 16;

impl Drive {
    /// Asks the rules about a command, then runs it, parks it, or loses it.
    pub(super) fn admit(&mut self, mut job: Job, cx: &mut Context) {
        let (op, sectors) = (job.command.op, job.command.sectors.clone());
        job.verdict = match (&job.ranges, job.command.action) {
            // A TRIM's sectors are in its data.
            (None, Action::Trim) => return self.active = Some(job),
            _ if !cx.faults_are_armed() => {
                *self.totals.commands_before_start.entry(op).or_default() += 1;
                Verdict::default()
            }
            (Some(ranges), _) => self.injector.decide_scattered(op, ranges.iter().cloned()),
            (_, Action::Refuse(_)) => self.injector.decide(op, sectors.start..sectors.start),
            _ => self.injector.decide(op, sectors),
        };
        let count = self.totals.commands.entry(op).or_default();
        *count += 1;

        let mut delay = Duration::ZERO;
        if job.command.protocol.tag().is_some() && cx.has(Quirk::OutOfOrder) {
            // Fibonacci hashing scatters consecutive numbers.
            let scattered = (self.seed ^ *count).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            delay = Duration::from_micros((scattered >> 32) % 4000);
        }
        for firing in job.verdict.firings() {
            match firing.kind {
                Kind::PowerCut { keep, torn } => {
                    self.waiting.push_front(job);
                    return self.cut_power(keep, torn, firing.entropy, cx);
                }
                Kind::Unplug(time) => {
                    // It comes back as from a power cycle, but like any reset loses no write.
                    self.settings = Settings::new(&self.identity);
                    return self.go_away(job, Signal::Unplugged, time, cx);
                }
                Kind::LinkDrop => return self.go_away(job, Signal::LinkLost, Some(LINK_DOWN), cx),
                Kind::Hang => return self.parked.push((None, job)),
                Kind::Delay(time) => delay = delay.max(time),
                Kind::SpuriousIrq => {
                    self.signals.push_back(Signal::SpuriousInterrupt);
                    delay = delay.max(AFTER_SPURIOUS);
                }
                Kind::Unc { heal } => {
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
                Kind::Abrt => job.failure = Some(Failure::ABORT),
                Kind::Icrc => job.failure = Some(Failure::of(Error::ICRC | Error::ABRT)),
                Kind::DeviceFault => job.failure = Some(Failure::DEVICE_FAULT),
                // These act where the data moves, or the command ends.
                Kind::LostIrq
                | Kind::BitFlip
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
        let keep = match keep {
            Keep::None => headcrash_disk::Keep::None,
            Keep::All => headcrash_disk::Keep::All,
            Keep::Random => headcrash_disk::Keep::Random,
        };
        cx.power_cut = Some(PowerCut { keep, torn, seed });
        let disk = self.number;
        cx.emit(|time_ns| Event::PowerCut { time_ns, disk });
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

impl Job {
    /// `failure`, without its sector if the command addresses none.
    fn at_sector(&self, failure: Failure) -> Failure {
        match self.command.sectors.is_empty() && self.ranges.is_none() {
            true => Failure::of(failure.error),
            false => failure,
        }
    }

    fn firing_of(&self, kind: Kind) -> Option<Firing> {
        self.verdict.outcome.filter(|firing| firing.kind == kind)
    }

    /// Inverts one bit of the command's data, if a rule says so.
    pub(super) fn flip_bit(&self, data: &mut [u8], sector_size: SectorSize) {
        let Some(firing) = self.firing_of(Kind::BitFlip) else {
            return;
        };
        let sector_bits = u64::from(sector_size.bytes()) * 8;
        let bit = (firing.lba - self.extent.start) * sector_bits + firing.entropy % sector_bits;
        if let Some(byte) = data.get_mut(bit as usize / 8) {
            *byte ^= 1 << (bit % 8);
        }
    }

    /// The sectors that a write's data reaches, if any.
    pub(super) fn destination(&self, disk_sectors: u64) -> Option<Range<u64>> {
        let Range { start, end } = self.extent;
        let Some(firing) = self.firing_of(Kind::MisdirectedWrite) else {
            return (self.fault() != Some(Kind::LostWrite)).then_some(start..end);
        };
        let wanted = (end - start) * (1 + firing.entropy % MAX_STRAY);
        let (forward, backward) = (wanted.min(disk_sectors - end), wanted.min(start));
        match forward >= backward {
            true => (forward > 0).then_some(start + forward..end + forward),
            false => Some(start - backward..end - backward),
        }
    }
}
