use super::sandbox_with;

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_each_ending_has_its_status() {
    let sandbox = sandbox_with(&["multiboot.elf"]);
    for (commands, status, words) in [
        ("poweroff fail", 0, ""),
        ("reboot fail", 0, ""),
        ("fail", 1, "4660"),
        ("triple", 4, "triple fault"),
        ("wild", 4, "where there is no RAM\n"),
        ("wild", 4, "rip 00000000d0000000"),
    ] {
        let run = sandbox
            .headcrash("run --kernel multiboot.elf --append")
            .arg(commands);
        run.exits(status).stderr_has(words);
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_timeout_stops_a_spinning_or_halted_guest_and_says_where() {
    let sandbox = sandbox_with(&["multiboot.elf"]);
    for (command, words) in [("spin", "was running"), ("halt", "had halted")] {
        sandbox
            .headcrash("run --kernel multiboot.elf --timeout 2s --append")
            .arg(command)
            .exits(124)
            .stderr_has(&format!("the guest {words} with interrupts off at 0x10"));
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_halted_guest_leaves_every_thread_asleep() {
    let sandbox = sandbox_with(&["multiboot.elf"]);
    let mut run = sandbox
        .headcrash("run --kernel multiboot.elf --append idle")
        .spawn();
    run.wait_for("idle]\n");
    let ticks = || -> u64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", run.id())).unwrap();
        let user_and_system = stat.split(' ').skip(13).take(2);
        user_and_system
            .map(|field| field.parse::<u64>().unwrap())
            .sum()
    };
    let before = ticks();
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert!(ticks() - before < 10, "it used a tenth of a CPU");
    run.signal(libc::SIGTERM);
    run.wait().has_status(128 + libc::SIGTERM);
}
