//! Linux's ext4 under power cuts, as in `docs/ext4-tutorial.md`.

use std::fs;
use std::os::unix::fs::symlink;

use super::mke2fs;
use crate::rig::{self, Linux};
use crate::support::{Sandbox, project_path};

/// Its arguments end with the kernel's command line.
const RECORD_BOTH: &str = r#"
record() { "$HEADCRASH" run --strict --disk disk.img,snapshot "$@"; }
record --record safe.log "$@"
record --record unsafe.log "$1" "$2" "$3" "$4" "$5" "$6 barrier=0"
"#;

#[test]
#[ignore = "needs the nested rig and e2fsprogs"]
fn rig_ext4_keeps_fsynced_files_in_every_state_unless_barriers_are_off() {
    let sandbox = Sandbox::new();
    mke2fs(&sandbox, "-t ext4 disk.img 8M");
    symlink(project_path("examples/ext4/check"), sandbox.path("check")).unwrap();
    let workload = fs::read_to_string(project_path("examples/ext4/workload")).unwrap();
    let record = rig::script(&sandbox, RECORD_BOTH).arg("sh");
    let recorded = record.args(Linux::Small.options(&sandbox, &workload));
    assert_eq!(recorded.passes().stdout.matches("fsynced /").count(), 8);

    let explore = |words| {
        let crash = sandbox.headcrash("crash --disk disk.img").words(words);
        crash.args(["--check", "./check {}"])
    };
    explore("--log safe.log --max-states 200 --report r.json").passes();
    let report = sandbox.json("r.json");
    assert!(report["log"]["flushes"].as_u64() >= Some(8), "{report}");
    assert_eq!(report["coverage"]["prefixes_and_omissions"], true);

    explore("--log unsafe.log --max-states 30 --report r.json").exits(1);
    assert!(sandbox.text("r.json").contains("which had been fsynced"));
}
