//! A model of a guest on a disk whose sectors each hold one number. It gives evidence with no VM.

use std::collections::BTreeMap;

use headcrash_devices::{CommandRecord, CommandResult, Quirk};
use headcrash_disk::BlockDifference;
use headcrash_faults::{Fill, Kind, Op};

use crate::judge::{DiskEvidence, End, Evidence, Stall};
use crate::trial::Trial;

/// What the guest does with each of four sectors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Work {
    ShowNumbers,
    ShowText,
    Copy,
    /// It prints its error message for a sector that does not hold what it should.
    Verify,
    /// These two use a page of RAM that they never set.
    StoreRam,
    ShowRam,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum OnError {
    Retry,
    ReportAndStop,
    ReportAndSkip,
    Ignore,
    ReportAndUse,
    GiveZeros,
    Skip,
    /// It reports the error, and then every later command as failed too.
    StayDead,
    Panic,
    Hang,
    /// It reports errors, but goes on without the data of a slow read.
    Impatient,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ending {
    ExitCode,
    ExpectThenPowerOff,
    ExpectThenHalt,
    Prompt,
}

pub(super) const ENDINGS: [Ending; 4] = [
    Ending::ExitCode,
    Ending::ExpectThenPowerOff,
    Ending::ExpectThenHalt,
    Ending::Prompt,
];

#[derive(Clone, Copy, Debug)]
pub(super) struct Guest {
    pub(super) work: Work,
    pub(super) on_error: OnError,
    pub(super) ending: Ending,
    pub(super) message: &'static str,
    /// It prints how long it took. That is zero in a clean run, and more after any fault.
    pub(super) prints_time: bool,
}

/// One run of the guest.
struct Machine {
    run: Evidence,
    written: BTreeMap<u64, u64>,
    buffer: u64,
    time: u64,
}

/// The sectors are from 10 on, and the copies go 10 further.
fn original(lba: u64) -> u64 {
    lba * 111
}

/// Text that reads like an error, and differs for each value.
fn text(value: u64) -> String {
    let letters = value.to_string().into_bytes().into_iter();
    format!(
        "cannot {}",
        String::from_iter(letters.map(|it| char::from(it - b'0' + b'k')))
    )
}

impl Machine {
    fn print(&mut self, line: &str) {
        self.run.output += &format!("{line}\n");
    }

    /// Returns whether the drive reports success.
    fn command(&mut self, op: Op, lba: u64, is_impatient: bool) -> bool {
        let Self { run, .. } = self;
        let nth = 1 + run.commands.iter().filter(|it| it.op == op).count() as u64;
        let mut counts = [0; Op::ALL.len()];
        let mut is_dormant = |rule: &headcrash_faults::Rule, count| {
            counts[op as usize] = count;
            rule.is_dormant_after(0, counts)
        };
        let rule = (run.trial.rule.iter()).find(|&it| {
            is_dormant(it, nth - 1) && !is_dormant(it, nth)
                || it.picking_key().is_none() && it.selects(op)
        });
        let kind = rule.map(|it| it.kind());
        let is_slow = matches!(kind, Some(Kind::Delay { .. }))
            || nth == 2 && run.trial.quirks.contains(&Quirk::SlowSectors);
        let has_failed = matches!(kind, Some(Kind::Unc { .. } | Kind::Abrt));
        self.time += u64::from(is_slow || has_failed);
        let data = match kind {
            Some(Kind::BadData { fill: Fill::Zeros }) => Some(0),
            Some(Kind::BadData {
                fill: Fill::Noise(seed),
            }) => Some(987_654_321 * seed + lba),
            Some(Kind::BadData { .. } | Kind::LostWrite) => None,
            _ if has_failed || is_slow && is_impatient => None,
            _ if op == Op::Read => Some(original(lba)),
            _ => Some(self.buffer),
        };
        let unmended = &mut run.disks[0].unmended;
        let owed = if op == Op::Read {
            &mut unmended.reads
        } else {
            &mut unmended.writes
        };
        match has_failed {
            true => owed.insert(lba..lba + 1, ()),
            false => owed.remove(lba..lba + 1),
        }
        match op {
            Op::Read => self.buffer = data.unwrap_or(self.buffer),
            _ => self.written.extend(data.map(|it| (lba, it))),
        }
        run.strikes.extend(kind.map(|_| run.commands.len()));
        let start_ns = 10 * (run.commands.len() as u64 + 1);
        run.commands.push(CommandRecord {
            op,
            lba: Some(lba),
            sectors: 1,
            nth: Some(nth),
            start_ns,
            end_ns: start_ns + 1,
            result: if has_failed {
                CommandResult::Error
            } else {
                CommandResult::Ok
            },
            ..CommandRecord::default()
        });
        !has_failed
    }
}

impl Guest {
    pub(super) fn new(work: Work, on_error: OnError) -> Self {
        Self {
            work,
            on_error,
            ending: Ending::ExitCode,
            message: "disk error",
            prints_time: false,
        }
    }

    pub(super) fn run(&self, trial: Trial) -> Evidence {
        let (mut machine, clean) = (self.boot(trial), self.boot(Trial::default()).written);
        for lba in 20..24 {
            let [hash, other_hash] =
                [&machine.written, &clean].map(|it| it.get(&lba).copied().unwrap_or(original(lba)));
            let is_shared = |(other, value): (&u64, &u64)| {
                *value == hash && machine.written.get(other) == Some(value)
            };
            let difference = BlockDifference {
                offset: lba * 512,
                hash,
                other_hash,
                is_written: machine.written.contains_key(&lba),
                was_written: clean.contains_key(&lba),
                is_copy: clean.iter().any(is_shared),
                ..BlockDifference::default()
            };
            (machine.run.disks[0].differences).extend((hash != other_hash).then_some(difference));
        }
        machine.run
    }

    fn boot(&self, trial: Trial) -> Machine {
        let ram = match trial.quirks.contains(&Quirk::DirtyRam) {
            true => 44_444 + trial.seed_offset,
            false => 0,
        };
        let irq = if trial.quirks.contains(&Quirk::OtherIrq) {
            5
        } else {
            11
        };
        let disk = DiskEvidence {
            sector_size: 512,
            ..DiskEvidence::default()
        };
        let mut machine = Machine {
            run: Evidence {
                trial,
                disks: vec![disk],
                has_prompt: self.ending == Ending::Prompt,
                ..Evidence::default()
            },
            written: BTreeMap::new(),
            buffer: 0,
            time: 0,
        };
        machine.print(&format!("irq {irq}"));
        let result = self.work(&mut machine, ram);
        if self.prints_time {
            machine.print(&format!("took {} ms", machine.time));
        }
        let is_done = result == Ok(true);
        if is_done
            && matches!(
                self.ending,
                Ending::ExpectThenPowerOff | Ending::ExpectThenHalt
            )
        {
            machine.print("all done");
        }
        (machine.run.end, machine.run.has_passed) = match (result, self.ending) {
            (Err(end), _) => (end, false),
            (_, Ending::ExitCode) if is_done => (End::Success, true),
            (_, Ending::ExitCode) => (End::Failure(1), false),
            (_, Ending::ExpectThenPowerOff) => (End::PowerOff, is_done),
            (Ok(false), Ending::ExpectThenHalt) => (End::Timeout(Stall::Parked), false),
            (_, Ending::ExpectThenHalt | Ending::Prompt) => (End::Stopped, true),
        };
        machine
    }

    /// Returns whether the guest takes its work for done, or how it died.
    fn work(&self, machine: &mut Machine, ram: u64) -> Result<bool, End> {
        let (mut is_dead, mut is_done) = (false, true);
        'sectors: for lba in 10..14 {
            let writes = matches!(self.work, Work::Copy | Work::StoreRam);
            for (op, lba) in [(Op::Read, lba), (Op::Write, lba + 10)]
                .into_iter()
                .take(1 + usize::from(writes))
            {
                if (op, self.work) == (Op::Write, Work::StoreRam) {
                    machine.buffer += ram;
                }
                let is_impatient = self.on_error == OnError::Impatient && op == Op::Read;
                if !is_dead && machine.command(op, lba, is_impatient) {
                    continue;
                }
                match self.on_error {
                    OnError::Retry => _ = machine.command(op, lba, false),
                    OnError::Ignore => {}
                    OnError::GiveZeros => machine.buffer = 0,
                    OnError::Skip => continue 'sectors,
                    OnError::ReportAndUse => machine.print(self.message),
                    OnError::Hang => return Err(End::Timeout(Stall::Polling)),
                    OnError::Panic => {
                        machine.run.panic = Some("panic".into());
                        return Err(End::PowerOff);
                    }
                    OnError::ReportAndStop => {
                        machine.print(self.message);
                        return Ok(false);
                    }
                    OnError::ReportAndSkip | OnError::StayDead | OnError::Impatient => {
                        machine.print(self.message);
                        (is_dead, is_done) = (self.on_error == OnError::StayDead, false);
                        continue 'sectors;
                    }
                }
            }
            match self.work {
                Work::ShowNumbers => machine.print(&format!("sector={}", machine.buffer)),
                Work::ShowRam => machine.print(&format!("sector={}", machine.buffer + ram)),
                Work::ShowText => machine.print(&text(machine.buffer)),
                Work::Verify if machine.buffer == original(lba) => machine.print("good"),
                Work::Verify => machine.print(self.message),
                Work::Copy | Work::StoreRam => {}
            }
        }
        Ok(is_done)
    }
}
