//! How hosted runs end, and that they repeat.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use headcrash_devices::{Bus, Ending};
use headcrash_rt::Machine;

use crate::setup::{BUSES, MIB, Setup};

#[test]
fn a_seed_decides_the_whole_run() {
    let run = |seed| {
        let setup = Setup::on(Bus::Ahci).disk(Bus::Ide, MIB).seed(seed);
        let run = setup.faults("icrc,prob=0.05").run("verify").passes();
        (run.events, run.console, run.outcome.elapsed)
    };
    assert!(run(1) == run(1));
    assert!(run(1) != run(2));
}

#[test]
fn a_panic_is_a_crash() {
    let run = Setup::default().run_guest(async |machine: Machine, _: &str| {
        let task = async { panic!("block {} is lost", std::hint::black_box(7)) };
        machine.runtime.spawn(task).await
    });
    let crash = Ending::Crash("panic: block 7 is lost".into());
    assert_eq!(run.outcome.ending, crash);
}

#[test]
fn a_deadlock_is_a_timeout() {
    let run = Setup::default().run_guest(async |_, _: &str| std::future::pending().await);
    assert_eq!(run.outcome.ending, Ending::Timeout);
}

#[test]
fn the_timeout_counts_simulated_time() {
    let mut setup = Setup::on(Bus::Ahci).faults("hang");
    setup.config.timeout = Some(Duration::from_secs(10));
    let outcome = setup.run("verify").outcome;
    assert_eq!(
        (outcome.ending, outcome.elapsed.as_secs()),
        (Ending::Timeout, 10)
    );
}

#[test]
fn the_stop_flag_ends_a_busy_guest() {
    let setup = Setup::default();
    let stop = setup.config.stop.clone();
    let run = setup.run_guest(async |machine: Machine, _: &str| {
        stop.store(true, Ordering::Relaxed);
        loop {
            machine.runtime.yield_now().await;
        }
    });
    assert_eq!(run.outcome.ending, Ending::Stopped);
}

#[test]
fn a_power_cut_silences_the_guest_and_frees_the_machine() {
    for bus in BUSES {
        let setup = Setup::on(bus).faults("power-cut,op=write,nth=5");
        let board_holds = setup.config.stop.clone();
        let run = setup.run("verify");
        assert_eq!(run.outcome.ending, Ending::PowerCut);
        assert!(run.last_line().starts_with("disk 0: "), "{run}");
        assert_eq!(Arc::strong_count(&board_holds), 1);
    }
}
