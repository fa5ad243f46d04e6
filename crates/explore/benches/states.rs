//! What a crash state costs, as ratios within one run: `cargo bench -p headcrash-explore`.

use std::error::Error;
use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use headcrash_disk::log::Recorder;
use headcrash_disk::{Disk, Durability, LogPosition, OpenOptions};
use headcrash_explore::crash::{Options, Recording, explore};
use headcrash_explore::{Check, Control, Source};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// Makes an image that starts with `data` bytes of data, and a log of 4 KiB writes into them.
fn record(directory: &Path, size: u64, data: u64, writes: u64, flush_every: u64) -> Result<()> {
    let [image, log] = paths(directory);
    let mut random = fastrand::Rng::with_seed(0);
    let mut block = [0; 4096];
    let file = File::create(&image)?;
    file.set_len(size)?;
    for offset in (0..data).step_by(block.len()) {
        random.fill(&mut block);
        file.write_all_at(&block, offset)?;
    }
    file.sync_all()?;
    let options = OpenOptions {
        snapshot: true,
        ..OpenOptions::default()
    };
    let mut disk = Disk::open(image, &options)?;
    let recorder = Recorder::attach(File::create(log)?, [&mut disk])?;
    for write in 1..=writes {
        random.fill(&mut block);
        let offset = random.u64(..data / 4096) * 4096;
        disk.write(offset, &block, Durability::Cached, LogPosition::default())?;
        if write % flush_every == 0 {
            disk.flush()?;
        }
    }
    Ok(recorder.finish()?)
}

fn paths(directory: &Path) -> [PathBuf; 2] {
    ["base.img", "run.log"].map(|name| directory.join(name))
}

/// The time of a whole exploration with one job, set-up included, for each state.
fn time_per_state(directory: &Path, states: usize, read_only: bool) -> Result<Duration> {
    let [image, log] = paths(directory);
    let (mut control, mut options) = (Control::default(), Options::default());
    control.jobs = NonZeroUsize::MIN;
    options.max_states = states.try_into()?;
    let mut check = Check::new("test -s {}");
    check.read_only = read_only;
    let start = Instant::now();
    let recording = Recording::open(&log, &[Source::Image(image, None)], &control)?;
    let report = explore(&recording, &check, &options, &control)?;
    assert!(report.passed && report.states.len() == states, "{report}");
    Ok(start.elapsed() / states.try_into()?)
}

/// The peak resident memory, in KiB, of a process that only explores.
fn peak_memory(directory: &Path) -> Result<f64> {
    let output = Command::new(std::env::current_exe()?)
        .arg("--child")
        .arg(directory)
        .output()?;
    let status = String::from_utf8(output.stdout)?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    Ok(peak
        .ok_or("the child failed")?
        .trim_end_matches("kB")
        .trim()
        .parse()?)
}

fn main() -> Result<()> {
    if let Some(directory) = std::env::args_os()
        .skip_while(|word| word != "--child")
        .nth(1)
    {
        time_per_state(directory.as_ref(), 200, true)?;
        print!("{}", fs::read_to_string("/proc/self/status")?);
        return Ok(());
    }
    let directory = tempfile::tempdir()?;
    let directory = directory.path();

    // In turns, and the best of each, so that other load does not favour one.
    let (mut small, mut large) = (Duration::MAX, Duration::MAX);
    for _ in 0..5 {
        for (size, best) in [(GIB, &mut small), (100 * GIB, &mut large)] {
            record(directory, size, 16 * MIB, 1000, 10)?;
            *best = time_per_state(directory, 100, false)?.min(*best);
        }
    }
    let ratio = large.div_duration_f64(small);
    println!("16 MiB of data: {small:.1?} a state in 1 GiB, {large:.1?} in 100 GiB ({ratio:.2}x)");

    record(directory, 256 * MIB, 256 * MIB, 1000, 10)?;
    let read_only = time_per_state(directory, 1000, true)?;
    let start = Instant::now();
    for _ in 0..10 {
        fs::copy(&paths(directory)[0], directory.join("copy.img"))?;
        fs::remove_file(directory.join("copy.img"))?;
    }
    let copy = start.elapsed() / 10;
    let ratio = copy.div_duration_f64(read_only);
    println!("256 MiB, full: {read_only:.1?} a read-only state, {copy:.1?} a copy ({ratio:.0}x)");

    for (flush_every, name) in [(10, "a flush every 10"), (u64::MAX, "no flush")] {
        let [short, long] = [5_000, 50_000].map(|writes| {
            record(directory, GIB, 16 * MIB, writes, flush_every)?;
            peak_memory(directory)
        });
        let (short, long) = (short?, long?);
        let ratio = long / short;
        println!(
            "Memory, {name}: {short} KiB for 5,000 writes, {long} KiB for 50,000 ({ratio:.2}x)"
        );
    }
    Ok(())
}
