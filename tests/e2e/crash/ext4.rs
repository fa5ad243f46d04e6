//! Linux's ext4 under power cuts, as in `docs/ext4-tutorial.md`.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::json;

use crate::rig::{self, Linux};
use crate::support::{Sandbox, mke2fs, project_path};

/// Its arguments end with the kernel's command line and `--timeout TIME`.
const RECORD_ALL: &str = r#"
record() {
    name=$1 disk=$2 more=$3
    shift 3
    "$HEADCRASH" run --strict --disk "disk.img,snapshot$disk" --record "$name.log" \
        --report "$name.json" --trace "$name.jsonl" "$1" "$2" "$3" "$4" "$5" "$6 $more" "$7" "$8"
}
record safe "" "" "$@"
record uncached ,cache=0 "" "$@"
record fua "" libata=fua=1 "$@"
record unsafe "" barrier=0 "$@"
"#;

#[test]
#[ignore = "needs the nested rig and e2fsprogs"]
fn rig_ext4_keeps_fsynced_files_in_every_state_unless_barriers_are_off() {
    let sandbox = Sandbox::new();
    mke2fs(&sandbox, "-t ext4 disk.img 8M");
    symlink(project_path("examples/ext4/check"), sandbox.path("check")).unwrap();
    let workload = fs::read_to_string(project_path("examples/ext4/workload")).unwrap();
    let record = rig::script(&sandbox, RECORD_ALL).arg("sh");
    let recorded = record.args(Linux::Small.options(&sandbox, &workload));
    assert_eq!(recorded.passes().stdout.matches("fsynced /").count(), 16);

    let explore = |words: String| {
        let crash = sandbox.headcrash("crash --disk disk.img").words(&words);
        crash.args(["--check", "./check {}"])
    };
    for (name, has_flushes, has_fua) in [
        ("safe", true, false),
        ("uncached", false, false),
        ("fua", true, true),
    ] {
        explore(format!(
            "--log {name}.log --no-torn --max-states 400 --report r.json"
        ))
        .passes();
        let report = sandbox.json("r.json");
        assert_eq!(
            report["log"]["flushes"].as_u64() >= Some(8),
            has_flushes,
            "{report}"
        );
        assert_eq!(report["coverage"]["prefixes_and_omissions"], true);
        assert_eq!(sandbox.json(&format!("{name}.json"))["findings"], json!([]));
        let trace = sandbox.json_lines(&format!("{name}.jsonl"));
        assert_eq!(
            trace.iter().any(|event| event["fua"] == true),
            has_fua,
            "{name}"
        );
    }

    // The superblock has two sectors and one checksum, and is written in place.
    explore("--log safe.log --max-states 400 --report r.json".into()).exits(1);
    for failure in sandbox.json("r.json")["failures"].as_array().unwrap() {
        assert_eq!(failure["needs_tear"], true, "{failure}");
        assert_eq!(failure["lost"][0]["lba"], 2, "{failure}");
    }

    explore("--log unsafe.log --max-states 30 --report r.json".into()).exits(1);
    assert!(sandbox.text("r.json").contains("which had been fsynced"));
}
