use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use super::{NO_SHORTCUTS, agree, runs};
use crate::boot::sandbox_with;
use crate::rig::{self, Linux};
use crate::support::{Cmd, Sandbox};

/// The reports of a command with shortcuts, and without.
#[track_caller]
fn both_ways(sandbox: &Sandbox, status: i32, command: impl Fn(&str) -> Cmd) -> [Value; 2] {
    [("quick", ""), ("plain", NO_SHORTCUTS)].map(|(name, options)| {
        let command = command(name).words(options).words("--report r.json");
        command
            .exits(status)
            .never_says("had to boot")
            .never_says("run booted");
        sandbox.json("r.json")
    })
}

fn only(faults: &[&str]) -> String {
    String::from_iter(faults.iter().map(|fault| format!(" --only {fault}")))
}

#[test]
#[ignore = "needs KVM"]
fn kvm_the_built_in_guest_ends_alike_on_both_buses() {
    let faults = only(&[
        "unc,op=read,nth=1",
        "unc,op=read,after=30",
        "icrc,op=write,nth=9",
        "abrt,op=flush,nth=2",
        "hang,op=write,nth=3",
        "hang,op=read,nth=40",
        "lost-irq,op=flush,nth=1",
        "delay,for=300ms,op=read,nth=20",
        "lost-write,op=write,nth=20",
        "power-cut,op=flush,nth=2",
    ]);
    for disk in ["size=4M", "size=1M,bus=ide"] {
        let sandbox = Sandbox::new();
        let [quick, plain] = both_ways(&sandbox, 0, |_| {
            let sweep =
                sandbox.headcrash(&format!("sweep --allow incomplete --disk {disk}{faults}"));
            sweep.args(["--append", "verify timeout=500ms"])
        });
        agree(&quick, &plain);
        assert!(
            quick["outcomes"]["reported-error"].as_u64() >= Some(2),
            "{quick}"
        );
        assert!(runs(&quick)[4]["skipped_ms"].as_u64() > Some(0), "{quick}");
    }
}

#[test]
#[ignore = "needs KVM"]
fn kvm_the_built_in_guest_goes_on_from_a_checkpoint_with_all_its_cpus() {
    let faults = only(&[
        "unc,op=read,nth=1",
        "icrc,op=write,nth=9",
        "abrt,op=flush,nth=1",
        "hang,op=write,nth=3",
        "lost-irq,op=read,nth=4",
    ]);
    let sandbox = Sandbox::new();
    let [quick, plain] = both_ways(&sandbox, 0, |_| {
        let check = "grep -Eq 'hits by CPU: [0-9]+(, [0-9]+){3}' $HEADCRASH_CONSOLE";
        let sweep = sandbox.headcrash(&format!("sweep --cpus 4 --disk size=2M{faults}"));
        sweep.args(["--append", "verify timeout=500ms", "--check", check])
    });
    agree(&quick, &plain);
}

/// The check fails in the runs whose numbers it is given. Run 2 is the second with a fault. Once it
/// has failed, run 3 repeats it from a real boot, and run 4 from its checkpoint again.
#[test]
#[ignore = "needs KVM"]
fn kvm_a_failure_that_a_real_boot_refutes_stands_only_if_its_checkpoint_does_too() {
    let faults = only(&[
        "icrc,op=write,nth=200",
        "icrc,op=write,nth=201",
        "icrc,op=write,nth=202",
    ]);
    for (failing, status, words) in [
        ("2|3", 1, "1 run failed --check, such as:"),
        ("2", 1, "did not repeat from a real boot"),
        (
            "2|4",
            0,
            "1 run ended otherwise when repeated from a real boot",
        ),
    ] {
        let sandbox = Sandbox::new();
        let check = format!(
            "touch runs; n=$(wc -l <runs); echo >>runs; case $n in {failing}) exit 1; esac"
        );
        let sweep = sandbox.headcrash("sweep --disk size=8M --append verify --jobs 1");
        sweep
            .words(&faults)
            .args(["--check", &check])
            .exits(status)
            .stdout_has(words);
    }
}

/// The guest prints a digest of every register value that it saw, and the check notes that and the disks.
#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_polling_guest_sees_and_leaves_the_same_bytes_on_both_buses() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let [quick, plain] = both_ways(&sandbox, 0, |name| {
        let check = format!("head -q -c 4096 $HEADCRASH_CONSOLE {{0}} {{1}} | cksum >> {name}");
        let sweep = "sweep --kernel driver.elf --disk size=32M --disk size=32M,bus=ide --jobs 1 \
                     --kinds unc,icrc,power-cut,keep=random,cache-loss --max-runs 40 --seed 3 \
                     --allow swallowed --quirk dirty-ram --fault abrt,disk=0,op=read,every=50";
        let sweep = sandbox.headcrash(sweep).args(["--check", &check]);
        sweep.args(["--append", "slow-boot mix=200 digests"])
    });
    agree(&quick, &plain);
    let [ours, theirs] = ["quick", "plain"].map(|name| sandbox.text(name));
    // The confirmations come after.
    assert!(ours.starts_with(&theirs), "{ours}\nagainst\n{theirs}");
    let distinct = BTreeSet::from_iter(theirs.lines());
    assert!(distinct.len() > 20, "{theirs}");
}

/// Only ordinary KVM uses a VM again. Each cut ends a run in the middle of an instruction.
#[test]
#[ignore = "needs the nested rig and gcc"]
fn rig_a_used_vm_shows_its_guest_nothing_of_the_last_run() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let faults = only(&[
        "power-cut,disk=1,op=write,nth=3",
        "icrc,disk=1,op=read,nth=1",
        "power-cut,disk=0,op=read,nth=30",
        "icrc,disk=1,op=read,nth=3",
        "icrc,disk=1,op=read,nth=2",
    ]);
    let [quick, plain] = [("quick", ""), ("plain", NO_SHORTCUTS)].map(|(name, options)| {
        format!(
            "$HEADCRASH sweep --kernel driver.elf --append 'slow-boot mix=40 digests' --jobs 1 \
             --disk size=32M --disk size=32M,bus=ide --allow incomplete {faults} {options} \
             --check 'cksum < $HEADCRASH_CONSOLE >> {name}' --report {name}.json"
        )
    });
    rig::script(&sandbox, &format!("{quick}\n{plain}")).passes();
    agree(&sandbox.json("quick.json"), &sandbox.json("plain.json"));
    let texts = ["quick", "plain"].map(|name| sandbox.text(name));
    let [ours, theirs] = texts.each_ref().map(|it| BTreeSet::from_iter(it.lines()));
    assert_eq!(ours, theirs);
    assert!(theirs.len() > 4, "{theirs:?}");
}

#[test]
#[ignore = "needs the nested rig"]
fn rig_linux_ends_alike_on_both_buses() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "disk.img",
        Vec::from_iter((0..1u32 << 18).flat_map(u32::to_le_bytes)),
    );
    let script = "
        for disk in sda sdb; do echo 3 >/sys/block/$disk/device/timeout; done
        echo ready
        for disk in /dev/sda /dev/sdb; do
            dd if=$disk of=$disk bs=4096 count=3 seek=20 iflag=direct oflag=direct conv=fsync
            dd if=$disk bs=4096 count=3 iflag=direct >/tmp/original
            dd if=$disk bs=4096 count=3 skip=20 iflag=direct | cmp - /tmp/original
        done";
    let faults = only(&[
        "hang,disk=0,op=read,nth=3",
        "hang,disk=1,op=write,nth=2",
        "lost-write,disk=1,nth=3",
    ]);
    let linux = Linux::Small.options(&sandbox, script);
    let [quick, plain] = both_ways(&sandbox, 0, |_| {
        let sweep = "sweep --disk disk.img --disk disk.img,bus=ide --start-at ready";
        rig::headcrash(&sandbox, sweep).words(&faults).args(&linux)
    });
    agree(&quick, &plain);
    assert_eq!(quick["outcomes"], json!({"passed": 2, "reported-error": 1}));
    let resumed = Vec::from_iter(runs(&quick).iter().map(|run| &run["from_checkpoint"]));
    assert_eq!(
        resumed,
        [true, true, false],
        "the error is confirmed from a real boot"
    );
}

#[test]
#[ignore = "needs KVM, SeaBIOS and gcc"]
fn kvm_a_sample_says_what_it_covers_and_its_failures_are_confirmed_from_a_real_boot() {
    let sandbox = sandbox_with(&["reader.bin"]);
    sandbox.write(
        "disk.img",
        [sandbox.read("reader.bin"), vec![0; 1 << 20]].concat(),
    );
    let sweep =
        "sweep --boot disk --disk disk.img,bus=ide --kinds unc,hang --max-runs 9 --report r.json";
    let finished = sandbox.headcrash(sweep).exits(1);
    finished
        .stdout_has("A sample: 9 of 600 faults\n")
        .stdout_has("  hang on disk 0: read ");
    finished.stdout_has("in a loop that nothing can end");

    let report = sandbox.json("r.json");
    let booted = runs(&report)
        .iter()
        .filter(|run| run["from_checkpoint"] == false);
    let [confirmed] = Vec::from_iter(booted)[..] else {
        panic!("{report}")
    };
    let command = confirmed["command"].as_str().unwrap();
    finished.stdout_has(&format!(
        "hung, such as:\n  {command}\n    | Booting from Hard Disk"
    ));
    // A run from a checkpoint has the console from before it too.
    let hung = runs(&report).iter().filter(|run| run["outcome"] == "hung");
    assert!(
        hung.clone().count() >= 4
            && hung
                .clone()
                .all(|run| run["console"] == confirmed["console"])
    );
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_crash_states_fail_alike_when_their_reboots_share_a_checkpoint() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let [quick, plain] = both_ways(&sandbox, 1, |_| {
        let crash =
            sandbox.headcrash("crash --kernel driver.elf --disk size=1M --append commit --reboot");
        crash.args(["--reboot-append", "slow-boot verify", "--jobs", "1"])
    });
    let verdicts = |report: &Value| {
        let states = report["states"].as_array().unwrap().iter();
        BTreeSet::from_iter(states.map(|state| format!("{} {}", state["state"], state["failure"])))
    };
    assert_eq!(verdicts(&quick), verdicts(&plain));
    assert_eq!(
        [&quick["from_checkpoint"], &plain["from_checkpoint"]],
        [true, false]
    );
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_an_audit_finds_the_same_problems() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let trials = only(&[
        "abrt,op=write,nth=2",
        "abrt,op=write,nth=3",
        "delay,for=50ms,op=write,nth=1",
        "no-msi",
    ]);
    let [quick, plain] = both_ways(&sandbox, 1, |_| {
        let audit = sandbox
            .headcrash("audit --kernel driver.elf --disk size=1M")
            .words(&trials);
        audit.args(["--append", "slow-boot commit ignore"])
    });
    let problems = |report: &Value| {
        let problems = report["problems"].as_array().unwrap().iter();
        Vec::from_iter(
            problems.map(|it| ["name", "symptom", "trials", "repeats"].map(|key| it[key].clone())),
        )
    };
    assert_eq!(problems(&quick), problems(&plain));
    assert!(
        problems(&quick)
            .iter()
            .any(|problem| problem[0] == "write-error" && problem[2] == 2)
    );
    assert_eq!(quick["notes"], plain["notes"]);
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_an_interrupted_sweep_leaves_no_file_or_process() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let temporary = sandbox.path("tmp");
    fs::create_dir(&temporary).unwrap();
    // The guest counts its polls, so it is never proven stuck, and the third run lasts.
    let faults = only(&[
        "abrt,op=write,nth=2",
        "abrt,op=write,nth=3",
        "hang,op=write,nth=3",
    ]);
    let sweep = "sweep --kernel driver.elf --disk size=1M --timeout 10m --jobs 1 --report r.json";
    let sweep = sandbox
        .headcrash(sweep)
        .words(&faults)
        .args(["--append", "slow-boot commit retry"]);
    let mut running = sweep
        .args(["--check", "echo >> checks"])
        .env("TMPDIR", &temporary)
        .spawn();
    let maps = format!("/proc/{}/maps", running.id());
    running.wait_until("the third run", |_| {
        fs::read(sandbox.path("checks")).is_ok_and(|lines| lines.len() == 3)
            && fs::read_to_string(&maps).unwrap().contains("kvm-vcpu")
    });
    running.signal(libc::SIGINT);
    running
        .wait()
        .has_status(130)
        .stdout_has("INTERRUPTED: 0 of 2 runs failed");
    assert!(
        runs(&sandbox.json("r.json"))
            .iter()
            .all(|run| run["from_checkpoint"] == true)
    );
    assert_eq!(fs::read_dir(temporary).unwrap().count(), 0);
}
