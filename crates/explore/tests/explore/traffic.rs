//! From register traffic to crash states, against a model that knows only what the driver did and
//! saw. It tries every subset of the writes, in every order, at every instant.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{self, File};
use std::sync::{Arc, Mutex};

use headcrash_devices::Bus;
use headcrash_disk::log::Recorder;
use headcrash_disk::{Disk, OpenOptions};
use headcrash_explore::{Check, Control, Error, Source, crash};

use crate::bench::{Bench, config};
use crate::transport::*;

const SECTORS: usize = 3;

/// One byte stands for each sector.
type Content = [u8; SECTORS];
/// Each state, with every number of console lines at which it is possible.
type States = HashMap<Content, BTreeSet<usize>>;

#[derive(Clone, Copy, Debug)]
struct Case {
    seed: u64,
    via: Transport,
    torn: bool,
    in_order: bool,
    has_cache: bool,
}

#[derive(Clone, Debug)]
struct Write {
    sectors: std::ops::Range<usize>,
    value: u8,
    is_durable: bool,
    /// Whether it succeeded, once the driver has seen it end.
    succeeded: Option<bool>,
    /// The writes before this index had been seen to end when it was issued.
    follows: usize,
    is_safe: bool,
}

/// What the driver knows.
struct Model {
    case: Case,
    base: Content,
    writes: Vec<Write>,
    console: usize,
    states: States,
}

impl Model {
    /// Adds the states of this instant.
    fn examine(&mut self) {
        let mut states = vec![self.base];
        // Torn writes leave each sector to itself.
        let units = if self.case.torn { SECTORS } else { 1 };
        for unit in 0..units {
            let only = self.case.torn.then_some(unit);
            states = (states.into_iter())
                .flat_map(|start| self.outcomes(start, only))
                .collect();
        }
        for state in states {
            self.states.entry(state).or_default().insert(self.console);
        }
    }

    fn outcomes(&self, start: Content, only: Option<usize>) -> HashSet<Content> {
        let all = (1 << self.writes.len()) - 1;
        let (mut seen, mut open) = (HashSet::from([(0u32, start)]), vec![(0, start)]);
        let mut outcomes = HashSet::new();
        while let Some((decided, content)) = open.pop() {
            if decided == all {
                outcomes.insert(content);
            }
            for (index, write) in self.writes.iter().enumerate() {
                let before =
                    (1 << if self.case.in_order {
                        index
                    } else {
                        write.follows
                    }) - 1;
                if decided & 1 << index != 0 || decided & before != before {
                    continue;
                }
                let mut landed = content;
                for sector in write
                    .sectors
                    .clone()
                    .filter(|&it| only.is_none_or(|only| only == it))
                {
                    landed[sector] = write.value;
                }
                // In order, nothing lands after a write that is still under way.
                let ends_all = self.case.in_order && write.succeeded.is_none();
                let lost = (if ends_all { all } else { decided | 1 << index }, content);
                let next = [
                    Some((decided | 1 << index, landed)),
                    (!write.is_safe).then_some(lost),
                ];
                open.extend(next.into_iter().flatten().filter(|next| seen.insert(*next)));
            }
        }
        outcomes
    }

    fn settled(&self) -> usize {
        self.writes
            .iter()
            .take_while(|write| write.succeeded.is_some())
            .count()
    }
}

struct Driver {
    bench: Bench,
    recorder: Recorder,
    model: Model,
    random: fastrand::Rng,
}

impl Driver {
    fn issue_write(&mut self) {
        let Case {
            via,
            has_cache,
            in_order,
            ..
        } = self.model.case;
        let first = self.random.usize(..SECTORS);
        let sectors = first..self.random.usize(first + 1..=SECTORS);
        let value = self.random.u8(1..6);
        let mut cmd = via.write(first as u64, &vec![value; sectors.len() * 512]);
        let fua =
            self.random.u8(..3) == 0 && !matches!(via, Transport::IdePio | Transport::AhciPio);
        match via {
            Transport::Ncq if fua => cmd.device = 0xC0,
            _ if fua => cmd.opcode = 0x3D,
            _ => {}
        }
        let follows = self.model.settled();
        if via == Transport::Ncq {
            self.bench.poke(
                BUFFER + 0x1000 * (self.model.writes.len() as u64),
                &cmd.data,
            );
            let slot = (self.model.writes.len() - follows) as u8;
            self.bench.ahci_start(
                slot,
                &cmd,
                BUFFER + 0x1000 * (self.model.writes.len() as u64),
            );
        } else {
            via.start(&mut self.bench, &cmd);
        }
        self.model.writes.push(Write {
            sectors,
            value,
            is_durable: fua || !has_cache || in_order,
            succeeded: None,
            follows,
            is_safe: false,
        });
    }

    /// Polls, or sleeps. Returns a bit for each slot that has not succeeded, and leaves the drive idle.
    fn wait(&mut self) -> u32 {
        let (via, bench) = (self.model.case.via, &mut self.bench);
        let unfinished = |bench: &mut Bench| match via.bus() {
            Bus::Ide => u32::from(bench.inb(0x1F7) & 0x89 != 0),
            Bus::Ahci => bench.get(PX_CI) | bench.get(PX_SACT),
        };
        let halts = self.random.bool();
        for _ in 0..20 {
            if halts {
                bench.storage.note_halt();
            }
            if unfinished(bench) == 0 {
                bench.outb(0xC000, 0);
                return 0;
            }
            bench.wait_ms(1);
        }
        let failed = unfinished(bench);
        via.reset(bench);
        failed
    }

    fn end_writes(&mut self, failed: u32) {
        let first = self.model.settled();
        for (slot, write) in self.model.writes[first..].iter_mut().enumerate() {
            let succeeded = failed & 1 << slot == 0;
            (write.succeeded, write.is_safe) = (Some(succeeded), succeeded && write.is_durable);
        }
    }

    fn wait_for_writes(&mut self) {
        let failed = self.wait();
        self.end_writes(failed);
    }

    fn print(&mut self) {
        self.recorder.console(b"\n");
        self.model.console += 1;
        self.model.examine();
    }

    /// After a failure, it reads back what is left.
    fn flush(&mut self, reads_back: bool) {
        let via = self.model.case.via;
        via.start(&mut self.bench, &Cmd::new(0xEA));
        // A rule loses the cache as the flush arrives, which the model would not know yet.
        if self.random.bool() && !self.model.case.torn {
            self.print();
        }
        if self.wait() != 0 {
            return self.flush_quietly_and_read_back();
        }
        for write in &mut self.model.writes {
            write.is_safe = write.succeeded == Some(true);
        }
        if reads_back {
            self.flush_quietly_and_read_back();
        }
    }

    fn flush_quietly_and_read_back(&mut self) {
        let via = self.model.case.via;
        while {
            via.start(&mut self.bench, &Cmd::new(0xEA));
            self.wait() != 0
        } {}
        let data = via.ok(&mut self.bench, &via.read(0, SECTORS as u16));
        self.model.base = std::array::from_fn(|sector| data[sector * 512]);
        self.model.writes.clear();
    }

    fn step(&mut self) {
        let via = self.model.case.via;
        let in_flight = self.model.writes.len() - self.model.settled();
        // A drive that is unplugged gets no further write, which the model would not know yet.
        let queues = via == Transport::Ncq && !rules(self.model.case).starts_with("unplug");
        let depth = if queues { 3 } else { 1 };
        match self.random.u8(..12) {
            0..6 if in_flight < depth && self.model.writes.len() < 6 => {
                // As in a search for a free slot.
                if via == Transport::Ncq && self.random.bool() {
                    self.bench.get(PX_SACT);
                }
                self.issue_write();
            }
            6 | 7 => self.print(),
            8 if in_flight > 0 => {
                via.reset(&mut self.bench);
                self.end_writes(u32::MAX);
            }
            step @ 9..11 if in_flight == 0 => self.flush(step == 9),
            _ => self.wait_for_writes(),
        }
        self.model.examine();
    }
}

fn rules(case: Case) -> String {
    let mut rules = vec!["", "", "abrt,op=write", "icrc,op=write"];
    if !case.in_order {
        rules.extend([
            "hang,op=write",
            "delay,for=2ms,op=write",
            "unplug,for=1ms,op=write",
        ]);
    }
    if case.torn {
        rules.extend(["cache-loss", "cache-loss,keep=random", "unc,op=flush"]);
    }
    match rules[fastrand::Rng::with_seed(!case.seed).usize(..rules.len())] {
        "" => String::new(),
        // An IDE drive that comes back looks as if its command had succeeded.
        rule if rule.starts_with("unplug") && case.via.bus() == Bus::Ide => String::new(),
        rule => format!("{rule},prob=0.4"),
    }
}

/// Returns the model's states and the explored ones, or `None` if the driver wrote nothing.
fn compare(case: Case) -> Option<(States, States)> {
    let directory = tempfile::tempdir().unwrap();
    let (log, size) = (directory.path().join("log"), SECTORS as u64 * 512);
    let mut options = OpenOptions::default();
    options.cache_bytes *= usize::from(case.has_cache);
    let mut disk = Disk::scratch(size, &options).unwrap();
    let recorder = Recorder::attach(File::create(&log).unwrap(), [&mut disk]).unwrap();
    let mut config = config(case.via.bus(), disk, &rules(case));
    config.seed = case.seed;
    let mut driver = Driver {
        bench: Bench::new(config),
        recorder,
        model: Model {
            case,
            base: Content::default(),
            writes: Vec::new(),
            console: 0,
            states: States::new(),
        },
        random: fastrand::Rng::with_seed(case.seed),
    };
    driver.bench.set_up();
    driver.model.examine();
    (0..4 + case.seed % 14).for_each(|_| driver.step());
    if case.in_order && !rules(case).is_empty() {
        // Only the writes that fail may be skipped, so the model must learn which those are.
        driver.wait_for_writes();
        driver.model.examine();
    }
    driver.bench.finish();
    driver.recorder.finish().unwrap();

    let found = Arc::new(Mutex::new(States::new()));
    let shared = found.clone();
    let mut check = Check::from_fn(move |state| {
        let image = fs::read(state.disk(0))?;
        let content = std::array::from_fn(|sector| image[sector * 512]);
        let mut found = shared.lock().unwrap();
        assert!((found.entry(content).or_default()).insert(state.console()?.len()));
        Ok(())
    });
    check.read_only = true;
    let (mut control, mut options) = (Control::default(), crash::Options::default());
    control.jobs = 1.try_into().unwrap();
    (options.torn, options.in_order) = (case.torn, case.in_order);
    let recording = crash::Recording::open(&log, &[Source::Zeros(size)], &control).unwrap();
    let report = match crash::explore(&recording, &check, &options, &control) {
        Err(Error::NothingWritten(None)) if driver.model.states.len() == 1 => return None,
        explored => explored.unwrap(),
    };
    assert!(
        report.passed && report.coverage.exhaustive,
        "{case:?}: {report}"
    );
    Some((driver.model.states, found.lock().unwrap().clone()))
}

#[test]
fn the_explored_states_are_exactly_those_that_the_drivers_own_order_allows() {
    let seeds = std::env::var("HEADCRASH_TRAFFIC_SEEDS").map_or(900, |it| it.parse().unwrap());
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed ^ 1 << 40);
        let mode = random.u8(..6);
        let case = Case {
            seed,
            via: TRANSPORTS[random.usize(..10).min(4)],
            torn: mode < 2,
            in_order: mode == 2,
            has_cache: random.u8(..6) > 0,
        };
        let Some((mut possible, explored)) = compare(case) else {
            continue;
        };
        if case.in_order {
            // The span of a state that follows a failed write starts only at that failure.
            for (state, consoles) in &mut possible {
                let first = explored.get(state).and_then(BTreeSet::first);
                consoles.retain(|console| Some(console) >= first);
            }
        }
        assert_eq!(explored, possible, "{case:?} {}", rules(case));
    }
}

/// The coverage of `count` queued writes that are in flight together. Write N fills `count`
/// sectors from sector N on.
fn staggered_writes(count: u8, torn: bool) -> crash::Coverage {
    let directory = tempfile::tempdir().unwrap();
    let (log, size) = (directory.path().join("log"), 64 << 10);
    let mut disk = Disk::in_memory(size);
    let recorder = Recorder::attach(File::create(&log).unwrap(), [&mut disk]).unwrap();
    let mut bench = Bench::new(config(Bus::Ahci, disk, ""));
    bench.set_up();
    for slot in 0..count {
        let cmd = Transport::Ncq.write(slot.into(), &vec![slot + 1; usize::from(count) * 512]);
        let buffer = BUFFER + 0x2000 * u64::from(slot);
        bench.poke(buffer, &cmd.data);
        bench.ahci_start(slot, &cmd, buffer);
    }
    while bench.get(PX_SACT) != 0 {
        bench.storage.note_halt();
    }
    bench.finish();
    recorder.finish().unwrap();

    // One small shard is enough to learn the coverage of all.
    let (mut control, mut options) = (Control::default(), crash::Options::default());
    control.shard = "1/9999".parse().unwrap();
    (options.torn, options.max_states) = (torn, 9999.try_into().unwrap());
    let recording = crash::Recording::open(&log, &[Source::Zeros(size)], &control).unwrap();
    let report = crash::explore(&recording, &Check::from_fn(|_| Ok(())), &options, &control);
    report.unwrap().coverage
}

#[test]
fn overlapping_queued_writes_land_in_every_order_or_the_coverage_says_otherwise() {
    // Any subset can land, in any order.
    let mut states = HashSet::from([[0; 11]]);
    for _ in 0..6 {
        for (mut state, write) in
            Vec::from_iter(states.iter().flat_map(|&it| (0..6).map(move |n| (it, n))))
        {
            state[write..write + 6].fill(write + 1);
            states.insert(state);
        }
    }
    let six = staggered_writes(6, false);
    assert_eq!((six.exhaustive, six.chosen), (true, states.len()));
    let nine = staggered_writes(9, false);
    assert!(!nine.exhaustive && nine.omits_orders, "{nine}");
}
