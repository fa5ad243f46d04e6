use std::io::Write;
use std::net::{TcpListener, TcpStream};

use super::{DISKS, line_of};
use crate::boot::sandbox_with;
use crate::rig;
use crate::support::{Finished, Sandbox, gdb};

/// Returns what GDB did, and what the run did.
#[track_caller]
fn debug(sandbox: &Sandbox, kernel: &str, words: &str, typed: &[&str]) -> (Finished, Finished) {
    let run = sandbox.headcrash("run --gdb 0 --kernel").arg(kernel);
    let mut run = run.words(words).spawn();
    let session = gdb::session(sandbox, kernel, gdb::port(&mut run), typed);
    (session, run.wait())
}

#[test]
#[ignore = "needs /dev/kvm, gcc and gdb"]
fn kvm_gdb_steps_breaks_watches_and_changes_a_32_bit_guest() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let typed = [
        "stepi",
        "print $esp == (void *)&stack_top",
        "break wait",
        "continue",
        "print words",
        "delete",
        "watch polls",
        "continue",
        "delete",
        "set {char[8]} words = \"digests\"",
        "set var data_digest = 0xC0FFEE",
        "continue",
    ];
    let (gdb, run) = debug(
        &sandbox,
        "driver.elf",
        &format!("{DISKS} --append pair"),
        &typed,
    );
    gdb.stdout_has("$1 = 1\n")
        .stdout_has("\"driver.elf pair\"")
        .stdout_has("Old value = 0\n")
        .stdout_has("exited normally");
    run.has_status(0).stdout_has("data 00c0ffee");
}

#[test]
#[ignore = "needs /dev/kvm, gcc and gdb"]
fn kvm_gdb_calls_into_a_64_bit_guest_and_looks_at_its_crash() {
    let sandbox = sandbox_with(&["higher-half.elf"]);
    let typed = [
        "hbreak obey",
        "continue",
        "call put('@')",
        "x/x 0x7000000000",
        "continue",
        "print/x $rbx",
        "x/i $pc",
        "continue",
    ];
    let (gdb, run) = debug(&sandbox, "higher-half.elf", "--append triple", &typed);
    gdb.stdout_has("Breakpoint 1, obey (")
        .stderr_has("Cannot access memory at address 0x7000000000")
        .stdout_has("SIGABRT")
        .stdout_has("= 0xc0ffee\n")
        .stdout_has("ud2");
    run.has_status(4).stdout_has("@command line");
}

#[test]
#[ignore = "needs /dev/kvm, gcc and gdb"]
fn kvm_gdb_stops_at_the_instruction_of_a_fault_or_a_finding() {
    let sandbox = sandbox_with(&["driver.elf"]);
    let issue = format!("driver.c:{}\n", line_of("driver.c", "hba[CI] = 1 << slot"));
    for (words, place, instruction) in [
        (
            "fault --append commit --fault icrc,nth=2",
            issue.as_str(),
            "mov ",
        ),
        (
            "fault --append mix=1 --fault abrt,disk=1,op=write",
            "out8 (value=48 ",
            "out ",
        ),
        (
            "fault --append commit --fault power-cut,nth=2",
            &issue,
            "mov ",
        ),
        ("advice --append commit", "port=244)", "out "),
    ] {
        let words = format!("{DISKS} --gdb-at {words}");
        let (gdb, run) = debug(&sandbox, "driver.elf", &words, &["x/i $pc", "detach"]);
        gdb.stdout_has(place)
            .stdout_has(&format!(">:\t{instruction}"));
        assert_eq!(
            run.stderr.matches("the guest has stopped").count(),
            1,
            "{run}"
        );
    }
    let unreached = sandbox.headcrash("run --kernel driver.elf --gdb 0 --gdb-at finding");
    unreached
        .words(DISKS)
        .passes()
        .stderr_has("never reached a stop");
}

#[test]
#[ignore = "needs /dev/kvm, gcc and gdb"]
fn kvm_gdb_shows_cpus_as_threads_and_stops_on_the_one_that_erred() {
    let sandbox = sandbox_with(&["partner.elf"]);
    let typed = [
        "info threads",
        "x/i $cs_base + (long)$pc",
        "thread 1",
        "print/x $cr0",
        "kill",
    ];
    let words = "--cpus 3 --disk size=1M,bus=ide --gdb-at finding";
    let (gdb, run) = debug(&sandbox, "partner.elf", words, &typed);
    gdb.stdout_has("(CPU 1, not started)")
        .stdout_has("* 3    Thread 1.3 (CPU 2, running)")
        .stdout_has("0x8003:\tin ")
        .stdout_has("= 0x11\n")
        .stdout_has("killed]");
    run.has_status(1).stderr_has("the guest was stopped");
}

/// It stops between two readings of the guest's clocks.
const FLUSH: &str =
    "--append flush --disk size=1M,bus=ide --fault delay,for=1ms,op=flush --gdb-at fault";

/// The milliseconds that the HPET, kvmclock and the TSC saw pass.
fn clocks(run: &Finished) -> Vec<u64> {
    let line = run
        .stdout
        .lines()
        .find_map(|line| line.strip_prefix("flush "));
    line.unwrap()
        .split(' ')
        .map(|it| it.parse().unwrap())
        .collect()
}

#[test]
#[ignore = "needs /dev/kvm, gcc and gdb"]
fn kvm_the_clock_and_the_timeout_stand_still_for_gdb() {
    let sandbox = sandbox_with(&["sleeper.elf"]);
    let words = format!("{FLUSH} --timeout 4s");
    let (_, run) = debug(
        &sandbox,
        "sleeper.elf",
        &words,
        &["shell sleep 4", "continue"],
    );
    assert!(clocks(run.has_status(0))[0] < 4000, "{run}");
}

/// That KVM lets the TSC be set, and has no breakpoints, so they are kept by stepping.
#[test]
#[ignore = "needs the nested rig, gcc and gdb"]
fn rig_gdb_breaks_and_stops_the_tsc() {
    let sandbox = sandbox_with(&["sleeper.elf"]);
    let script = format!(
        r#""$HEADCRASH" run --kernel sleeper.elf {FLUSH} --gdb 0 2>said &
        until grep -q 'waiting for GDB' said; do kill -0 $!; sleep 0.2; done
        gdb -nx -batch --readnever sleeper.elf -ex "target remote $(grep -o '127.0.0.1:[0-9]*' said)" \
            -ex 'shell sleep 8' -ex 'break *print_number' -ex continue -ex delete -ex continue >gdb.out
        wait $!"#
    );
    let run = rig::script(&sandbox, &script).passes();
    assert!(clocks(&run).iter().all(|&it| it < 8000), "{run}");
    assert!(sandbox.text("gdb.out").contains("Breakpoint 1, "));
}

#[test]
#[ignore = "needs /dev/kvm, gcc and gdb"]
fn kvm_qemus_flags_open_a_port_on_which_gdb_can_interrupt() {
    let sandbox = sandbox_with(&["plain.elf"]);
    let flags = "--qemu -kernel plain.elf -append spin -nographic -gdb tcp:0.0.0.0:0";
    let mut run = sandbox.headcrash("run").words(flags).arg("-S").spawn();
    let port = gdb::port(&mut run);
    // A socket that listened on every address would hold this one too.
    TcpListener::bind(("127.0.0.2", port)).unwrap();
    // What is not GDB does not start the guest.
    let mut stranger = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stranger.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    drop(stranger);

    let typed = ["x/i $pc", "continue", "frame", "kill"];
    let session = gdb::command(&sandbox, "plain.elf", port, &typed).spawn();
    run.wait_for("command line [");
    session.signal(libc::SIGINT);
    session
        .wait()
        .stdout_has("<start>:")
        .stdout_has("SIGINT")
        .stdout_has("killed]");
    run.wait().has_status(1).stderr_has("only to 127.0.0.1");

    let audit = sandbox.headcrash("audit").words(flags).arg("-S");
    audit.exits(2).stderr_has("only `headcrash run`");
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_a_taken_port_and_a_signal_end_the_wait_for_gdb() {
    let sandbox = sandbox_with(&["plain.elf"]);
    let mut first = sandbox.headcrash("run --kernel plain.elf --gdb 0").spawn();
    let port = gdb::port(&mut first);
    let second = sandbox.headcrash(&format!("run --kernel plain.elf --gdb {port}"));
    second.exits(2).stderr_has("choose another port");
    let unwatched = format!("run --qemu -kernel plain.elf -gdb tcp::{port}");
    sandbox
        .headcrash(&unwatched)
        .passes()
        .stderr_has("warning: cannot listen for GDB");
    first.signal(libc::SIGTERM);
    first.wait().has_status(143);
}
