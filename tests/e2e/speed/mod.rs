//! The fast paths change how often a guest exits, and nothing that it can see.

mod differential;

use serde_json::Value;

use crate::rig;
use crate::support::{HEADCRASH, Sandbox};

/// They select by sector, so they strike the same commands in any order of completion.
const FAULTS: &str = "--fault unc,lba=4000..9000 --fault idnf,lba=140000..141000 \
                      --fault delay,for=2ms,lba=20000..22000 --fault spurious-irq,lba=30000..31000";

/// The plain guest's command line, and the most exits that the fast paths may leave, in percent.
/// A deep queue tries the ring, and a busy host may make it settle for the mirror.
type Case = (&'static str, u64);

const CASES: [Case; 7] = [
    ("msi mixed 1000 8 1 7", 60),
    ("intx mixed 1000 8 1 7", 60),
    ("poll mixed 1000 8 1 7", 60),
    ("msi mixed 2000 8 32 7", 97),
    ("intx mixed 2000 8 32 7", 97),
    ("poll mixed 2000 8 32 7", 97),
    ("ide mixed 60 1 1 7", 20),
];

/// A shell script that runs each case with the fast paths on and off, each on a disk of its own.
fn prepare(sandbox: &Sandbox, cases: &[Case], faults: &str) -> String {
    sandbox.write("plain", headcrash_builtin::test_guests::PLAIN);
    let numbered = (0..131_072u64).flat_map(|lba| [&lba.to_le_bytes()[..], &[0; 504]].concat());
    sandbox.write("base.img", Vec::from_iter(numbered));
    let base = std::fs::File::options()
        .write(true)
        .open(sandbox.path("base.img"));
    base.unwrap().set_len(128 << 20).unwrap();
    let mut script = String::new();
    for (index, (line, _)) in cases.iter().enumerate() {
        let bus = if line.starts_with("ide") {
            "ide"
        } else {
            "ahci"
        };
        for (name, switch) in [("on", ""), ("off", "--no-fast-paths")] {
            script += &format!(
                "\"$HEADCRASH\" run --kernel plain --append '{line}' --disk base.img,snapshot,bus={bus} \
                 --timeout 5m {faults} {switch} --report {index}{name}.json \
                 --trace {index}{name}.jsonl >{index}{name}.txt\n"
            );
        }
    }
    script
}

/// What must not differ: the guest's results, the findings, and each command that completed.
fn observed(sandbox: &Sandbox, run: &str) -> (String, Value, Vec<String>) {
    let results = sandbox
        .text(&format!("{run}.txt"))
        .lines()
        .next()
        .unwrap()
        .to_owned();
    let trace = sandbox.json_lines(&format!("{run}.jsonl"));
    let completed = trace
        .iter()
        .filter(|event| event["result"] == "ok" || event["result"] == "error");
    let describe = |event: &Value| {
        format!(
            "{:?}",
            ["name", "lba", "error", "error_lba"].map(|key| &event[key])
        )
    };
    let mut commands: Vec<String> = completed.map(describe).collect();
    commands.sort();
    (
        results,
        sandbox.json(&format!("{run}.json"))["findings"].clone(),
        commands,
    )
}

fn compare(sandbox: &Sandbox, cases: &[Case], with_faults: bool) {
    for (index, (line, percent)) in cases.iter().enumerate() {
        let runs = ["on", "off"].map(|name| format!("{index}{name}"));
        let [on, off] = [0, 1].map(|which| observed(sandbox, &runs[which]));
        assert!(on == off, "{line}: {} against {}", on.0, off.0);
        assert_eq!(
            on.0.contains(" failed=0 "),
            !with_faults,
            "{line}: {}",
            on.0
        );
        if with_faults {
            // Recovery is made of accesses that exit either way, and it takes the mirror away.
            continue;
        }
        let [on, off] = runs.map(|run| {
            let exits = &sandbox.json(&format!("{run}.json"))["exits"];
            exits["port"].as_u64().unwrap() + exits["mmio"].as_u64().unwrap()
        });
        assert!(
            on * 100 <= off * percent,
            "{line}: {on} exits against {off}"
        );
    }
}

fn run_here(faults: &str) {
    let sandbox = Sandbox::new();
    let script = prepare(&sandbox, &CASES, faults);
    sandbox
        .program("sh")
        .env("HEADCRASH", HEADCRASH)
        .args(["-ec", &script])
        .passes();
    compare(&sandbox, &CASES, !faults.is_empty());
}

#[test]
#[ignore = "needs KVM"]
fn kvm_fast_paths_spare_exits_and_change_no_result() {
    run_here("");
}

#[test]
#[ignore = "needs KVM"]
fn kvm_fast_paths_change_no_result_of_a_fault() {
    run_here(FAULTS);
}

#[test]
#[ignore = "needs the nested rig"]
fn rig_fast_paths_change_no_result_on_ordinary_kvm() {
    let cases = [
        ("msi mixed 300 8 1 7", 99),
        ("poll mixed 300 8 1 7", 99),
        ("intx mixed 600 8 32 7", 99),
        ("msi mixed 600 8 32 7", 99),
        ("ide mixed 60 1 1 7", 99),
    ];
    let sandbox = Sandbox::new();
    rig::script(&sandbox, &prepare(&sandbox, &cases, FAULTS)).passes();
    compare(&sandbox, &cases, true);
}

#[test]
#[ignore = "needs KVM"]
fn kvm_fast_paths_leave_the_same_image_when_the_power_is_cut() {
    for (line, bus, nth) in [
        ("msi write 900 8 1 7", "ahci", 700),
        ("msi write 900 8 32 7", "ahci", 700),
        ("ide write 40 1 1 7", "ide", 30),
    ] {
        let sandbox = Sandbox::new();
        sandbox.write("plain", headcrash_builtin::test_guests::PLAIN);
        let [on, off] = ["", "--no-fast-paths"].map(|switch| {
            sandbox.image("disk.img", 128 << 20);
            let words = format!(
                "run --kernel plain --disk disk.img,bus={bus} --fault power-cut,nth={nth} {switch}"
            );
            sandbox.headcrash(&words).args(["--append", line]).exits(3);
            sandbox.read_at("disk.img", 64 << 20, 64 << 20)
        });
        assert!(on == off && on.iter().any(|&byte| byte != 0), "{line}");
    }
}
