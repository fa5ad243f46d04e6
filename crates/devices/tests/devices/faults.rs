//! Each kind of fault on each transport. Power cuts are in `power`.

use headcrash_devices::{Bus, CommandResult};

use crate::bench::*;
use crate::transport::*;

fn new_data() -> Vec<u8> {
    pattern(5000, 8)
}

/// A read and a write of sectors 100 to 107 on every transport, each on a bench of its own.
fn matrix(rule: &str, check: impl Fn(Transport, &mut Bench, &Cmd)) {
    for via in TRANSPORTS {
        for (op, cmd) in [
            ("read", via.read(100, 8)),
            ("write", via.write(100, &new_data())),
        ] {
            println!("{rule} {via:?} {op}");
            let mut bench = via.bench(&format!("{rule},op={op},times=1"));
            check(via, &mut bench, &cmd);
            let summary = bench.finish();
            assert_eq!((summary.firings, summary.findings), (vec![1], vec![]));
        }
    }
}

fn content(via: Transport, bench: &mut Bench) -> Vec<u8> {
    via.ok(bench, &via.read(100, 8))
}

#[test]
fn unc_and_idnf_move_the_sectors_before_the_bad_one_and_name_it() {
    for (rule, error) in [("unc,lba=103..105", 0x40), ("idnf,lba=103", 0x10)] {
        matrix(rule, |via, bench, cmd| {
            let reply = via.run(bench, cmd);
            assert_eq!((reply.status, reply.error, reply.lba), (0x51, error, 103));
            if cmd.data.is_empty() {
                assert_eq!(reply.data, pattern(100, 3));
            } else {
                assert_eq!(
                    content(via, bench),
                    [pattern(5000, 3), pattern(103, 5)].concat()
                );
            }
            let record = &bench.commands()[0];
            assert_eq!((record.error_lba, record.faults[0].rule), (Some(103), 0));
        });
    }
}

#[test]
fn abrt_icrc_and_device_fault_move_nothing_and_a_retry_works() {
    for (rule, status, error) in [
        ("abrt", 0x51, 0x04),
        ("icrc", 0x51, 0x84),
        ("device-fault", 0x71, 0x04),
    ] {
        matrix(rule, |via, bench, cmd| {
            via.start(bench, cmd);
            assert!(bench.wires().levels.contains(&true));
            let crc = rule == "icrc";
            assert_eq!(
                bench.get(PX_SERR) & 1 << 21 != 0,
                crc && via.bus() == Bus::Ahci
            );
            let reply = via.reply(bench, cmd).unwrap();
            assert_eq!(
                (reply.status, reply.error, reply.data.len()),
                (status, error, 0)
            );
            assert_eq!(content(via, bench), pattern(100, 8));
            assert_eq!(smart_counts(via, bench), [0, 0, crc.into()]);
            via.ok(bench, cmd);
        });
    }
}

#[test]
fn a_write_heals_a_bad_sector_unless_told_not_to() {
    for via in TRANSPORTS {
        let mut bench = via.bench("unc,lba=7 unc,lba=9,heal=false");
        for lba in [7, 9] {
            assert_eq!(via.run(&mut bench, &via.read(lba, 1)).error, 0x40);
        }
        assert_eq!(smart_counts(via, &mut bench), [0, 2, 0]);
        via.ok(&mut bench, &via.write(7, &pattern(7, 3)));
        assert_eq!(via.run(&mut bench, &via.read(7, 3)).lba, 9);
        assert_eq!(smart_counts(via, &mut bench), [1, 1, 0]);
    }
}

#[test]
fn a_hang_ends_only_with_a_reset() {
    matrix("hang", |via, bench, cmd| {
        via.start(bench, cmd);
        bench.wait_ms(3_600_000);
        assert_eq!(via.reply(bench, cmd), None);
        via.reset(bench);
        assert_eq!(bench.commands()[0].faults[0].kind, "hang");
        assert_eq!(content(via, bench), pattern(100, 8));
    });
}

#[test]
fn restarting_the_port_does_not_cure_a_hung_drive() {
    let via = Transport::Ncq;
    let mut bench = via.bench("hang,nth=1");
    via.start(&mut bench, &via.read(0, 1));
    bench.restart_port();
    via.start(&mut bench, &via.read(0, 1));
    assert_eq!(bench.get(PX_SACT), 1);
    via.reset(&mut bench);
    via.ok(&mut bench, &via.read(0, 1));
}

#[test]
fn a_delayed_command_completes_on_time() {
    matrix("delay,for=50ms", |via, bench, cmd| {
        via.start(bench, cmd);
        bench.wait_ms(49);
        assert_eq!(via.reply(bench, cmd), None);
        let before = bench.wires().interrupts;
        bench.wait_ms(1);
        assert_eq!(bench.wires().interrupts, before + 1);
        assert_eq!(via.reply(bench, cmd).unwrap().status, 0x50);
        assert_eq!(bench.commands()[0].end_ns, 50_000_000);
    });
}

#[test]
fn queued_commands_overtake_a_delayed_one_and_an_error_aborts_it() {
    let via = Transport::Ncq;
    let mut bench = via.bench("delay,for=1s,lba=1 unc,lba=3");
    for slot in 1..=2 {
        bench.ahci_start(slot, &via.read(slot.into(), 1), BUFFER);
    }
    assert_eq!((bench.get(PX_SACT), bench.get(PX_CI)), (0b10, 0));
    bench.ahci_start(3, &via.read(3, 1), BUFFER);
    bench.wait_ms(2000);
    assert_eq!(bench.get(PX_SACT), 0b1010);
    assert_eq!(
        bench.peek(FIS_AREA + 0x58, 8),
        [0xA1, 0x40, 0x51, 0x40, 0, 0, 0, 0]
    );
    let results: Vec<_> = bench
        .commands()
        .iter()
        .map(|it| (it.tag.unwrap(), it.result))
        .collect();
    assert_eq!(
        results,
        [
            (2, CommandResult::Ok),
            (3, CommandResult::Error),
            (1, CommandResult::Aborted)
        ]
    );

    bench.restart_port();
    assert_eq!(
        via.run(&mut bench, &Cmd::new(0xEA)).error,
        0x04,
        "the log comes first"
    );
    assert_eq!(bench.queue_error_log()[..5], [3, 0, 0x51, 0x40, 3]);
    via.ok(&mut bench, &via.read(2, 1));
}

#[test]
fn a_lost_interrupt_is_the_last_one_of_a_command_that_completes() {
    matrix("lost-irq", |via, bench, cmd| {
        let mut count = || {
            let before = bench.wires().interrupts;
            via.ok(bench, cmd);
            bench.wires().interrupts - before
        };
        assert_eq!(count() + 1, count());
    });
}

#[test]
fn a_spurious_interrupt_has_no_cause_and_ends_when_the_driver_looks() {
    matrix("spurious-irq", |via, bench, cmd| {
        via.start(bench, cmd);
        assert!(bench.wires().levels.contains(&true));
        assert_eq!(bench.get(IS), 0);
        assert!(via != Transport::IdeDma || bench.inb(0xC002) & 4 == 0);
        assert_eq!(via.reply(bench, cmd), None);
        assert!(!bench.wires().levels.contains(&true));
        bench.wait_ms(1);
        assert_eq!(via.reply(bench, cmd).unwrap().status, 0x50);
    });
}

#[test]
fn a_dropped_link_is_fatal_to_its_commands_and_comes_back() {
    for via in TRANSPORTS.into_iter().filter(|via| via.bus() == Bus::Ahci) {
        let mut bench = via.bench("link-drop,nth=1");
        via.start(&mut bench, &via.write(100, &new_data()));
        assert_eq!(
            (bench.get(PX_IS), bench.get(PX_SSTS)),
            (1 << 27 | 1 << 22, 0)
        );
        bench.wait_ms(10);
        assert_eq!((bench.get(PX_IS) & 0x40, bench.get(PX_SSTS)), (0x40, 0x133));
        assert_eq!(bench.get(PX_CI) | bench.get(PX_SACT), 1);
        bench.restart_port();
        assert_eq!(content(via, &mut bench), pattern(100, 8));
        assert_eq!(bench.commands()[0].result, CommandResult::Lost);
    }
}

#[test]
fn an_unplugged_drive_is_gone_through_resets_until_it_returns() {
    matrix("unplug,for=2s", |via, bench, cmd| {
        let presence = |bench: &mut Bench| match via.bus() {
            Bus::Ide => bench.inb(0x1F7).into(),
            Bus::Ahci => bench.get(PX_TFD) & 0xFF | bench.get(PX_SSTS) << 8,
        };
        via.start(bench, cmd);
        assert_eq!(bench.get(PX_IS) != 0, via.bus() == Bus::Ahci);
        via.reset(bench);
        bench.wait_ms(if via.bus() == Bus::Ide { 1997 } else { 1998 });
        assert_eq!(presence(bench), 0x7F);
        bench.wait_ms(1);
        assert_eq!(
            presence(bench),
            if via.bus() == Bus::Ide {
                0x50
            } else {
                0x1_3350
            }
        );
        assert_eq!(bench.get(PX_IS) & 0x40 != 0, via.bus() == Bus::Ahci);
        via.reset(bench);
        assert_eq!(content(via, bench), pattern(100, 8));
    });
}

#[test]
fn a_bit_flip_changes_one_bit_of_its_sector() {
    matrix("bit-flip,lba=102", |via, bench, cmd| {
        let (mut seen, mut expected) = (via.ok(bench, cmd), pattern(100, 8));
        if seen.is_empty() {
            (seen, expected) = (content(via, bench), new_data());
        }
        let differing: Vec<_> = (0..4096).filter(|&at| seen[at] != expected[at]).collect();
        let [at] = differing[..] else {
            panic!("{differing:?}")
        };
        assert_eq!((at / 512, (seen[at] ^ expected[at]).count_ones()), (2, 1));
    });
}

#[test]
fn lost_and_misdirected_writes_succeed_and_miss_their_place() {
    for via in TRANSPORTS {
        for (rule, copies) in [("lost-write", 0), ("misdirected-write", 1)] {
            let mut bench = via.bench(rule);
            via.ok(&mut bench, &via.write(100, &new_data()));
            assert_eq!(content(via, &mut bench), pattern(100, 8));
            let after = via.ok(&mut bench, &via.read(108, 128));
            assert_eq!(
                after.chunks(4096).filter(|it| **it == new_data()).count(),
                copies
            );
        }
    }
}

#[test]
fn errors_strike_flush_trim_and_identify_too() {
    for via in BUSES {
        for (op, cmd) in [
            ("flush", Cmd::new(0xEA)),
            ("trim", trim(5, 1)),
            ("identify", Cmd::new(0xEC).taking(512)),
        ] {
            let mut bench = via.bench(&format!("abrt,op={op},times=1"));
            assert_eq!(via.run(&mut bench, &cmd).error, 0x04);
            assert_eq!(via.ok(&mut bench, &via.read(5, 1)), pattern(5, 1));
            via.ok(&mut bench, &cmd);
        }
    }
}

#[test]
fn opcode_selects_a_command_of_any_class_by_its_code() {
    for via in BUSES {
        let mut bench = via.bench("abrt,opcode=0xe5,nth=2 unc,opcode=0x24,lba=7");
        let errors =
            [0xE5, 0xE1, 0xE5, 0xE5].map(|code| via.run(&mut bench, &Cmd::new(code)).error);
        assert_eq!(errors, [0, 0, 4, 0]);
        via.ok(&mut bench, &Cmd::at(0x20, 7, 1).taking(512));
        assert_eq!(via.run(&mut bench, &via.read(7, 1)).error, 0x40);
    }
}

#[test]
fn a_failure_is_made_good_only_by_the_same_thing_succeeding() {
    let via = Transport::Ncq;
    let (read, write) = (
        |lba, count| via.read(lba, count),
        |lba| via.write(lba, &new_data()),
    );
    for (rule, commands, unmended) in [
        ("unc,lba=3,times=1", vec![read(0, 8), read(3, 5)], None),
        (
            "unc,lba=3,times=1",
            vec![read(0, 8), read(3, 4)],
            Some("the read of LBA 7"),
        ),
        ("abrt,nth=1", vec![write(8), write(8)], None),
        (
            "abrt,nth=1",
            vec![write(8), read(8, 8)],
            Some("the write of LBA 8"),
        ),
        ("abrt,nth=1", vec![Cmd::new(0xEA), Cmd::new(0xE7)], None),
        ("abrt,nth=1", vec![Cmd::new(0xEA)], Some("FLUSH_CACHE_EXT")),
        ("", vec![Cmd::new(0xA1)], None),
    ] {
        let mut bench = via.bench(rule);
        commands
            .iter()
            .for_each(|cmd| drop(via.run(&mut bench, cmd)));
        assert_eq!(
            bench.finish().disks[0].unmended.first().as_deref(),
            unmended
        );
    }
}

#[test]
fn a_crc_error_on_ahci_is_a_fatal_interface_error_too() {
    for via in [Transport::AhciDma, Transport::Ncq] {
        let mut bench = via.bench("icrc");
        via.start(&mut bench, &via.write(0, &new_data()));
        assert_eq!(bench.get(PX_IS) & (TFES | 1 << 27), TFES | 1 << 27);
    }
}

#[test]
fn a_drive_keeps_a_delayed_write_when_its_port_is_stopped_and_not_when_it_is_reset() {
    for (via, is_reset) in [
        (Transport::AhciDma, false),
        (Transport::Ncq, false),
        (Transport::Ncq, true),
    ] {
        let mut bench = via.bench("delay,op=write,for=300ms");
        via.start(&mut bench, &via.write(100, &new_data()));
        bench.set(PX_CMD, 0x10);
        bench.poke(BUFFER, &[0; 4096]);
        assert_eq!(bench.get(PX_TFD) & 0x80 != 0, via == Transport::AhciDma);
        if is_reset {
            via.reset(&mut bench);
        }
        bench.wait_ms(300);
        assert_eq!((bench.get(PX_TFD) & 0xFF, bench.get(PX_IS)), (0x50, 0));
        bench.restart_port();
        assert_eq!(content(via, &mut bench) == new_data(), !is_reset);
        assert_eq!(bench.mistakes(), [""; 0]);
    }
}

#[test]
fn word_78_says_that_settings_survive_a_reset_and_that_can_be_turned_off() {
    let via = Transport::AhciPio;
    for survives in [true, false] {
        let mut bench = via.bench("");
        via.ok(
            &mut bench,
            &Cmd::at(0xEF, 0, 6).features(if survives { 0x10 } else { 0x90 }),
        );
        via.ok(&mut bench, &Cmd::new(0xEF).features(0x82));
        via.reset(&mut bench);
        let words = identify(via, &mut bench);
        let bits = (words[78], words[79] != 0, words[85] & 1 << 5 == 0);
        assert_eq!(bits, (1 << 6, survives, survives));
    }
}

#[test]
fn a_drive_is_in_standby_before_a_delay_of_a_second_or_more() {
    for via in BUSES {
        for (time, before) in [("999ms", 0xFF), ("1s", 0)] {
            let mut bench = via.bench(&format!("delay,for={time},op=read,nth=2"));
            let modes = [(); 3].map(|()| {
                let (mode, read) = (via.run(&mut bench, &Cmd::new(0xE5)).count, via.read(0, 1));
                via.start(&mut bench, &read);
                bench.wait_ms(1000);
                via.reply(&mut bench, &read).unwrap();
                mode
            });
            assert_eq!(modes, [0xFF, before, 0xFF]);
        }
    }
}
