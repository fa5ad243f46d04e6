//! Several CPUs: the firmware finds them, and what goes wrong is blamed on the right one.

use super::sandbox_with;
use crate::support::Sandbox;

const PARTNER: &str = "run --kernel partner.elf --disk size=1M,bus=ide";

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_finding_names_the_cpu_that_made_the_access() {
    let sandbox = sandbox_with(&["partner.elf"]);
    // With three, the one that starts is the last that KVM made.
    for cpus in [3, 16] {
        let run = sandbox.headcrash(PARTNER);
        run.words(&format!("--cpus {cpus} --report r.json"))
            .passes()
            .stderr_has(" on CPU 2: the driver ");
        let finding = &sandbox.json("r.json")["findings"][0];
        assert_eq!(finding["mistake"], "data-without-drq");
        assert_eq!(finding["cpu"], 2);
        assert!(finding["location"].as_u64() < Some(0x8040), "{finding}");
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_crash_and_a_timeout_say_what_each_cpu_did() {
    let sandbox = sandbox_with(&["partner.elf"]);
    let run = |words| sandbox.headcrash(PARTNER).words(words);
    run("--cpus 4 --append crash")
        .exits(4)
        .stderr_has("(CPU 2)");
    run("--cpus 6 --append spin --timeout 2s")
        .exits(124)
        .stderr_has("CPU 0 had halted with interrupts off")
        .stderr_has("CPU 1 had not been started")
        .stderr_has("CPU 2 was running with interrupts off")
        .stderr_has("each of CPUs 3 to 5 had not been started");
}

#[test]
#[ignore = "needs KVM, gcc and SeaBIOS"]
fn kvm_seabios_boots_with_several_cpus() {
    let sandbox = sandbox_with(&["sector.bin"]);
    sandbox.write_at("sector.bin", 512, b"keys ?? end");
    let run = sandbox.headcrash("run --bios /usr/share/seabios/bios.bin --strict");
    run.words("--cpus 4 --disk sector.bin")
        .stdin("ok")
        .passes()
        .stdout_has("keys ok end");
}

#[test]
fn an_impossible_number_of_cpus_is_refused() {
    let sandbox = Sandbox::new();
    for cpus in ["0", "65", "many"] {
        let run = sandbox.headcrash("run --disk size=1M --cpus");
        run.arg(cpus).exits(2).stderr_has("from 1 to 64");
    }
}
