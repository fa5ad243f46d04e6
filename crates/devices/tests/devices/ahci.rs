//! What only the AHCI controller does.

use crate::bench::*;
use crate::transport::Transport::{AhciDma, AhciPio, Ncq};
use crate::transport::*;

#[test]
fn the_controller_is_as_firmware_would_leave_it() {
    let mut bench = Bench::new(config(Ncq.bus(), patterned_disk(), ""));
    let config = [0, 8, 0x24, 0x3C].map(|offset| bench.config_read(AHCI_FUNCTION, offset));
    assert_eq!(config, [0x2922_8086, 0x0106_0102, ABAR as u32, 0x010B]);
    assert_eq!(bench.config_read(0x10, 0), u32::MAX);
    assert_eq!(
        [0, GHC, 0x0C, 0x10].map(|at| bench.get(at)),
        [0xC134_9F05, 1 << 31, 0x3F, 0x1_0301]
    );
    assert_eq!(
        [PX_SSTS, PX_SIG, PX_TFD].map(|at| bench.get(at)),
        [0x133, 0x101, 0x150]
    );
    assert_eq!(
        [PX_SSTS, PX_SIG, PX_TFD].map(|at| bench.get(at + 0x80)),
        [0, u32::MAX, 0x7F]
    );
}

#[test]
fn configuration_space_is_memory_too() {
    let mut bench = Bench::new(config(Ncq.bus(), patterned_disk(), ""));
    let at = |function: u32, offset: u64| 0xC000_0000 + (u64::from(function) << 12) + offset;
    for (address, expected) in [
        (at(AHCI_FUNCTION, 0), 0x2922_8086),
        (at(AHCI_FUNCTION, 0x100), u32::MAX),
        (at(AHCI_FUNCTION + 256, 0), u32::MAX),
    ] {
        let mut data = [0; 4];
        assert!(bench.storage.mmio_read(address, &mut data));
        assert_eq!(u32::from_le_bytes(data), expected);
    }
    assert!(bench.storage.mmio_write(at(IDE_FUNCTION, 4), &[5]));
    assert_eq!(bench.config_read(IDE_FUNCTION, 4) & 7, 5);
}

#[test]
fn a_drive_takes_the_port_that_it_names() {
    let drives = |ports: &[Option<usize>]| {
        let mut config = headcrash_devices::StorageConfig::default();
        for &port in ports {
            config.drives.push(headcrash_devices::DriveConfig::new(
                patterned_disk(),
                Ncq.bus(),
            ));
            config.drives.last_mut().unwrap().port = port;
        }
        config
    };
    let mut bench = Bench::new(drives(&[None, Some(4), Some(0)]));
    let present = [0, 1, 2, 4].map(|port| bench.get(PX_SSTS + port * 0x80) != 0);
    assert_eq!(present, [true, true, false, true]);
    assert_eq!(bench.finish().disks[0].place, "AHCI port 1");
    for (ports, complaint) in [
        ([Some(2), Some(2)], "both ask for AHCI port 2"),
        ([None, Some(6)], "0 to 5"),
    ] {
        assert!(
            drives(&ports)
                .check()
                .unwrap_err()
                .to_string()
                .contains(complaint)
        );
    }
}

#[test]
fn each_protocol_posts_its_own_fises() {
    for (via, interrupt, place, fis) in [
        (AhciPio, 2, 0x20, &[0x5F, 0x60, 0x58, 0][..]),
        (AhciDma, 1, 0x40, &[0x34, 0x40, 0x50, 0]),
        (Ncq, 8, 0x58, &[0xA1, 0x40, 0x50, 0, 1, 0, 0, 0]),
        (Ncq, 8, 0x00, &[0x41, 0x20, 0, 0, 0]),
    ] {
        let mut bench = via.bench("");
        via.start(&mut bench, &via.read(0, 2));
        assert_eq!(
            (bench.get(PX_IS), bench.get(IS), bench.byte_count()),
            (interrupt, 1, 1024)
        );
        assert_eq!(bench.peek(FIS_AREA + place, fis.len()), fis);
        bench.set(IS, 1);
        assert!(bench.wires().levels[11], "PxIS still has its bit");
        bench.set(PX_IS, interrupt);
        assert_eq!((bench.get(IS), bench.wires().levels[11]), (0, false));
    }
}

#[test]
fn prds_may_split_anywhere_and_lie_above_4_gib() {
    let mut bench = Ncq.bench("");
    let prds = [(HIGH_RAM + 2, 6), (0x9000, 700), (HIGH_RAM + 0x1000, 4000)];
    bench.prepare(31, &Ncq.read(8, 2), &prds);
    bench.poke(table(31) + 0x8F, &[0x80]);
    bench.issue(31, &Ncq.read(8, 2));
    let parts = [
        bench.peek(prds[0].0, 6),
        bench.peek(prds[1].0, 700),
        bench.peek(prds[2].0, 320),
    ];
    assert_eq!(parts.concat(), [pattern(8, 2), vec![0; 2]].concat());
    assert_eq!(bench.get(PX_IS), 0x28);
}

#[test]
fn thirty_two_commands_are_issued_at_once_and_interrupt_by_one_message() {
    let mut bench = Ncq.bench("");
    bench.config_write(AHCI_FUNCTION, 0x84, 0xFEE0_0000);
    bench.config_write(AHCI_FUNCTION, 0x8C, 0x41);
    bench.config_write(AHCI_FUNCTION, 0x80, 1 << 16);
    for slot in 0..32 {
        bench.prepare(
            slot,
            &Ncq.read(slot.into(), 1),
            &[(BUFFER + u64::from(slot) * 512, 512)],
        );
    }
    bench.set(PX_SACT, u32::MAX);
    bench.set(PX_CI, u32::MAX);
    assert_eq!(
        (bench.get(PX_SACT), bench.peek(BUFFER, 32 * 512)),
        (0, pattern(0, 32))
    );
    assert_eq!(bench.wires().messages, [(0xFEE0_0000, 0x41)]);
    assert_eq!(bench.get(IS), 1);
    assert!(!bench.wires().levels[11]);
}

#[test]
fn an_error_halts_the_port_until_it_is_restarted() {
    for (quirk, interrupts) in [("", TFES | 1), ("tfes-only", TFES)] {
        let mut bench = AhciDma.bench(quirk);
        bench.ahci_start(2, &Cmd::new(0xA1), BUFFER);
        bench.ahci_start(3, &AhciDma.read(0, 1), BUFFER);
        assert_eq!(
            [PX_IS, PX_CI, PX_TFD].map(|at| bench.get(at)),
            [interrupts, 0b1100, 0x451]
        );
        assert_eq!(bench.get(PX_CMD) >> 8 & 0x1F, 2);
        bench.restart_port();
        assert_eq!(AhciDma.ok(&mut bench, &AhciDma.read(0, 1)), pattern(0, 1));
    }
}

#[test]
fn a_junk_prd_on_a_command_without_data_is_ignored() {
    let mut bench = AhciPio.bench("");
    bench.prepare(0, &Cmd::at(0xEF, 0, 0x45).features(3), &[(u64::MAX, 1)]);
    bench.set(PX_CI, 1);
    assert_eq!((bench.get(PX_IS), bench.mistakes()), (1, vec![]));
}

#[test]
fn comreset_reads_back_and_obeys_a_speed_limit() {
    let mut bench = Ncq.bench("");
    bench.set(PX_CMD, 0x10);
    bench.set(PX_SCTL, 0x311);
    assert_eq!(
        [PX_SCTL, PX_SSTS, PX_TFD].map(|at| bench.get(at)),
        [0x311, 0, 0x7F]
    );
    bench.set(PX_SCTL, 0x310);
    assert_eq!(
        [PX_SSTS, PX_SIG, PX_SERR].map(|at| bench.get(at)),
        [0x113, 0x101, 0x0405_0000]
    );
    bench.set(PX_IS, u32::MAX);
    assert_eq!(
        bench.get(PX_IS),
        0x40_0040,
        "these two clear only with PxSERR"
    );
    bench.set(PX_SERR, u32::MAX);
    assert_eq!(bench.get(PX_IS), 0);
}

#[test]
fn a_controller_reset_keeps_only_the_addresses() {
    let mut bench = Ncq.bench("hang");
    Ncq.start(&mut bench, &Ncq.read(0, 1));
    bench.set(GHC, 1);
    let registers = [GHC, PX_IE, PX_SACT, PX_SERR, PX_SSTS, PX_CLB].map(|at| bench.get(at));
    assert_eq!(registers, [1 << 31, 0, 0, 0, 0x133, LIST as u32]);
    assert_eq!(bench.get(PX_CMD) & 0xC011, 0);
}

#[test]
fn two_control_fises_reset_a_hung_drive() {
    let mut bench = AhciDma.bench("hang,nth=1");
    AhciDma.start(&mut bench, &AhciDma.read(0, 1));
    bench.set(PX_CMD, 0x10);
    assert_eq!(bench.get(PX_TFD) & 0x80, 0x80);
    bench.set(PX_CMD, 0x18);
    bench.set(PX_CMD, 0x11);
    for (flags, control) in [(0x05, 4), (0x00, 0)] {
        bench.prepare(0, &Cmd::new(0), &[]);
        bench.poke(LIST + 1, &[flags]);
        bench.poke(table(0) + 1, &[0]);
        bench.poke(table(0) + 15, &[control]);
        bench.set(PX_CI, 1);
    }
    assert_eq!(
        (bench.get(PX_CI), bench.peek(FIS_AREA + 0x42, 3)),
        (0, vec![0x50, 1, 1])
    );
    AhciDma.ok(&mut bench, &AhciDma.read(0, 1));
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn a_slow_link_comes_up_and_then_its_drive() {
    let mut bench = Ncq.bench("slow-link");
    bench.set(GHC, 1);
    for (wait, link, status) in [
        (7, 1, 0x7F),
        (1, 0x133, 0x80),
        (191, 0x133, 0x80),
        (1, 0x133, 0x150),
    ] {
        bench.wait_ms(wait);
        assert_eq!((bench.get(PX_SSTS), bench.get(PX_TFD)), (link, status));
    }
}

#[test]
fn slow_engines_lag_behind_their_switches() {
    let mut bench = Ncq.bench("slow-engines");
    Ncq.start(&mut bench, &Ncq.read(0, 1));
    assert_eq!((bench.get(PX_CMD) & 0xC000, bench.get(PX_CI)), (0, 1));
    bench.wait_ms(10);
    assert_eq!(
        (bench.get(PX_CMD) & 0xC000, bench.get(PX_SACT)),
        (0xC000, 0)
    );
    bench.set(PX_CMD, 0);
    assert_eq!(bench.get(PX_CMD) & 0xC011, 0xC000);
    bench.wait_ms(10);
    assert_eq!(bench.get(PX_CMD) & 0xC011, 0);
}

#[test]
fn a_32_bit_controller_drops_the_upper_half_of_an_address() {
    let mut bench = Ncq.bench("dma32");
    assert_eq!(bench.get(0) >> 31, 0);
    bench.ahci_start(0, &Ncq.read(3, 1), HIGH_RAM + BUFFER);
    assert_eq!(
        (bench.peek(BUFFER, 512), bench.mistakes()),
        (pattern(3, 1), vec!["bad-dma-address"])
    );
}

#[test]
fn queued_commands_complete_out_of_order_under_the_quirk() {
    let mut bench = Ncq.bench("out-of-order");
    (0..8).for_each(|slot| bench.ahci_start(slot, &Ncq.read(0, 1), BUFFER));
    bench.wait_ms(4);
    let order: Vec<_> = bench.commands().iter().map(|record| record.tag).collect();
    assert!(order.len() == 8 && !order.is_sorted(), "{order:?}");
}
