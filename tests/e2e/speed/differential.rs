//! Seeded drivers, sound and flawed, see and cause the same on every host and by every path.

use std::fs::File;
use std::os::fd::AsRawFd;

use serde_json::Value;

use crate::boot::sandbox_with;
use crate::support::{Cmd, Sandbox, qemu_img};

/// Each flaw of `images/boot/driver.c`, and the finding that it must raise.
const FLAWS: [(&str, Option<&str>); 6] = [
    ("", None),
    ("no-wait", None),
    ("mixed", Some("mixed-queue")),
    ("same-tag", Some("tag-in-use")),
    ("overlap", Some("overlapping-writes")),
    ("overrun", Some("data-without-drq")),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Image {
    Cached,
    /// As far as the host's file system lets its pages go.
    Evicted,
    /// Never read without waiting, on any host.
    Qcow2,
}

const HOSTS: [(Image, &str); 5] = [
    (Image::Cached, "--no-fast-paths"),
    (Image::Cached, ""),
    (Image::Evicted, ""),
    (Image::Evicted, "--no-fast-paths"),
    (Image::Qcow2, ""),
];

fn sandbox() -> Sandbox {
    let sandbox = sandbox_with(&["driver.elf"]);
    let numbered = (1..=1u32 << 16).flat_map(|lba| lba.to_le_bytes().repeat(128));
    let image = sandbox.write("disk.img", Vec::from_iter(numbered));
    File::open(image).unwrap().sync_all().unwrap();
    qemu_img(&sandbox, "convert -O qcow2 disk.img disk.qcow2");
    sandbox
}

fn headcrash(sandbox: &Sandbox, command: &str, (image, switch): (Image, &str)) -> Cmd {
    match image {
        Image::Cached => drop(sandbox.read("disk.img")),
        _ => {
            let file = File::open(sandbox.path("disk.img")).unwrap();
            // SAFETY: the call takes no pointer, and the descriptor is open.
            let status =
                unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
            assert_eq!(status, 0);
        }
    }
    let name = if image == Image::Qcow2 {
        "disk.qcow2"
    } else {
        "disk.img"
    };
    sandbox.headcrash(&format!(
        "{command} --kernel driver.elf --disk {name},snapshot --disk {name},snapshot,bus=ide \
         --timeout 60s --report r.json {switch}"
    ))
}

#[track_caller]
fn same_on_every_host<T: PartialEq + std::fmt::Debug>(observe: impl Fn((Image, &str)) -> T) -> T {
    let expected = observe(HOSTS[0]);
    for host in &HOSTS[1..] {
        assert_eq!(observe(*host), expected, "{host:?}");
    }
    expected
}

fn findings(sandbox: &Sandbox) -> Vec<[Value; 4]> {
    let report = sandbox.json("r.json");
    let keys =
        |finding: &Value| ["mistake", "disk", "count", "location"].map(|key| finding[key].clone());
    report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .map(keys)
        .collect()
}

#[test]
#[ignore = "needs KVM, cc and qemu-img"]
fn kvm_strict_runs_have_the_same_data_registers_and_findings() {
    let sandbox = sandbox();
    for (seed, (flaw, finding)) in FLAWS.into_iter().enumerate() {
        let append = format!("mix=320 seed={seed} digests {flaw}");
        let (_, _, found) = same_on_every_host(|host| {
            let run = headcrash(&sandbox, "run --strict", host);
            let run = run.args(["--append", &append]).run();
            (run.status, run.stdout, findings(&sandbox))
        });
        let names = Vec::from_iter(found.iter().map(|[name, ..]| name.as_str().unwrap()));
        assert_eq!(names, Vec::from_iter(finding), "{append}");
        assert!(
            found.iter().all(|[.., location]| location.is_u64()),
            "{append}"
        );
    }
}

#[test]
#[ignore = "needs KVM, cc and qemu-img"]
fn kvm_crash_finds_the_same_states() {
    let sandbox = sandbox();
    for (seed, (flaw, _)) in FLAWS.into_iter().enumerate() {
        let states = same_on_every_host(|host| {
            let crash = headcrash(&sandbox, "crash --check true<{}", host);
            crash
                .arg("--append")
                .arg(format!("mix=150 seed={seed} {flaw}"))
                .passes();
            sandbox.json("r.json")["states"].clone()
        });
        assert!(states.as_array().unwrap().len() >= 9, "{flaw}");
    }
}

#[test]
#[ignore = "needs KVM, cc and qemu-img"]
fn kvm_a_rule_or_a_quirk_keeps_the_hosts_speed_out_of_the_registers() {
    let sandbox = sandbox();
    for words in [
        "--fault unc,disk=0,every=97",
        "--quirk dma32",
        "--quirk stale-status",
    ] {
        same_on_every_host(|host| {
            let run = headcrash(&sandbox, "run", host).words(words);
            run.args(["--append", "mix=320 digests"]).passes().stdout
        });
    }
}

#[test]
#[ignore = "needs KVM, cc and qemu-img"]
fn kvm_no_poll_of_an_unfinished_command_is_answered_without_an_exit() {
    let sandbox = sandbox();
    let run = headcrash(
        &sandbox,
        "run --fault delay,for=300ms,disk=0,op=read,nth=280",
        HOSTS[1],
    );
    let said = run.args(["--append", "mix=320 digests"]).passes().stdout;
    let polls = said.lines().find_map(|line| line.strip_prefix("polls "));
    let waiting = u64::from_str_radix(polls.unwrap(), 16).unwrap() - 320;
    // Each reads three registers.
    let exits = sandbox.json("r.json")["exits"]["mmio"].as_u64().unwrap();
    assert!(exits >= 3 * waiting, "{exits} exits for {waiting} polls");
}
