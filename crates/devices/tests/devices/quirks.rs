//! Each quirk's registers, as a driver finds them.

use std::time::Duration;

use headcrash_devices::{Bus, ConfigError, Quirk};

use crate::bench::*;
use crate::transport::Transport::*;
use crate::transport::*;

const CAP: u64 = 0x00;
const PI: u64 = 0x0C;
const CAP2: u64 = 0x24;
const BOHC: u64 = 0x28;
const AE: u32 = 1 << 31;
const RUNNING: u32 = 0xC011;

#[test]
fn sparse_ports_put_the_disk_above_the_count_of_ports() {
    let mut bench = untouched(Bus::Ahci, "sparse-ports");
    let (implemented, highest) = (bench.get(PI), bench.get(CAP) & 0x1F);
    assert_eq!(implemented.count_ones(), highest + 1);
    let linked = Vec::from_iter((0..29).filter(|port| bench.get(PX_SSTS + port * 0x80) != 0));
    assert_eq!(linked, [8]);
    assert!(highest < 8 && implemented & 0b1_0000_0011 == 0b1_0000_0001);
    assert_eq!(bench.finish().disks[0].place, "AHCI port 8");
}

#[test]
fn a_disabled_controller_has_no_ports_until_ae_is_set_and_after_a_reset() {
    let mut bench = untouched(Bus::Ahci, "ahci-disabled");
    assert_eq!(
        (bench.get(CAP) & 1 << 18, bench.get(GHC), bench.get(PX_SSTS)),
        (0, 0, 0)
    );
    bench.set(GHC, AE);
    assert_eq!(bench.get(PX_SSTS), 0x133);
    bench.set(GHC, AE | 1);
    assert_eq!((bench.get(GHC), bench.get(PX_SSTS)), (0, 0));
}

#[test]
fn firmware_lets_go_some_time_after_it_is_asked() {
    let mut bench = untouched(Bus::Ahci, "bios-handoff");
    assert_eq!((bench.get(CAP2), bench.get(BOHC) & 0x13), (1, 0x01));
    bench.set(BOHC, 2);
    bench.wait_ms(25);
    assert_eq!(bench.get(BOHC) & 0x13, 0x13, "busy");
    bench.wait_ms(25);
    assert_eq!(bench.get(BOHC) & 0x13, 0x02);
    bench.set_up();
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn a_reset_takes_the_controller_from_firmware_too() {
    let mut bench = untouched(Bus::Ahci, "bios-handoff");
    bench.set(GHC, AE | 1);
    bench.set_up();
    assert_eq!(bench.get(BOHC) & 1, 1);
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn a_staggered_link_is_down_until_sud_and_again_after_a_reset() {
    let mut bench = untouched(Bus::Ahci, "staggered-spin-up");
    assert_ne!(bench.get(CAP) & 1 << 27, 0);
    for _ in 0..2 {
        assert_eq!((bench.get(PX_CMD) & 2, bench.get(PX_SSTS)), (0, 0));
        bench.set(PX_CMD, 2);
        assert_eq!((bench.get(PX_SSTS), bench.get(PX_SIG)), (0x133, 0x101));
        assert_ne!(bench.get(PX_SERR) & 1 << 26, 0);
        bench.set(GHC, AE | 1);
    }
}

#[test]
fn firmware_can_leave_ports_running_and_interrupts_pending() {
    let mut bench = untouched(Bus::Ahci, "ports-running");
    assert_eq!(bench.get(PX_CMD) & RUNNING, RUNNING);
    assert!((0xF_1000..0x10_0000).contains(&bench.get(PX_CLB)));
    assert_eq!(bench.get(PX_CMD + 0x80) & RUNNING, 0, "an empty port");

    let mut bench = untouched(Bus::Ahci, "pending-irq");
    assert_eq!(bench.get(PX_IS) & (TFES | 1), TFES | 1);
    bench.set(PX_SERR, u32::MAX);
    bench.set(PX_IS, u32::MAX);
    assert_eq!((bench.get(PX_IS), bench.get(PX_SERR)), (0, 0));
}

#[test]
fn what_firmware_leaves_comes_only_when_the_guest_takes_over() {
    let mut bench = untouched(Bus::Ahci, "ahci-disabled staggered-spin-up bios-handoff");
    bench.storage.set_firmware_driving(true);
    bench.set_up();
    bench.set(PX_CMD, 0x13);
    assert_eq!(AhciDma.ok(&mut bench, &AhciDma.read(5, 1)), pattern(5, 1));
    bench.storage.set_firmware_driving(false);
    assert_eq!((bench.get(GHC) & AE, bench.get(BOHC) & 1), (0, 1));
    bench.set(GHC, AE);
    assert_eq!((bench.get(PX_CMD) & RUNNING, bench.get(PX_SSTS)), (0, 0));
}

#[test]
fn a_latched_is_sends_no_message_until_it_is_cleared() {
    let mut bench = AhciDma.bench("latched-is");
    bench.config_write(AHCI_FUNCTION, 0x84, 0xFEE0_0000);
    bench.config_write(AHCI_FUNCTION, 0x80, 1 << 16);
    for _ in 0..2 {
        AhciDma.start(&mut bench, &AhciDma.read(0, 1));
        bench.set(PX_IS, u32::MAX);
        assert_eq!(bench.get(IS), 1);
        assert_eq!(bench.wires().messages.len(), 1);
    }
    bench.set(IS, 1);
    assert_eq!(bench.get(IS), 0);
    AhciDma.start(&mut bench, &AhciDma.read(0, 1));
    assert_eq!(bench.wires().messages.len(), 2);
}

#[test]
fn fr_sticks_after_a_port_reset_until_the_controller_is_reset() {
    let mut bench = AhciDma.bench("stuck-fr");
    AhciDma.reset(&mut bench);
    bench.set(PX_CMD, 0);
    assert_eq!(bench.get(PX_CMD) & RUNNING, 0x4000);
    bench.set(GHC, AE | 1);
    assert_eq!(bench.get(PX_CMD) & RUNNING, 0);
}

#[test]
fn the_interrupt_is_where_configuration_space_says() {
    let mut bench = AhciDma.bench("other-irq no-msi");
    assert_eq!(bench.config_read(AHCI_FUNCTION, 0x3C), 0x010A);
    assert_eq!(bench.config_read(AHCI_FUNCTION, 4) & 1 << 20, 0);
    AhciDma.start(&mut bench, &AhciDma.read(0, 1));
    assert_eq!(bench.wires().levels[10..12], [true, false]);
}

#[test]
fn a_neighbour_raises_the_line_while_a_command_is_under_way() {
    let mut bench = AhciDma.bench("shared-irq");
    AhciDma.start(&mut bench, &AhciDma.read(0, 1));
    assert!(bench.wires().levels[11]);
    assert_ne!(bench.config_read(4 << 3, 4) & 1 << 19, 0, "its own status");
    assert_eq!((bench.get(IS), bench.get(PX_CI)), (0, 1));
    assert!(!bench.wires().levels[11]);
    bench.wait_ms(1);
    assert_eq!((bench.get(IS), bench.get(PX_CI)), (1, 0));
}

#[test]
fn a_controller_behind_a_bridge_is_reached_only_through_its_windows() {
    let (bridge, ahci) = (0x1E << 3, 1 << 8 | 0x1F << 3 | 2);
    let mut bench = untouched(Bus::Ahci, "behind-bridge chipset-address");
    assert_eq!(bench.config_read(AHCI_FUNCTION, 0), u32::MAX);
    assert_eq!(bench.config_read(ahci, 8) >> 8, 0x01_06_01);
    assert_ne!(
        bench.config_read(ahci - 2, 0x0C) & 1 << 23,
        0,
        "multifunction"
    );
    assert_eq!(bench.config_read(ahci, 0x10), 0xFEBF_0000);
    assert_eq!(bench.get(PI), 0x3F);
    bench.config_write(bridge, 0x20, 0xFEA0_FEA0);
    assert!(!bench.storage.mmio_read(ABAR, &mut [0; 4]));
    bench.config_write(bridge, 0x18, 0x05_05_00);
    assert_eq!(bench.config_read(ahci, 0), u32::MAX);
    assert_eq!(bench.config_read(ahci + (4 << 8), 0), 0x2922_8086);
}

#[test]
fn native_ide_follows_its_bars_and_holds_its_line() {
    let mut bench = untouched(Bus::Ide, "native-ide");
    assert_eq!(bench.config_read(IDE_FUNCTION, 8) >> 8, 0x01_01_85);
    assert!(!bench.storage.port_read(0x1F7, 1, &mut [0]));
    bench.config_write(IDE_FUNCTION, 0x10, 0xD000);
    bench.config_write(IDE_FUNCTION, 0x14, 0xD008);
    bench.outb(0xD007, 0xE7);
    assert_eq!(bench.inb(0xD00A), 0x50);
    assert!(bench.wires().levels[10]);
    bench.config_write(IDE_FUNCTION, 4, 1 << 10 | 1);
    assert!(!bench.wires().levels[10], "INTx is off");
    bench.config_write(IDE_FUNCTION, 4, 1);
    assert!(bench.wires().levels[10]);
    bench.inb(0xD007);
    assert_eq!(bench.wires().levels, [false; 16]);
}

#[test]
fn a_slow_drive_is_busy_between_blocks_and_after_a_reset() {
    let mut bench = IdePio.bench("slow-sectors");
    bench.ide_command(&IdePio.read(5, 3));
    let mut data = Vec::new();
    for waits in [0, 1, 2] {
        match waits {
            0 => {}
            1 => assert!((0..20).take_while(|_| bench.inb(0x3F6) & 0x80 != 0).count() > 5),
            _ => bench.wait_ms(2),
        }
        assert!(bench.wires().levels[14]);
        assert_eq!(bench.inb(0x1F7), 0x58);
        data.extend(bench.ins(0x1F0, 2, 512));
    }
    assert_eq!(data, pattern(5, 3));
    bench.outb(0x3F6, 4);
    bench.outb(0x3F6, 0);
    bench.wait_ms(10);
    assert_eq!(bench.inb(0x1F7), 0xD0);
    bench.wait_ms(10);
    assert_eq!(bench.inb(0x1F7), 0x50);
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn any_other_access_or_400_ns_ends_a_stale_status() {
    let waits: [fn(&mut Bench); 8] = [
        |bench| _ = bench.storage.port_write(0x80, 1, &[0]),
        |bench| _ = bench.inb(0x1F2),
        |bench| _ = bench.inb(0x376),
        |bench| bench.outb(0xC000, 0),
        |bench| _ = bench.config_read(IDE_FUNCTION, 0),
        |bench| _ = bench.get(GHC),
        |bench| bench.wait(Duration::from_nanos(400)),
        |bench| bench.storage.note_pause(),
    ];
    for wait in waits {
        let mut bench = IdePio.bench("stale-status");
        bench.ide_command(&IdePio.read(0, 1));
        assert_eq!(bench.storage.stale_status_ports(), Some([0x1F7, 0x3F6]));
        wait(&mut bench);
        assert_eq!(bench.inb(0x1F7), 0x58);
        bench.ins(0x1F0, 2, 512);
        assert_eq!(bench.mistakes(), [""; 0]);
    }
    let mut bench = IdePio.bench("stale-status");
    bench.ide_command(&IdePio.read(0, 1));
    bench.wait(Duration::from_nanos(399));
    assert_eq!(bench.inb(0x1F7), 0x50);
}

#[test]
fn diag_x_rises_with_cominit_and_pxserr_stays_clear_when_the_link_is_up() {
    let mut bench = untouched(Bus::Ahci, "slow-link staggered-spin-up");
    let link = |bench: &mut Bench| (bench.get(PX_SSTS), bench.get(PX_SERR));
    bench.set(PX_CMD, 2);
    assert_eq!(link(&mut bench), (1, 1 << 26 | 1 << 18 | 1 << 16));
    bench.set(PX_SERR, u32::MAX);
    bench.wait_ms(200);
    assert_eq!(link(&mut bench), (0x133, 0));
}

/// Words 60 and 61 of IDENTIFY count the sectors that 28-bit commands reach: at most 0FFFFFFFh.
#[test]
fn a_28_bit_read_of_a_grown_disk_ends_before_sector_0fffffff() {
    for (via, quirk) in BUSES
        .into_iter()
        .flat_map(|via| [(via, "large-disk"), (via, "huge-disk")])
    {
        let mut bench = via.bench(quirk);
        assert_eq!(identify(via, &mut bench)[60..62], [0xFFFF, 0x0FFF]);
        let read = |low_bits| Cmd::at(0x20, low_bits, 1).device(0x4F).taking(512);
        via.ok(&mut bench, &read(0xFF_FFFE));
        let reply = via.run(&mut bench, &read(0xFF_FFFF));
        assert_eq!((reply.status, reply.error), (0x51, 0x10));
    }
}

#[test]
fn older_drives_claim_only_what_they_do() {
    let words = |quirks| identify(AhciPio, &mut AhciPio.bench(quirks));
    let old = words("no-lba48");
    assert_eq!([old[83], old[86]].map(|word| word & 0x3400), [0x1000; 2]);
    assert_eq!(
        (old[76] & 0x100, old[100], old[169], old[60]),
        (0, 0, 0, 4096)
    );
    assert_eq!(
        (words("no-ncq")[76] & 0x100, words("no-ncq")[100]),
        (0, 4096)
    );
    assert_eq!(words("shallow-queue")[75..77], [3, 0x010E]);
}

#[test]
fn a_grown_disk_keeps_its_image_and_holds_writes_past_it() {
    for (quirk, limit) in [("large-disk", 1u64 << 28), ("huge-disk", 1 << 32)] {
        let file = patterned_file();
        let mut bench = AhciDma.bench_on(open(&file, false), quirk);
        let words = identify(AhciPio, &mut bench);
        let sectors =
            (words[100..104].iter().rev()).fold(0, |sum, &word| sum << 16 | u64::from(word));
        assert_eq!(sectors, limit + 8);
        for lba in [SECTORS - 1, limit - 1] {
            AhciDma.ok(&mut bench, &AhciDma.write(lba, &pattern(9, 2)));
            AhciDma.ok(&mut bench, &Cmd::new(0xEA));
            assert_eq!(AhciDma.ok(&mut bench, &AhciDma.read(lba, 2)), pattern(9, 2));
        }
        bench.finish();
        let expected = [pattern(0, SECTORS - 1), pattern(9, 1)].concat();
        assert!(std::fs::read(&file).unwrap() == expected);
    }
}

#[test]
fn an_empty_cdrom_joins_each_bus_and_says_that_it_has_no_disc() {
    let mut bench = AhciDma.bench("empty-cdrom");
    assert_eq!(bench.get(PX_SIG + 0x80), 0xEB14_0101);
    bench.ide_packet(&[0x00], false, 2048);
    assert_eq!((bench.inb(0x1F7) & 1, bench.inb(0x1F1) >> 4), (1, 2));
    bench.ide_packet(&[0x03, 0, 0, 0, 18], false, 2048);
    bench.inb(0x1F7);
    assert_eq!(bench.ins(0x1F0, 2, 18)[12..14], [0x3A, 0x01]);
}

#[test]
fn a_drive_without_lba48_cannot_be_large() {
    let refusal = config(Bus::Ide, patterned_disk(), "huge-disk no-lba48").check();
    assert!(matches!(
        refusal,
        Err(ConfigError::RivalQuirks(Quirk::NoLba48, Quirk::HugeDisk))
    ));
}
