//! What the host can do to a run: signals, closed pipes, full disks, no KVM.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::process::CommandExt;
use std::{mem, ptr};

use super::kernel::Kernel;
use super::{hosted, shell};
use crate::support::Sandbox;

#[test]
fn a_closed_pipe_changes_no_verdict() {
    let sandbox = Sandbox::new();
    for (words, status) in [
        ("run --backend hosted --disk size=1M --trace t.jsonl", 0),
        ("run --backend hosted --disk size=1M --trace -", 0),
        ("run --backend hosted --disk size=1M --fault unc", 1),
        ("demo --backend hosted", 0),
        ("view t.jsonl -o -", 0),
        ("guest -o -", 0),
        ("completions bash", 0),
    ] {
        let (_, closed) = io::pipe().unwrap();
        let both = (closed.try_clone().unwrap(), closed);
        let run = sandbox.headcrash(words);
        run.with(|run| run.stdout(both.0).stderr(both.1))
            .exits(status);
    }
}

#[test]
fn a_reader_that_has_stalled_does_not_hold_off_the_timeout() {
    let (_stalled, full) = io::pipe().unwrap();
    // SAFETY: this request takes no pointer.
    unsafe { libc::fcntl(full.as_raw_fd(), libc::F_SETPIPE_SZ, 4096) };
    (&full).write_all(&[0; 4096]).unwrap();
    let sandbox = Sandbox::new();
    let run = hosted(&sandbox, "--disk size=1G --timeout 200ms");
    run.with(|run| run.stdout(full)).exits(124);
}

#[test]
fn an_output_that_cannot_be_written_is_an_error() {
    let sandbox = Sandbox::new();
    for flag in ["--report", "--trace", "--record"] {
        let run = hosted(&sandbox, "--disk size=1M").args([flag, "/dev/full"]);
        run.exits(2).stderr_has("No space left");
    }
    let run = "headcrash run --backend hosted --disk size=1M >/dev/full";
    shell(&sandbox, run).exits(2).stderr_has("No space left");
}

#[test]
fn a_host_that_refuses_writes_is_told_from_a_fault() {
    let sandbox = Sandbox::new();
    sandbox.image("a.img", 8 << 20);
    let run = "headcrash run --backend hosted --disk a.img --append verify --report r.json";
    let run = shell(&sandbox, &format!("ulimit -f 64; {run}")).exits(2);
    run.stdout_has("FAIL")
        .stderr_has("host error on disk 0, not an injected fault");
    assert!(sandbox.json("r.json")["disks"][0]["host_errors"].as_u64() > Some(0));
}

#[test]
fn a_signal_stops_a_hosted_guest_and_leaves_a_report() {
    let sandbox = Sandbox::new();
    let mut run = hosted(&sandbox, "--disk size=1T --report r.json").spawn();
    run.wait_until("the report file", |_| sandbox.path("r.json").exists());
    run.signal(libc::SIGTERM);
    run.wait().has_status(128 + libc::SIGTERM);
    assert_eq!(sandbox.json("r.json")["status"], "interrupted");
}

#[test]
fn under_nohup_a_hangup_does_not_stop_the_guest() {
    let sandbox = Sandbox::new();
    let run = "exec nohup headcrash run --backend hosted --disk size=1T --report r.json";
    let mut run = shell(&sandbox, run).spawn();
    run.wait_until("the report file", |_| sandbox.path("r.json").exists());
    run.signal(libc::SIGHUP);
    run.signal(libc::SIGTERM);
    run.wait().has_status(128 + libc::SIGTERM);
    assert_eq!(sandbox.json("r.json")["exit_status"], 128 + libc::SIGTERM);
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_a_signal_flushes_reports_and_restores_the_terminal() {
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        let sandbox = Sandbox::new();
        sandbox.image("a.img", 1 << 20);
        let (_controller, terminal) = open_terminal();
        let before = local_modes(&terminal);
        let kernel = Kernel::default().write_sector(0x5a).print("written");
        let run = kernel.run(&sandbox, "--disk a.img,bus=ide --report r --trace t");
        let input = terminal.try_clone().unwrap();
        // Under `nohup`, the tests inherit SIGHUP as ignored.
        let reset = || {
            // SAFETY: it sets no handler.
            unsafe { libc::signal(libc::SIGHUP, libc::SIG_DFL) };
            Ok(())
        };
        // SAFETY: `signal` may be called between `fork` and `exec`.
        let mut run = run
            .with(|run| unsafe { run.stdin(input).pre_exec(reset) })
            .spawn();
        run.wait_for("written");
        assert_eq!(local_modes(&terminal) & libc::ICANON, 0);
        assert_eq!(sandbox.read_at("a.img", 0, 512), [0; 512]);

        run.signal(signal);
        run.wait().has_status(128 + signal);
        assert_eq!(sandbox.read_at("a.img", 0, 512), [0x5a; 512]);
        assert_eq!(sandbox.json("r")["status"], "interrupted");
        assert_eq!(sandbox.json_lines("t").last().unwrap()["event"], "end");
        assert_eq!(local_modes(&terminal), before);
    }
}

#[test]
#[ignore = "needs unshare, and the right to make namespaces"]
fn unshare_without_kvm_only_the_built_in_guest_runs() {
    let sandbox = Sandbox::new();
    Kernel::default().exit(0).save(&sandbox);
    let without_kvm = |words: &str| {
        let script = r#"mount -t tmpfs none /dev && exec "$@""#;
        let unshare = sandbox.tool("unshare", "util-linux");
        let namespace = unshare.args(["--map-root-user", "--mount", "sh", "-c", script, "sh"]);
        namespace.arg(crate::support::HEADCRASH).words(words)
    };
    let demo = without_kvm("demo").passes();
    demo.stdout_has("PASS").stderr_has("runs hosted");
    for words in ["run --backend kvm", "run --kernel kernel.bin"] {
        without_kvm(words).exits(2).stderr_has("/dev/kvm");
    }
}

fn open_terminal() -> (File, File) {
    let (mut controller, mut terminal) = (0, 0);
    let (name, mode, size) = (ptr::null_mut(), ptr::null(), ptr::null());
    // SAFETY: the first two pointers are to live integers, which then hold descriptors of our own.
    unsafe {
        assert_eq!(
            libc::openpty(&mut controller, &mut terminal, name, mode, size),
            0
        );
        (File::from_raw_fd(controller), File::from_raw_fd(terminal))
    }
}

fn local_modes(terminal: &File) -> libc::tcflag_t {
    // SAFETY: all zeros is a valid `termios`, and the call gets a pointer to that live value.
    unsafe {
        let mut mode: libc::termios = mem::zeroed();
        assert_eq!(libc::tcgetattr(terminal.as_raw_fd(), &mut mode), 0);
        mode.c_lflag
    }
}
