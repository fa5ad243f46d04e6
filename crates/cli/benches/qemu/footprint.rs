//! The VMM's own memory after a run of reads, and its CPU time while the guest is idle.

use std::fs;
use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::lab::{Lab, Vmm, Work};

const GUEST_RAM_KIB: u64 = 256 << 10;
/// The last read never completes, which leaves the guest halted.
const READS: Work = Work::ncq("read", 8, 32, 10_000);
const HANG: [&str; 2] = ["--fault", "hang,nth=10000"];

pub(crate) fn report(lab: &Lab) -> Result<()> {
    println!(
        "\n| Sparse image | Resident beyond guest RAM | Of which not file-backed | CPU in an idle second |"
    );
    println!("| --- | --- | --- | --- |");
    for (name, bytes) in [("1 GiB", 1 << 30), ("10 TiB", 10 << 40)] {
        fs::File::create(lab.folder().join("sparse.img"))?.set_len(bytes)?;
        let mut command = lab.command(
            Vmm::Headcrash(&HANG),
            READS,
            "sparse.img",
            &READS.command_line(0),
        );
        let mut child = command.stderr(Stdio::null()).spawn()?;
        let measured = measure(child.id());
        let was_running = child.try_wait()?.is_none();
        child.kill()?;
        child.wait()?;
        ensure!(was_running, "{command:?} ended early");
        let ([resident, anonymous], idle) = measured?;
        println!("| {name} | {resident:.1} MiB | {anonymous:.1} MiB | {idle:?} |");
    }
    Ok(())
}

fn measure(process: u32) -> Result<([f64; 2], Duration)> {
    sleep(Duration::from_secs(3));
    let before = cpu_time(process)?;
    sleep(Duration::from_secs(1));
    let idle = cpu_time(process)? - before;

    let (mut kib, mut size) = ([0, 0], 0);
    for line in fs::read_to_string(format!("/proc/{process}/smaps"))?.lines() {
        let mut words = line.split_whitespace();
        match (words.next(), words.next().map(str::parse::<u64>)) {
            (Some("Size:"), Some(Ok(value))) => size = value,
            (Some("Rss:"), Some(Ok(value))) if size < GUEST_RAM_KIB => kib[0] += value,
            (Some("Anonymous:"), Some(Ok(value))) if size < GUEST_RAM_KIB => kib[1] += value,
            _ => {}
        }
    }
    Ok((kib.map(|kib| kib as f64 / 1024.0), idle))
}

fn cpu_time(process: u32) -> Result<Duration> {
    let mut total = Duration::ZERO;
    for task in fs::read_dir(format!("/proc/{process}/task"))? {
        let figures = fs::read_to_string(task?.path().join("schedstat"))?;
        total += Duration::from_nanos(figures.split(' ').next().context("no run time")?.parse()?);
    }
    Ok(total)
}
