//! A sweep sees failures that the guest passes over, with no check from the user.

use serde_json::{Value, json};

use crate::boot::sandbox_with;
use crate::support::{Finished, Sandbox, pasted};

fn sweep(sandbox: &Sandbox, append: &str, words: &str, status: i32) -> (Value, Finished) {
    let sweep = sandbox.headcrash("sweep --kernel driver.elf --disk size=1M --report r.json");
    let said = sweep.args(["--append", append]).words(words).exits(status);
    (sandbox.json("r.json"), said)
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_dropped_write_is_swallowed_though_every_run_prints_and_writes_another_time() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let (report, said) = sweep(&sandbox, "commit ignore", "--kinds abrt", 1);
    assert_eq!(report["outcomes"], json!({"passed": 1, "swallowed": 3}));
    said.stdout_has("the write of LBA 1 on disk 0 failed, and was never made good");
    let sectors = json!([{"disk": 0, "lba": 2, "sectors": 1}]);
    assert_eq!(report["runs"][1]["difference"]["sectors"], sectors);

    let repeated = pasted(&sandbox, &report["runs"][0]["command"]).exits(1);
    repeated.stdout_has("1 run swallowed an error");

    sweep(
        &sandbox,
        "commit ignore",
        "--kinds abrt --allow swallowed",
        0,
    );

    let (report, _) = sweep(&sandbox, "commit retry", "--kinds abrt --strict", 0);
    assert_eq!(report["outcomes"], json!({"passed": 4}));
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_an_ignored_flush_error_is_swallowed_when_it_costs_data() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let kinds = "--kinds abrt,op=flush,unc,op=flush,cache-loss";
    let (report, _) = sweep(&sandbox, "commit barrier ignore", kinds, 1);
    assert_eq!(report["outcomes"], json!({"passed": 1, "swallowed": 2}));
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_message_reports_an_error_as_an_exit_code_does() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let (report, said) = sweep(&sandbox, "commit complain", "--kinds abrt", 0);
    assert_eq!(
        report["outcomes"],
        json!({"passed": 1, "reported-error": 3})
    );
    said.stdout_has("    | write error");
    sweep(
        &sandbox,
        "commit complain",
        "--kinds abrt --fail-on-error",
        1,
    );
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_advice_is_printed_with_the_runs_that_had_it() {
    let sandbox = super::copier::sandbox();
    let sweep = sandbox.headcrash("sweep --kinds unc --append stale-buffer");
    let said = sweep.words(super::copier::COPIER).exits(1);
    said.stdout_has(
        "  advice in 4 runs, such as with unc,disk=0,op=read,nth=1:\n    ignored-error",
    );
}

#[test]
#[ignore = "needs KVM, SeaBIOS and cc"]
fn kvm_a_failure_inside_the_firmware_is_named_as_that() {
    let sandbox = sandbox_with(&["sector.bin"]);
    let sweep = "sweep --boot disk --disk sector.bin,bus=ide --success-code 1 --only unc,nth=1 --report r.json";
    let said = sandbox.headcrash(sweep).run();
    said.stdout_has("after a fault inside the firmware")
        .stdout_has("--start-at");
    assert_eq!(sandbox.json("r.json")["runs"][0]["in_firmware"], true);
}
