//! The explored states against a model that tries every subset at every instant.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::FileExt;

use headcrash_disk::log::Recorder;
use headcrash_disk::{Disk, Durability, LogPosition};

use super::builder::StateBuilder;
use super::{Coverage, Options, Recording, export, plan};
use crate::{Control, Source};

const DISKS: usize = 2;
const SECTORS: usize = 4;

/// One byte stands for each sector.
type Disks = [[u8; SECTORS]; DISKS];
/// Each state, with every number of console lines at which it is possible.
type States = HashMap<Disks, BTreeSet<usize>>;

#[derive(Clone, Debug)]
struct Command {
    disk: usize,
    first: usize,
    /// Empty for a flush.
    data: Vec<u8>,
    is_trim: bool,
    is_durable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Issue(usize),
    Complete(usize),
    Print,
}

#[derive(Debug)]
struct Run {
    base: Disks,
    commands: Vec<Command>,
    events: Vec<Event>,
}

/// Few sectors and few values, so that writes overlap and states coincide.
fn random_run(seed: u64, length: usize) -> Run {
    let mut random = fastrand::Rng::with_seed(seed);
    let base = [(); DISKS].map(|()| [(); SECTORS].map(|()| random.u8(..3)));
    let (mut commands, mut events, mut in_flight) = (Vec::new(), Vec::new(), Vec::new());
    while commands.len() < length || !in_flight.is_empty() {
        if random.bool() {
            events.push(Event::Print);
        }
        if !in_flight.is_empty() && (commands.len() == length || random.u8(..4) > 0) {
            events.push(Event::Complete(
                in_flight.swap_remove(random.usize(..in_flight.len())),
            ));
            continue;
        }
        let (kind, first) = (random.u8(..10), random.usize(..SECTORS));
        let len = if kind < 2 {
            0
        } else {
            random.usize(1..=3.min(SECTORS - first))
        };
        let data = (0..len)
            .map(|_| if kind == 2 { 0 } else { random.u8(..4) })
            .collect();
        events.push(Event::Issue(commands.len()));
        in_flight.push(commands.len());
        let disk = usize::from(random.u8(..4) == 0);
        commands.push(Command {
            disk,
            first,
            data,
            is_trim: kind == 2,
            is_durable: kind > 7,
        });
    }
    events.push(Event::Print);
    Run {
        base,
        commands,
        events,
    }
}

fn brute_force(run: &Run, torn: bool) -> States {
    let completions = |events: &[Event]| -> Vec<usize> {
        events
            .iter()
            .filter_map(|&event| {
                if let Event::Complete(index) = event {
                    Some(index)
                } else {
                    None
                }
            })
            .collect()
    };
    let mut states = States::new();
    for instant in 0..=run.events.len() {
        let past = &run.events[..instant];
        let completed = completions(past);
        let mut possible = vec![run.base];
        for index in completions(&run.events)
            .into_iter()
            .filter(|&index| past.contains(&Event::Issue(index)))
        {
            let Command {
                disk,
                first,
                ref data,
                is_trim,
                is_durable,
            } = run.commands[index];
            let flushes = |&later: &usize| {
                run.commands[later].data.is_empty() && run.commands[later].disk == disk
            };
            let is_safe = completed.contains(&index)
                && (is_durable
                    || completed
                        .iter()
                        .skip_while(|&&other| other != index)
                        .any(flushes));
            let whole = (1 << data.len()) - 1;
            let masks = (0..=whole)
                .filter(|&mask| mask == whole || !is_safe && (mask == 0 || torn && !is_trim));
            let apply = |mask: u32, mut state: Disks| {
                for sector in (0..data.len()).filter(|sector| mask >> sector & 1 == 1) {
                    state[disk][first + sector] = data[sector];
                }
                state
            };
            possible = masks
                .flat_map(|mask| possible.iter().map(move |&state| apply(mask, state)))
                .collect();
            possible.sort_unstable();
            possible.dedup();
        }
        let console = past.iter().filter(|&&event| event == Event::Print).count();
        for state in possible {
            states.entry(state).or_default().insert(console);
        }
    }
    states
}

fn sectors(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().flat_map(|&byte| [byte; 512]).collect()
}

fn record(run: &Run, directory: &std::path::Path) -> Recording {
    let mut sources = Vec::new();
    for (disk, content) in run.base.iter().enumerate() {
        let path = directory.join(format!("base{disk}"));
        fs::write(&path, sectors(content)).unwrap();
        sources.push(Source::Image(path, None));
    }
    let mut disks: Vec<Disk> = sources
        .iter()
        .map(|source| source.open(512).unwrap())
        .collect();
    let log = directory.join("log");
    let recorder = Recorder::attach(fs::File::create(&log).unwrap(), &mut disks).unwrap();
    let mut issued = vec![LogPosition::default(); run.commands.len()];
    for &event in &run.events {
        match event {
            Event::Print => recorder.console(b".\n"),
            Event::Issue(index) => {
                issued[index] = disks[run.commands[index].disk].log_clock().now()
            }
            Event::Complete(index) => {
                let command = &run.commands[index];
                let (disk, offset, data) = (
                    &mut disks[command.disk],
                    command.first as u64 * 512,
                    sectors(&command.data),
                );
                let done = match command {
                    _ if data.is_empty() => disk.flush(),
                    Command { is_trim: true, .. } => {
                        disk.trim(offset, data.len() as u64, issued[index])
                    }
                    Command {
                        is_durable: true, ..
                    } => disk.write(offset, &data, Durability::Durable, issued[index]),
                    _ => disk.write(offset, &data, Durability::Cached, issued[index]),
                };
                done.unwrap();
            }
        }
    }
    recorder.finish().unwrap();
    Recording::open(&log, &sources, &Control::default()).unwrap()
}

/// The states as a check would see them. Each is built by its name at each console of its spans.
fn explored(run: &Run, options: &Options) -> (States, Coverage) {
    let directory = tempfile::tempdir().unwrap();
    let (recording, control) = (record(run, directory.path()), Control::default());
    let (candidates, coverage) = plan::plan(&recording, options, &control).unwrap();
    let new_builder = || StateBuilder::new(&recording, false, |_| true, &control).unwrap();
    let mut builder = new_builder();
    let mut visits = Vec::new();
    for candidate in &candidates {
        builder.go_to(candidate.latest().cut).unwrap();
        let consoles = candidate.consoles(&builder.console().line_ends);
        visits.extend(consoles.into_iter().map(|console| (candidate, console)));
    }
    visits.sort_by_key(|(candidate, console)| candidate.at(*console).cut);

    let (mut builder, mut states, mut digests) = (new_builder(), States::new(), HashMap::new());
    for (candidate, console) in visits {
        let occurrence = candidate.at(console);
        let state = occurrence.state(builder.go_to(occurrence.cut).unwrap(), console);
        assert_eq!(export::validate(&state, builder.timeline()), Ok(()));
        assert_eq!(state.to_string().parse().as_ref(), Ok(&state));
        assert_eq!(builder.console_length(&state), console);
        builder.build(&state).unwrap();
        let mut disks = Disks::default();
        for (disk, file) in builder.images() {
            let mut image = [0; SECTORS * 512];
            file.read_exact_at(&mut image, 0).unwrap();
            disks[disk] = std::array::from_fn(|sector| image[sector * 512]);
            assert!(image[..] == sectors(&disks[disk]));
        }
        assert_eq!(*digests.entry(candidate.digest).or_insert(disks), disks);
        (states.entry(disks).or_default()).insert(builder.console().lines(console));
    }
    assert_eq!(
        states.len(),
        candidates.len(),
        "a state came twice in {run:?}"
    );
    (states, coverage)
}

#[test]
fn the_explored_states_and_their_spans_are_exactly_the_possible_ones() {
    for seed in 0..600 {
        let (run, torn) = (random_run(seed, seed as usize % 10), seed % 3 == 0);
        if run.commands.iter().all(|command| command.data.is_empty()) {
            continue;
        }
        let possible = brute_force(&run, torn);
        let options = Options {
            torn,
            max_states: possible.len().try_into().unwrap(),
            seed,
            ..Options::default()
        };
        let (states, coverage) = explored(&run, &options);
        assert!(coverage.exhaustive);
        assert_eq!(states, possible, "seed {seed}: {run:?}");
    }
}

#[test]
fn a_sample_fills_its_budget_with_possible_states() {
    for seed in 0..200 {
        let (run, torn) = (random_run(seed, 12), seed % 3 == 0);
        let possible = brute_force(&run, torn);
        let Ok(max_states) = (possible.len() / 2).try_into() else {
            continue;
        };
        let (states, coverage) = explored(
            &run,
            &Options {
                torn,
                max_states,
                seed,
                ..Options::default()
            },
        );
        assert!(
            !coverage.exhaustive && coverage.possible_log2.exp2().round() >= possible.len() as f64
        );
        assert_eq!(states.len(), max_states.get(), "seed {seed}");
        for (state, consoles) in &states {
            assert!(consoles.is_subset(&possible[state]), "seed {seed}");
            assert_eq!(consoles.last(), possible[state].last(), "seed {seed}");
        }
        let whole = brute_force(&run, false);
        assert_eq!(coverage.whole_writes, whole.len() <= states.len());
        if coverage.whole_writes {
            let is_covered = |(state, consoles)| states[state].is_superset(consoles);
            assert!(whole.iter().all(is_covered), "seed {seed}");
        }
    }
}
