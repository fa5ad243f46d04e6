//! The guest's order decides its crash states. And `--in-order` and `--reboot`.

use serde_json::{Value, json};

use crate::boot::sandbox_with;
use crate::support::{Cmd, Sandbox, pasted};

fn crash(sandbox: &Sandbox, append: &str, words: &str) -> Cmd {
    let crash = sandbox.headcrash("crash --kernel driver.elf --report r.json --timeout 60s");
    crash.args(["--append", append]).words(words)
}

fn states(sandbox: &Sandbox, append: &str, words: &str) -> Value {
    crash(sandbox, append, words)
        .args(["--check", "true {}"])
        .run();
    let coverage = &sandbox.json("r.json")["coverage"];
    assert_eq!(coverage["exhaustive"], true);
    coverage["chosen"].clone()
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_second_write_can_land_alone_unless_the_guest_waited_for_the_first() {
    let sandbox = sandbox_with(&["driver.elf"]);
    for (append, expected) in [
        ("pair", 4),
        ("pair gap=300", 4),
        ("pair poll", 3),
        ("pair fis", 3),
    ] {
        for _ in 0..3 {
            assert_eq!(
                states(&sandbox, append, "--disk size=1M"),
                expected,
                "{append}"
            );
        }
    }
    assert_eq!(states(&sandbox, "pair", "--disk size=1M --in-order"), 3);
    assert_eq!(states(&sandbox, "pair", "--disk size=1M,cache=0"), 4);
    assert_eq!(states(&sandbox, "commit", "--disk size=1M"), 16);
    assert_eq!(states(&sandbox, "commit", "--disk size=1M,cache=0"), 5);
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_either_of_two_queued_writes_may_win_even_after_a_flush() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let at_the_end = |append| {
        let check = r#"true {}; test "$(grep -c synced "$HEADCRASH_CONSOLE")" != 3"#;
        let crash = crash(&sandbox, append, "--disk size=1M --disk size=1M,bus=ide");
        let said = crash.args(["--check", check]).exits(1);
        let report = sandbox.json("r.json");
        let states = report["states"].as_array().unwrap().iter();
        (
            states.filter(|state| !state["failure"].is_null()).count(),
            said,
        )
    };
    assert_eq!(at_the_end("mix=0").0, 1);
    let (states, said) = at_the_end("mix=0 overlap");
    assert_eq!(states, 2);
    said.stderr_has("advice: overlapping-writes");
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_guest_that_never_flushes_is_told_so_and_passes_in_order() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let words = "--disk size=1M --reboot --reboot-append verify";
    crash(&sandbox, "commit", words)
        .exits(1)
        .stdout_has("the reboot ended with status 1\n    | the mark has no data")
        .stdout_has("the guest never flushes disk 0")
        .stdout_has("all 5 in-order states pass; --in-order");
    let report = sandbox.json("r.json");
    assert_eq!(report["never_flushed"]["in_order_failed"], 0);
    pasted(&sandbox, &report["failures"][0]["command"]).passes();
    pasted(&sandbox, &report["failures"][0]["reboot_command"])
        .exits(1)
        .stdout_has("the mark has no data");

    crash(&sandbox, "commit", words).arg("--in-order").passes();
    crash(&sandbox, "commit barrier", words).passes();
    // Its mark comes before a sector of its data, in any order.
    crash(&sandbox, "commit ignore", words)
        .words("--fault lost-write,nth=1")
        .exits(1)
        .never_says("never flushes");
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_an_in_order_failure_is_written_by_its_printed_command() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let has_only_the_first =
        "! cmp -s -n 512 -i 512:0 {} /dev/zero && cmp -s -i 1024:0 -n 4096 {} /dev/zero";
    let check = format!("! {{ {has_only_the_first}; }}");
    let crash = crash(&sandbox, "commit", "--disk size=1M --in-order --check");
    crash.arg(check).exits(1).stdout_has("1 of 5 states failed");
    pasted(&sandbox, &sandbox.json("r.json")["failures"][0]["command"]).passes();
    let image = sandbox.read("failure1.img");
    assert_eq!((image[512], image[1024]), (0x7A, 0));
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_reboot_has_no_faults_and_a_check_sees_what_it_left() {
    let sandbox = sandbox_with(&["driver.elf"]);
    sandbox.image("disk.img", 1 << 20);
    let words = "--disk disk.img --fault abrt,op=read --reboot --reboot-append verify --check";
    let check = r#"grep -q SEEN {} && grep -q mounted "$HEADCRASH_REBOOT_CONSOLE""#;
    crash(&sandbox, "commit barrier", words).arg(check).passes();
    assert!(sandbox.read("disk.img").iter().all(|&byte| byte == 0));
    crash(&sandbox, "commit", "--disk disk.img")
        .exits(2)
        .stderr_has("--reboot");
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_reboot_types_and_expects_its_own_texts() {
    let sandbox = sandbox_with(&["shell.elf"]);
    let crash = |expected: &str| {
        let crash = sandbox.headcrash("crash --kernel shell.elf --disk size=1M,bus=ide --reboot");
        let crash = crash.args(["--prompt", "$ ", "--input", "write", "--report", "r.json"]);
        crash.args(["--reboot-input", "poweroff", "--reboot-expect", expected])
    };
    crash("mounted").passes();
    crash("never shown").exits(1).stdout_has("untouched disks");
    assert_eq!(
        sandbox.json("r.json")["failures"][0]["check"]["exit"],
        json!({"reboot": 1})
    );
}
