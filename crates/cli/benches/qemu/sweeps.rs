//! Whole sweeps, against QEMU and against sweeps without their shortcuts.
//!
//! Where each fault costs a whole boot, a few are timed, and that is scaled up to all.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::lab::Lab;

const HEADCRASH: &str = env!("CARGO_BIN_EXE_headcrash");
const FAULTS: usize = 300;
/// How many boots are timed for each job.
const BOOTS: usize = 5;
const READER: &str = "--boot disk --disk reader.img,bus=ide";
pub(crate) const LINUX: &str = "--kernel vmlinux --initrd linux.cpio --disk disk.img --start-at ready --append \
    'console=ttyS0 quiet loglevel=1 mitigations=off cryptomgr.notests init_on_alloc=0 nosoftlockup pci=nomsi'";
/// With its three default kinds, a sweep has 300 faults in this.
const LINUX_SCRIPT: &str =
    "echo ready; dd if=/dev/sda of=/dev/null bs=4096 count=100 iflag=direct || true";

/// A sweep's time in seconds, and its report.
struct Swept(f64, Value);

impl Swept {
    fn runs(&self) -> &[Value] {
        self.1["runs"].as_array().map_or(&[], Vec::as_slice)
    }

    /// The mean time of a run with a fault, in seconds.
    fn run_time(&self) -> f64 {
        let times = self
            .runs()
            .iter()
            .flat_map(|run| run["elapsed_ms"].as_f64());
        times.sum::<f64>() / 1e3 / self.runs().len() as f64
    }
}

pub(crate) fn report(lab: &Lab, wanted: impl Fn(&str) -> bool) -> Result<()> {
    type Row = fn(&Lab) -> Result<[f64; 2]>;
    let rows: [(&str, &str, Row); 4] = [
        (
            "Sweep of 300 faults, through SeaBIOS",
            "QEMU with blkdebug",
            against_qemu,
        ),
        (
            "Sweep of 300 faults, Linux in the rig",
            "`--no-checkpoints`",
            linux_checkpoints,
        ),
        (
            "Sweep of `hang`, the built-in guest",
            "`--no-skip-idle`",
            built_in_hangs,
        ),
        (
            "Sweep's run with `hang`, Linux in the rig",
            "`--no-skip-idle`",
            linux_hangs,
        ),
    ];
    if rows.iter().any(|(name, ..)| wanted(name)) {
        println!("\n| Work | Time | Against | Its time | Ratio |\n| --- | --- | --- | --- | --- |");
    }
    for (name, rival, measure) in rows.into_iter().filter(|(name, ..)| wanted(name)) {
        let [ours, theirs] = measure(lab)?;
        println!(
            "| {name} | {ours:.2} s | {rival} | {theirs:.1} s | {:.1}x |",
            theirs / ours
        );
    }
    if wanted("Sweep's memory") {
        memory(lab)?;
    }
    Ok(())
}

/// Runs a script in the lab, where `$PROJECT` is the checkout. With `in_rig`, KVM is ordinary.
pub(crate) fn shell(lab: &Lab, script: &str, in_rig: bool) -> Result<String> {
    let project = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let mut command = Command::new(if in_rig {
        project.join("tests/rig")
    } else {
        "env".into()
    });
    command
        .args(["bash", "-ec", script])
        .env("PROJECT", project)
        .env("HEADCRASH", HEADCRASH);
    let output = command
        .current_dir(lab.folder())
        .stdin(Stdio::null())
        .output()?;
    ensure!(
        output.status.success(),
        "{script} failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?)
}

fn sweep(lab: &Lab, options: &str, in_rig: bool) -> Result<Swept> {
    let script = format!(
        "date +%s.%N; \"$HEADCRASH\" sweep {options} --report sweep.json >&2 || test $? = 1; date +%s.%N"
    );
    let dates = shell(lab, &script, in_rig)?;
    let (start, end) = dates.trim().split_once('\n').context("no dates")?;
    let report = serde_json::from_slice(&fs::read(lab.folder().join("sweep.json"))?)?;
    let swept = Swept(end.parse::<f64>()? - start.parse::<f64>()?, report);
    ensure!(!swept.runs().is_empty(), "nothing was swept with {options}");
    Ok(swept)
}

fn build_reader(lab: &Lab) -> Result<()> {
    let script = "$PROJECT/images/boot/build reader.bin; mv reader.bin reader.img; truncate -s 1M reader.img";
    shell(lab, script, false).map(drop)
}

fn against_qemu(lab: &Lab) -> Result<[f64; 2]> {
    build_reader(lab)?;
    let ours = sweep(lab, &format!("{READER} --kinds unc"), false)?;
    ensure!(
        ours.runs().len() == FAULTS,
        "the sweep had {} faults",
        ours.runs().len()
    );

    let boot = |sector: usize| {
        let script = format!(
            "printf '[inject-error]\\nevent = \"read_aio\"\\nsector = \"{sector}\"\\nonce = \"on\"\\n' >{sector}.conf
             qemu-system-x86_64 -M pc -accel kvm -m 256 -nodefaults -no-reboot -display none \
                 -device isa-debug-exit,iobase=0xf4,iosize=4 \
                 -drive file=blkdebug:{sector}.conf:reader.img,format=raw,snapshot=on || test $? = 1"
        );
        shell(lab, &script, false).map(drop)
    };
    let (jobs, start) = (thread::available_parallelism()?.get(), Instant::now());
    thread::scope(|scope| {
        let job = |job: usize| {
            scope.spawn(move || (1..=BOOTS).try_for_each(|turn| boot(job * BOOTS + turn)))
        };
        let threads = Vec::from_iter((0..jobs).map(job));
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().expect("a job does not panic"))
    })?;
    Ok([
        ours.0,
        start.elapsed().as_secs_f64() * FAULTS as f64 / (jobs * BOOTS) as f64,
    ])
}

pub(crate) fn build_linux(lab: &Lab) -> Result<()> {
    lab.write("guest.sh", LINUX_SCRIPT.as_bytes())?;
    let script = "ln -sf \"$($PROJECT/images/linux/build)/vmlinux\" .; $PROJECT/images/linux/initramfs guest.sh linux.cpio";
    shell(lab, script, false).map(drop)
}

/// One job each, since the rig has one processor.
fn linux_checkpoints(lab: &Lab) -> Result<[f64; 2]> {
    build_linux(lab)?;
    let ours = sweep(lab, &format!("{LINUX} --jobs 1 --max-runs {FAULTS}"), true)?;
    ensure!(
        ours.runs().len() == FAULTS,
        "the sweep had {} faults",
        ours.runs().len()
    );
    // The kinds have the shares that they have in the sweep, since only some need a twin run.
    let sample = ["unc", "abrt", "icrc"]
        .map(|kind| [25, 75].map(|nth| format!("--only {kind},op=read,nth={nth}")));
    let sample = sample.as_flattened();
    let options = format!("{LINUX} --jobs 1 --no-checkpoints {}", sample.join(" "));
    let theirs = sweep(lab, &options, true)?;
    let first_clean_run = theirs.1["clean"]["elapsed_ms"].as_f64();
    let clean_runs = first_clean_run.context("no clean run")? / 1e3 + theirs.run_time();
    let each_fault = (theirs.0 - clean_runs) / sample.len() as f64;
    Ok([ours.0, clean_runs + each_fault * FAULTS as f64])
}

fn built_in_hangs(lab: &Lab) -> Result<[f64; 2]> {
    let options = "--disk size=1M --append 'verify size=16K' --kinds hang";
    let time = |switch| sweep(lab, &format!("{options} {switch}"), false).map(|swept| swept.0);
    Ok([time("")?, time("--no-skip-idle")?])
}

fn linux_hangs(lab: &Lab) -> Result<[f64; 2]> {
    build_linux(lab)?;
    let options = format!("{LINUX} --jobs 1 --kinds hang --max-runs 3");
    let time = |switch| sweep(lab, &format!("{options} {switch}"), true).map(|it| it.run_time());
    Ok([time("")?, time("--no-skip-idle")?])
}

/// The most that is resident, and the checkpoints' file, which may not all be mapped.
fn memory(lab: &Lab) -> Result<()> {
    println!("\n| Sweep of `verify` on 8 MiB | Most memory |\n| --- | --- |");
    for (runs, jobs) in [(100, 2), (1000, 2), (1000, 8)] {
        let script = format!(
            "\"$HEADCRASH\" sweep --disk size=8M --append verify --max-runs {runs} --jobs {jobs} >&2 &
             while grep VmHWM /proc/$!/status; do
                 for file in $(find /proc/$!/fd -lname '/memfd:checkpoints*'); do
                     du -kL $file | sed 's/^/File: /'
                 done
                 sleep 0.1
             done
             wait $!"
        );
        let figures = shell(lab, &script, false)?;
        let most = |label| {
            let lines = figures.lines().filter_map(|line| line.strip_prefix(label));
            lines
                .filter_map(|rest| rest.split_whitespace().next()?.parse::<u64>().ok())
                .max()
        };
        let kib = most("VmHWM:").context("the sweep ended at once")? + most("File:").unwrap_or(0);
        println!("| {runs} faults, {jobs} jobs | {} MiB |", kib >> 10);
    }
    Ok(())
}
