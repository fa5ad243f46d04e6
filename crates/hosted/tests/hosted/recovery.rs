//! The drivers on failing and awkward hardware.

use std::sync::Arc;
use std::time::Duration;

use headcrash_cache::Cache;
use headcrash_devices::{Bus, CommandResult, Quirk};
use headcrash_rt::Machine;
use headcrash_rt::block::{self, BlockIo, DeviceId, IoError};

use crate::setup::{BUSES, MIB, Setup, TRANSPORTS, start_queue};

const DISK: DeviceId = DeviceId::new(0, 0);

/// The kinds that a driver can see, and that `bus` can show.
fn loud_kinds(bus: Bus) -> impl Iterator<Item = &'static str> {
    let kinds = "unc idnf abrt icrc device-fault hang delay,for=5s lost-irq spurious-irq \
                 unplug,for=1us unplug,for=3s link-drop";
    let shown = move |kind: &&str| bus == Bus::Ahci || *kind != "link-drop";
    kinds.split(' ').filter(shown)
}

#[test]
fn every_passing_fault_is_survived_on_every_transport() {
    for (bus, settings) in TRANSPORTS {
        for kind in loud_kinds(bus) {
            for when in ["read,nth=5", "write,nth=3", "flush,nth=1", "identify,nth=1"] {
                let setup = Setup::on(bus).faults(&format!("{kind},op={when}"));
                let run = setup.run(&format!("verify size=64K cache=1M {settings}"));
                let is_final = ["unc", "idnf", "abrt", "device-fault"].contains(&kind);
                match when.starts_with("flush") && is_final {
                    true => run.fails("cannot sync").fired(),
                    false => run.passes().fired(),
                };
            }
        }
    }
}

#[test]
fn every_fault_is_survived_under_every_quirk() {
    for &quirk in Quirk::ALL {
        for bus in BUSES {
            for kind in loud_kinds(bus) {
                let setup = Setup::on(bus).disk(bus, MIB).quirk(quirk);
                let setup = setup.faults(&format!("{kind},op=any,nth=9 {kind},op=any,nth=10"));
                setup.run("verify size=64K cache=1M").passes().fired();
            }
        }
    }
}

#[test]
fn any_mix_of_quirks_is_survived_with_a_reset_and_no_mistake() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let mut mix: Vec<Quirk> = Vec::new();
        for &quirk in Quirk::ALL {
            if rng.bool() && !mix.iter().any(|it| it.contradicts(quirk)) {
                mix.push(quirk);
            }
        }
        for bus in BUSES {
            let setup = mix.iter().copied().fold(Setup::on(bus), Setup::quirk);
            let run = setup
                .faults("hang,op=write,nth=2")
                .run("verify size=64K cache=1M");
            run.passes().fired();
        }
    }
}

#[test]
fn a_lasting_fault_gives_its_own_error_in_bounded_time() {
    let errors = [
        ("unc,heal=false", "media error"),
        ("idnf", "did not find the address"),
        ("abrt", "aborted"),
        ("icrc", "link error"),
        ("device-fault", "device fault"),
        ("hang", "answer"),
        ("unplug", "no such device"),
    ];
    for (bus, settings) in TRANSPORTS {
        for (kind, error) in errors {
            let setup = Setup::on(bus).faults(&format!("{kind},lba=1..,op=write"));
            let run = setup
                .run(&format!("verify size=64K {settings}"))
                .fails(error);
            assert!(run.outcome.elapsed < Duration::from_secs(30), "{run}");
        }
    }
}

#[test]
fn a_queued_error_is_found_in_log_10h_and_fails_one_request() {
    let setup = Setup::on(Bus::Ahci).quirk(Quirk::OutOfOrder);
    let run = setup.faults("unc,lba=83").with_queue(async |_, queue| {
        let read = |n: u64| block::read_block(queue, DISK, n * 8192, queue.allocate(4096).unwrap());
        for (n, request) in (0..32).map(read).enumerate().collect::<Vec<_>>() {
            let error = (n == 5).then_some(IoError::Media { lba: 83 });
            assert_eq!(request.await.1.err(), error);
        }
    });
    assert!(run.commands().any(|c| c.result == CommandResult::Aborted));
    assert_eq!((run.count("READ_LOG_EXT"), run.resets()), (6, 0));
}

#[test]
fn the_cache_fails_only_the_block_with_the_bad_sector() {
    for bus in BUSES {
        let guest = async |machine: Machine, _: &str| {
            let queue = Arc::new(start_queue(&machine).await);
            let cache = Cache::new(queue.clone(), machine.runtime, Default::default()).unwrap();
            drop(cache.breada(DISK, 110, 111..140).await.unwrap());
            for block in 110..140 {
                let error = cache.bread(DISK, block).await.err().map(|e| e.cause());
                assert_eq!(
                    error,
                    (block == 125).then_some(IoError::Media { lba: 1003 })
                );
            }
            assert_eq!(queue.stats().merges, 29);
            0
        };
        Setup::on(bus)
            .faults("unc,lba=1003")
            .run_guest(guest)
            .exits(0);
    }
}

#[test]
fn a_drive_that_is_slower_than_the_timeout_is_soon_given_longer() {
    for bus in BUSES {
        let run = Setup::on(bus).faults("delay,for=3s").run("verify size=64K");
        assert_eq!(run.passes().resets(), 2);
    }
}

#[test]
fn without_the_log_a_reset_recovers_the_queue() {
    let setup = Setup::on(Bus::Ahci).faults("unc,lba=1003 abrt,op=other");
    let run = setup.run("scan").fails("1 unreadable sector").fired();
    assert!(run.says("unreadable LBA 1003").resets() > 0);
}

#[test]
fn a_media_error_names_its_exact_sector() {
    for (bus, settings) in TRANSPORTS {
        let lba: u64 = if settings.contains("lba48") {
            (1 << 28) - 5
        } else {
            (1 << 32) + 3
        };
        let setup = Setup::default().disk(bus, 3 << 40);
        let setup = setup.faults(&format!("unc,lba={lba},heal=false"));
        let run = setup.run(&format!("verify size=64K {settings}"));
        run.fails(&format!("media error at LBA {lba}"));
    }
}

#[test]
fn lost_and_spurious_interrupts_need_no_reset() {
    for (bus, settings) in TRANSPORTS {
        for rule in ["lost-irq,op=any", "spurious-irq,op=any"] {
            let run = Setup::on(bus)
                .faults(rule)
                .run(&format!("verify size=64K {settings}"));
            assert_eq!(run.passes().says(" 0 errors").resets(), 0);
        }
    }
}

#[test]
fn a_drive_that_returns_after_it_was_given_up_works_again() {
    for bus in BUSES {
        let setup = Setup::on(bus)
            .disk(bus, MIB)
            .faults("unplug,disk=0,for=60s,nth=2");
        setup.with_queue(async |machine, queue| {
            let (mut bytes, neighbour) = ([0; 512], DeviceId::new(1, 0));
            block::write_bytes(queue, DISK, 0, &[7; 512]).await.unwrap();
            for _ in 0..50 {
                let read = block::read_bytes(queue, DISK, 0, &mut bytes).await;
                assert_eq!(read, Err(IoError::NoDevice));
                block::read_bytes(queue, neighbour, 0, &mut bytes)
                    .await
                    .unwrap();
            }
            assert!(machine.runtime.now() < Duration::from_secs(9));
            machine.runtime.sleep(Duration::from_secs(60)).await;
            block::read_bytes(queue, DISK, 0, &mut bytes).await.unwrap();
            assert_eq!(bytes, [7; 512]);
        });
    }
}

#[test]
fn a_flush_that_a_brief_unplug_swallowed_is_sent_again() {
    for bus in BUSES {
        let setup = Setup::on(bus).faults("unplug,op=flush,for=1ns,nth=1");
        let run = setup.with_queue(async |_, queue| block::flush(queue, DISK).await.unwrap());
        assert_eq!(run.count("FLUSH_CACHE_EXT"), 2);
    }
}

#[test]
fn a_drive_that_never_identifies_itself_stops_the_run() {
    for bus in BUSES {
        for kind in ["abrt", "hang", "unplug"] {
            let setup = Setup::on(bus).disk(bus, MIB);
            let run = setup
                .faults(&format!("{kind},disk=0,op=identify"))
                .run("verify");
            assert_eq!(
                run.fails("cannot identify").outcome.summary.disks[1].sectors_written,
                0
            );
        }
    }
}
