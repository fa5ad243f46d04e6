//! Runs the same guests under Headcrash and QEMU, in turns, and prints the tables of docs/speed.md.
//!
//! `cargo bench -p headcrash --bench qemu [-- WORD]` runs the rows whose name contains WORD.

mod audits;
mod depths;
mod footprint;
mod lab;
mod samples;
mod sweeps;

use anyhow::{Result, ensure};

use lab::{Client, Lab, Vmm, Work};
use samples::Samples;

const ROUNDS: usize = 5;
/// The built-in guest needs SeaBIOS under QEMU, which takes seconds to boot.
const BUILTIN_ROUNDS: usize = 3;
const START_ROUNDS: usize = 21;
/// For differences of a few percent.
const PAIRS: usize = 51;

const DEEP_READ: Work = Work::ncq("read", 8, 32, 12_000);

/// The drive's cache holds 32 MiB. Writes beyond that wait for its write-back.
const ROWS: [(&str, Work); 7] = [
    (
        "NCQ 4 KiB random read, depth 1",
        Work::ncq("read", 8, 1, 3000),
    ),
    ("NCQ 4 KiB random read, depth 32", DEEP_READ),
    (
        "NCQ 4 KiB random write, depth 32, 31 MiB",
        Work::ncq("write", 8, 32, 8000),
    ),
    (
        "NCQ 4 KiB random write, depth 32, 62 MiB",
        Work::ncq("write", 8, 32, 16_000),
    ),
    ("NCQ 1 MiB read", Work::ncq("read", 2048, 1, 1000)),
    ("IDE PIO 4 KiB read", Work::ide("read", 300)),
    ("IDE PIO 4 KiB write", Work::ide("write", 16)),
];

fn main() -> Result<()> {
    let word = std::env::args().skip(1).find(|word| !word.starts_with('-'));
    let wanted = |name: &str| word.as_ref().is_none_or(|word| name.contains(word));
    let mut lab = Lab::new()?;

    println!("| Work | Headcrash | QEMU | Ratio | Exits | Without fast paths |");
    println!("| --- | --- | --- | --- | --- | --- |");
    if wanted("Start to exit") {
        let [ours, qemu] = in_turns(
            START_ROUNDS,
            [Vmm::Headcrash(&[]), Vmm::Qemu("threads")],
            |vmm| lab.start_and_exit(vmm),
        )?;
        println!(
            "| Start to exit | {ours} | {qemu} | {:.1}x | | |",
            qemu.median() / ours.median()
        );
    }
    for (client, label, rounds) in [
        (Client::Plain, "", ROUNDS),
        (Client::Builtin, "Built-in guest: ", BUILTIN_ROUNDS),
    ] {
        for (name, work) in ROWS {
            let name = format!("{label}{name}");
            if wanted(&name) {
                compare(&mut lab, &name, Work { client, ..work }, rounds)?;
            }
        }
    }
    if wanted("Overhead") {
        overhead(&mut lab)?;
    }
    if wanted("Footprint") {
        footprint::report(&lab)?;
    }
    if wanted("Depths") {
        depths::report(&mut lab)?;
    }
    audits::report(&lab, wanted)?;
    sweeps::report(&lab, wanted)
}

fn in_turns<const N: usize>(
    rounds: usize,
    vmms: [Vmm; N],
    mut measure: impl FnMut(Vmm) -> Result<f64>,
) -> Result<[Samples; N]> {
    let mut samples = vmms.map(|_| Samples::default());
    for _ in 0..rounds {
        for (vmm, samples) in vmms.into_iter().zip(&mut samples) {
            samples.add(measure(vmm)?);
        }
    }
    Ok(samples)
}

fn compare(lab: &mut Lab, name: &str, work: Work, rounds: usize) -> Result<()> {
    let mut checksums = Vec::new();
    let vmms = [
        Vmm::Headcrash(&[]),
        Vmm::Qemu("threads"),
        Vmm::Qemu("io_uring"),
    ];
    let [ours, threads, io_uring] = in_turns(rounds, vmms, |vmm| {
        let (seconds, checksum) = lab.run(vmm, work)?;
        checksums.push(checksum);
        Ok(seconds)
    })?;
    checksums.dedup();
    ensure!(
        checksums.len() == 1,
        "{name}: the runs disagree about the data: {checksums:?}"
    );
    let qemu = if threads.median() < io_uring.median() {
        threads
    } else {
        io_uring
    };
    println!(
        "| {name} | {ours} | {qemu} | {:.1}x | {:.2} | {:.2} |",
        qemu.median() / ours.median(),
        lab.exits_per_command(&[], work)?,
        lab.exits_per_command(&["--no-fast-paths"], work)?,
    );
    Ok(())
}

/// On the row that has the least time for each command to hide it in.
fn overhead(lab: &mut Lab) -> Result<()> {
    let rule = |index: u64| {
        format!(
            "[[fault]]\nkind = \"unc\"\nlba = {}\n",
            lab::HALF + index * 8
        )
    };
    let plan = lab.write(
        "plan.toml",
        String::from_iter((0..1000).map(rule)).as_bytes(),
    )?;
    let with_rules = ["--faults", &plan];
    println!("\n| Reads at depth 32 with | Change in time |\n| --- | --- |");
    for (name, options) in [
        ("1,000 rules that do not match", &with_rules[..]),
        ("`--strict`", &["--strict"]),
    ] {
        // The host's speed drifts by more than the change, so compare neighbouring runs.
        let mut ratios = Samples::default();
        for _ in 0..PAIRS {
            let without = lab.run(Vmm::Headcrash(&[]), DEEP_READ)?.0;
            ratios.add(lab.run(Vmm::Headcrash(options), DEEP_READ)?.0 / without);
        }
        println!("| {name} | {:+.1}% |", (ratios.median() - 1.0) * 100.0);
    }
    Ok(())
}
