//! What each command does, on both buses.

use headcrash_devices::{Bus, DriveConfig};
use headcrash_disk::{Disk, OpenOptions};

use crate::bench::*;
use crate::transport::*;

fn text(words: &[u16]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_be_bytes()).collect();
    String::from_utf8(bytes).unwrap().trim_end().to_owned()
}

#[test]
fn what_one_transport_writes_it_reads_back_without_a_finding() {
    for via in TRANSPORTS {
        let mut bench = via.bench("");
        via.ok(&mut bench, &via.write(11, &pattern(900, 3)));
        let expected = [pattern(10, 1), pattern(900, 3), pattern(14, 1)].concat();
        assert_eq!(via.ok(&mut bench, &via.read(10, 5)), expected);
        assert!(bench.wires().interrupts >= 2);
        let summary = bench.finish();
        assert_eq!(
            (
                summary.disks[0].sectors_written,
                summary.disks[0].sectors_read
            ),
            (3, 5)
        );
        assert_eq!(summary.findings, []);
    }
}

#[test]
fn identify_describes_the_drive_and_survives_a_reset() {
    for via in BUSES {
        let mut config = config(via.bus(), Disk::in_memory(3 << 40), "");
        config.drives[0].model = Some("Odd model".into());
        config.drives[0].serial = Some("S1".into());
        let mut bench = Bench::new(config);
        bench.set_up();
        let words = identify(via, &mut bench);
        assert_eq!(
            (text(&words[27..47]), text(&words[10..20])),
            ("Odd model".into(), "S1".into())
        );
        assert_eq!(words[60..62], [0xFFFF, 0x0FFF]);
        assert_eq!(words[100..104], [0, 0x8000, 1, 0]);
        assert_eq!([words[1], words[3], words[6]], [16383, 16, 63]);
        assert_eq!([83, 84, 87].map(|word| words[word] >> 14), [1; 3]);
        let sata = via.bus() == Bus::Ahci;
        assert_eq!((words[76] & 0x100 != 0, words[93] == 0), (sata, sata));
        let sum: u32 = words
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .map(u32::from)
            .sum();
        assert_eq!((words[255] & 0xFF, sum % 256), (0xA5, 0));
        via.reset(&mut bench);
        assert_eq!(identify(via, &mut bench), words);
    }
}

#[test]
fn sector_sizes_are_reported_and_used() {
    for (via, logical, word_106) in [
        (BUSES[0], 512, 0x6003),
        (BUSES[0], 4096, 0x5000),
        (BUSES[1], 4096, 0x5000),
    ] {
        let options = OpenOptions {
            sector_size: logical,
            ..Default::default()
        };
        let mut disk = Disk::scratch(1 << 20, &options).unwrap();
        disk.set_physical_sector_size(4096);
        let mut bench = via.bench_on(disk, "");
        let words = identify(via, &mut bench);
        assert_eq!(
            (words[106], u32::from(words[100])),
            (word_106, (1 << 20) / logical)
        );
        let (block, data) = (logical as usize, pattern(0, u64::from(logical) / 256));
        via.ok(
            &mut bench,
            &Cmd {
                block,
                ..Cmd::at(0x30, 3, 2).giving(&data)
            },
        );
        let second = via.ok(
            &mut bench,
            &Cmd {
                block,
                ..Cmd::at(0x20, 4, 1).taking(block)
            },
        );
        assert_eq!(second, data[block..]);
    }
}

#[test]
fn chs_follows_the_geometry_that_was_set() {
    let chs = |c: u64, h: u8, s: u64| Cmd::at(0x20, c << 8 | s, 1).device(0xA0 | h).taking(512);
    for via in BUSES {
        let mut bench = via.bench("unc,lba=200");
        assert_eq!(via.ok(&mut bench, &chs(0, 2, 5)), pattern(2 * 63 + 4, 1));
        via.ok(&mut bench, &Cmd::at(0x91, 0, 17).device(0xA3));
        via.ok(&mut bench, &Cmd::new(0x1F));
        assert_eq!(identify(via, &mut bench)[54..57], [60, 4, 17]);
        assert_eq!(via.ok(&mut bench, &chs(1, 3, 17)), pattern(135, 1));
        let bad = via.run(
            &mut bench,
            &Cmd {
                count: 9,
                len: 9 * 512,
                ..chs(2, 3, 10)
            },
        );
        assert_eq!(
            (bad.error, bad.lba, bad.device & 0xF),
            (0x40, 2 << 8 | 14, 3)
        );
        for outside in [chs(0, 4, 1), chs(0, 0, 0), chs(0, 0, 18), chs(61, 0, 1)] {
            assert_eq!(via.run(&mut bench, &outside).error, 0x10);
        }
    }
}

#[test]
fn multiple_moves_blocks_of_the_size_that_was_set() {
    for via in BUSES {
        let mut bench = via.bench("");
        for refused in [3, 32] {
            assert_eq!(via.run(&mut bench, &Cmd::at(0xC6, 0, refused)).error, 0x04);
        }
        via.ok(&mut bench, &Cmd::at(0xC6, 0, 4));
        assert_eq!(identify(via, &mut bench)[59], 0x104);
        let data = pattern(700, 10);
        via.ok(
            &mut bench,
            &Cmd {
                block: 2048,
                ..Cmd::at(0xC5, 5, 10).giving(&data)
            },
        );
        let before = bench.wires().interrupts;
        assert_eq!(
            via.ok(
                &mut bench,
                &Cmd {
                    block: 2048,
                    ..Cmd::at(0x29, 5, 10).taking(5120)
                }
            ),
            data
        );
        assert_eq!(
            bench.wires().interrupts - before,
            if via.bus() == Bus::Ide { 3 } else { 1 }
        );
        via.ok(&mut bench, &Cmd::at(0xC6, 0, 0));
        assert_eq!(
            via.run(&mut bench, &Cmd::at(0xC4, 0, 1).taking(512)).error,
            0x04
        );
    }
}

#[test]
fn unknown_commands_and_subcommands_abort() {
    for via in BUSES {
        let mut bench = via.bench("");
        let refused = [
            Cmd::new(0x00),
            Cmd::new(0xA1),
            Cmd::new(0xFE),
            Cmd::new(0xEF).features(0x10),
            Cmd::at(0xEF, 0, 0x47).features(3),
            Cmd::at(0x2F, 0x30, 1),
            Cmd::at(0x2F, 0x100, 1),
            Cmd::at(0x06, 0, 9).features(1),
            Cmd::new(0xB0).features(0xD0),
        ];
        for cmd in refused {
            let reply = via.run(&mut bench, &Cmd { len: 512, ..cmd });
            assert_eq!((reply.status, reply.error), (0x51, 0x04));
        }
    }
}

#[test]
fn set_features_shows_in_identify() {
    for via in BUSES {
        let mut bench = via.bench("");
        via.ok(&mut bench, &Cmd::at(0xEF, 0, 0x45).features(3));
        via.ok(&mut bench, &Cmd::new(0xEF).features(0x82));
        via.reset(&mut bench);
        let words = identify(via, &mut bench);
        assert_eq!(
            (words[88], words[63], words[85] & 0x20),
            (0x207F, 0x0007, 0)
        );
        via.ok(&mut bench, &Cmd::new(0xEF).features(0xCC));
        via.reset(&mut bench);
        assert_eq!(identify(via, &mut bench)[85] & 0x20, 0x20);
    }
}

#[test]
fn power_modes_follow_commands_and_sleep_needs_a_reset() {
    for via in BUSES {
        let mut bench = via.bench("");
        for (cmd, mode) in [
            (Cmd::new(0xE0), 0),
            (Cmd::new(0xE1), 0x80),
            (Cmd::at(0x40, 0, 1), 0xFF),
        ] {
            via.ok(&mut bench, &cmd);
            assert_eq!(via.run(&mut bench, &Cmd::new(0xE5)).count, mode);
        }
        via.ok(&mut bench, &Cmd::new(0xE6));
        via.start(&mut bench, &Cmd::new(0xE5));
        assert_eq!(via.reply(&mut bench, &Cmd::new(0xE5)), None);
        via.reset(&mut bench);
        assert_eq!(via.run(&mut bench, &Cmd::new(0xE5)).count, 0);
    }
}

#[test]
fn native_max_and_diagnostics_answer_in_the_registers() {
    for via in BUSES {
        let mut bench = via.bench_on(Disk::in_memory(1 << 42), "");
        assert_eq!(via.run(&mut bench, &Cmd::new(0x27)).lba, (1 << 33) - 1);
        let short = via.run(&mut bench, &Cmd::new(0xF8));
        assert_eq!((short.lba, short.device & 0xF), (0xFF_FFFF, 0xF));
        let passed = via.run(&mut bench, &Cmd::at(0x90, 0x1234, 7));
        assert_eq!(
            (passed.status, passed.error, passed.count, passed.lba),
            (0x50, 1, 1, 1)
        );
    }
}

#[test]
fn trimmed_sectors_read_as_zeros_and_heal() {
    for via in BUSES {
        let mut bench = via.bench("unc,lba=21");
        via.ok(&mut bench, &trim(21, 2));
        let expected = [pattern(20, 1), vec![0; 1024], pattern(23, 1)].concat();
        assert_eq!(via.ok(&mut bench, &via.read(20, 4)), expected);
        assert_eq!(via.run(&mut bench, &trim(SECTORS - 1, 2)).error, 0x04);
    }
}

#[test]
fn without_discard_a_trim_changes_nothing_and_no_zeros_are_promised() {
    for via in BUSES {
        let mut config = config(via.bus(), patterned_disk(), "");
        config.drives[0].discard = false;
        let mut bench = Bench::new(config);
        bench.set_up();
        assert_eq!(identify(via, &mut bench)[69] & 1 << 5, 0);
        via.ok(&mut bench, &trim(21, 2));
        assert_eq!(via.ok(&mut bench, &via.read(20, 4)), pattern(20, 4));
        assert_eq!(via.run(&mut bench, &trim(SECTORS - 1, 2)).error, 0x04);
    }
}

#[test]
fn write_uncorrectable_lasts_until_a_write_and_only_one_form_is_logged() {
    for via in TRANSPORTS {
        let mut bench = via.bench("");
        via.ok(&mut bench, &Cmd::at(0x45, 30, 1).features(0x55));
        via.ok(&mut bench, &Cmd::at(0x45, 40, 1).features(0xAA));
        assert_eq!(via.run(&mut bench, &via.read(28, 4)).lba, 30);
        let verified = via.run(&mut bench, &Cmd::at(0x42, 35, 10));
        assert_eq!((verified.error, verified.lba), (0x40, 40));
        assert_eq!(smart_counts(via, &mut bench), [0, 1, 0]);
        via.ok(&mut bench, &via.write(30, &pattern(30, 11)));
        assert_eq!(via.ok(&mut bench, &via.read(28, 20)), pattern(28, 20));
        assert_eq!(smart_counts(via, &mut bench), [1, 0, 0]);
    }
}

#[test]
fn smart_logs_errors_and_fails_when_the_spares_run_out() {
    let via = BUSES[1];
    let mut bench = via.bench("unc,lba=0..899");
    assert_eq!(via.run(&mut bench, &smart(0xDA, 0)).lba, 0xC2_4F00);
    for lba in 0..900 {
        via.run(&mut bench, &via.read(lba, 1));
        via.ok(&mut bench, &via.write(lba, &[0; 512]));
    }
    assert_eq!(via.run(&mut bench, &smart(0xDA, 0)).lba, 0x2C_F400);
    let log = via.ok(&mut bench, &smart(0xD5, 1).taking(512));
    assert_eq!((log[1], &log[452..454]), (5, &900u16.to_le_bytes()[..]));
    assert_eq!(log[2 + 4 * 90 + 61..][..4], [0x40, 1, 0x83, 0x03]);
    via.ok(&mut bench, &smart(0xD9, 0));
    assert_eq!(via.run(&mut bench, &smart(0xDA, 0)).error, 0x04);
}

#[test]
fn a_machine_that_cannot_be_built_is_refused_by_name() {
    let mut crowded = config(Bus::Ide, patterned_disk(), "");
    (0..4).for_each(|_| {
        crowded
            .drives
            .push(DriveConfig::new(patterned_disk(), Bus::Ide))
    });
    let mut accented = config(Bus::Ide, patterned_disk(), "");
    accented.drives[0].serial = Some("é".into());
    for (config, words) in [
        (crowded, "room for 4 disks, not 5"),
        (accented, "serial number"),
        (
            config(Bus::Ide, patterned_disk(), "link-drop"),
            "link-drop needs a SATA link",
        ),
        (
            config(Bus::Ide, patterned_disk(), "floating-ff floating-7f"),
            "contradict",
        ),
    ] {
        let error = config.check().unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
