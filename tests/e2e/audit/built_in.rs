//! The model driver passes a whole audit.

use super::audit;
use crate::support::{Sandbox, mke2fs, pasted};

fn passes_a_whole_audit(backend: &str, workload: &str) {
    let sandbox = Sandbox::new();
    let command = audit(
        &sandbox,
        "--disk size=4M --disk size=4M,bus=ide --defects --jobs 4 --backend",
    );
    let run = command.args([backend, "--append", workload]).passes();
    run.stdout_has("mixes of quirks")
        .stdout_has("power cuts were not tried")
        .never_says("not reached")
        .never_says("advice");
}

#[test]
fn hosted_the_guest_passes_a_whole_audit() {
    passes_a_whole_audit("hosted", "verify size=64K");
    passes_a_whole_audit("hosted", "verify size=16K irq=intx");
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_the_guest_passes_a_whole_audit() {
    passes_a_whole_audit("kvm", "verify size=16K tasks=1 irq=intx");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn a_file_system_workload_passes_with_its_check() {
    let sandbox = Sandbox::new();
    mke2fs(&sandbox, "-t ext2 fs.img 2M");
    let check = crate::support::project_path("examples/check-churn");
    let command = audit(&sandbox, "--backend hosted --disk fs.img --append");
    let command = command.args([
        "churn ops=3",
        "--check",
        &format!("{} {{}}", check.display()),
    ]);
    command.passes().stdout_has("crash states");
}

#[test]
fn work_that_grows_with_the_disk_is_not_called_a_hang() {
    let sandbox = Sandbox::new();
    let scan = audit(
        &sandbox,
        "--backend hosted --disk size=1M --only huge-disk --timeout 1s",
    );
    scan.words("--junit audit.xml")
        .exits(5)
        .stdout_has("Undecided: huge-disk")
        .stdout_has("INCOMPLETE: no problem");
    let report = sandbox.json("audit.json");
    assert_eq!([&report["passed"], &report["complete"]], [false, false]);
    assert!(sandbox.text("audit.xml").contains(r#"skipped="1""#));
    let command = report["undecided"][0]["command"].as_str().unwrap();
    pasted(&sandbox, &format!("{command} --allow incomplete").into())
        .passes()
        .stdout_has("INCOMPLETE");
}
