//! A hang's cause, the registers in the trace, and the same in GDB.

use headcrash_runner::{Io, Run, Status, TrialMode};

use crate::support::{Sandbox, gdb, project_path};

const WAITER: &str = "--kernel waiter.elf --disk size=1M,bus=ide --disk size=1M";

fn sandbox() -> Sandbox {
    let (sandbox, boot) = (Sandbox::new(), project_path("images/boot"));
    let gcc = sandbox.tool("gcc", "gcc").words(
        "-o waiter.elf -m32 -DMULTIBOOT -g -O1 -ffreestanding -fno-pie -fno-stack-protector \
         -mgeneral-regs-only -nostdlib -static -Wl,--defsym=OFFSET=0,-n,--build-id=none",
    );
    gcc.arg("-I")
        .arg(&boot)
        .arg("-T")
        .args([boot.join("kernel.ld"), boot.join("entry.S")])
        .arg(project_path("tests/e2e/debugging/waiter.c"))
        .passes();
    sandbox
}

fn place(comment: &str) -> String {
    let mut lines = include_str!("waiter.c").lines();
    let index = lines.position(|line| line.contains(comment)).unwrap();
    format!("waiter.c:{}", index + 1)
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_guest_that_nothing_can_wake_ends_with_its_cause() {
    let sandbox = sandbox();
    for (words, kind) in [
        ("", Some("masked-at-interrupt-controller")),
        ("keyboard", Some("masked-at-interrupt-controller")),
        ("unmask", Some("edge-lost")),
        ("polled unmask", Some("interrupt-taken-back")),
        ("polled", None),
    ] {
        let run = sandbox.headcrash("run --skip-idle --strict --report r.json");
        let run = run.words(WAITER).args(["--append", words]).exits(124);
        run.stderr_has("nothing can wake it");
        let controller = &sandbox.json("r.json")["controller"];
        assert_eq!(controller["place"], "IDE primary channel");
        assert_eq!(controller["cause"]["kind"].as_str(), kind, "{words}");
    }
    let audit = sandbox.headcrash("audit").words(WAITER);
    let audit = audit.args(["--append", "polled unmask"]).exits(2);
    audit.stderr_has("took back").stderr_has(&place("the poll"));

    let run = sandbox
        .headcrash("run --skip-idle --timeout 1h")
        .words(WAITER);
    let run = run.args(["--append", "polled unmask keyboard"]).exits(124);
    run.stderr_has("did not end").never_says("cause:");
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_trial_whose_timer_ticks_ends_early_only_with_a_cause() {
    let sandbox = sandbox();
    for (words, reason) in [
        ("ticking", "the guest has made no progress for 35s"),
        ("ticking polled", "the guest did not end"),
    ] {
        let run = Run::kernel(sandbox.path("waiter.elf"));
        let mut run = run.disk("size=1M,bus=ide").unwrap();
        (run.append, run.skip_idle) = (Some(words.into()), true);
        run.timeout = Some(std::time::Duration::from_secs(120));
        let trial = Some(TrialMode {
            ends_when_stuck: true,
            patience: Some(std::time::Duration::from_secs(35)),
            ..TrialMode::default()
        });
        let io = Io {
            trial,
            ..Io::default()
        };
        let verdict = run.execute_with(io).unwrap().verdict;
        assert_eq!(
            (verdict.status, &*verdict.reason),
            (Status::TimedOut, reason)
        );
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_an_audit_shows_both_lines_of_a_race() {
    let sandbox = sandbox();
    let audit = sandbox.headcrash("audit --append race --report r.json");
    (audit.words(WAITER).exits(1))
        .stdout_has("PxSACT |= bit")
        .stdout_has(&place("the read"))
        .stdout_has(&place("the write"));
    let problem = &sandbox.json("r.json")["problems"][0];
    assert_eq!(
        problem["controller"]["cause"]["kind"],
        "bit-without-command"
    );
}

#[test]
fn a_hosted_run_has_a_cause_and_traces_its_registers() {
    let sandbox = Sandbox::new();
    sandbox
        .headcrash("run --backend hosted --disk size=1M --fault hang,op=read --timeout 1s")
        .words("--trace t.jsonl --trace-registers")
        .exits(124)
        .stderr_has("but the drive never ends READ")
        .stderr_has(" --trace-registers");
    let trace = sandbox.json_lines("t.jsonl");
    let count = |key: &str, value: &str| trace.iter().filter(|line| line[key] == value).count();
    let is_issue = |line: &&serde_json::Value| line["register"] == "PxCI" && line["write"] == true;
    assert_eq!(
        trace.iter().filter(is_issue).count(),
        count("event", "command")
    );
    sandbox.headcrash("view t.jsonl --output t.html").passes();
    assert!(sandbox.text("t.html").contains("write PxCI"));
}

#[test]
#[ignore = "needs /dev/kvm, gcc and gdb"]
fn kvm_gdb_shows_the_disks_and_leaves_them_as_they_are() {
    let sandbox = sandbox();
    let run = sandbox.headcrash("run --gdb 0 --gdb-at fault --fault abrt --timeout 500ms");
    let mut run = run.words(WAITER).words("--append unmask").spawn();
    let typed = [
        "monitor controllers",
        "monitor drives",
        "monitor commands",
        "detach",
    ];
    // GDB prints a stub's output on standard error.
    gdb::session(&sandbox, "waiter.elf", gdb::port(&mut run), &typed)
        .stderr_has("Status 51h (DRDY DSC ERR), Error 04h (ABRT)")
        .stderr_has("disk 1 (AHCI port 0): 2048 sectors")
        .stderr_has(" s: FLUSH_CACHE on disk 0, which failed");
    // A read of Status would have taken the interrupt back.
    run.wait().has_status(124).stderr_has("lost that edge");
}
