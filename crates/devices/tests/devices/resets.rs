//! How long a drive or a controller takes after a reset and before a DRQ, and what it shows meanwhile.

use headcrash_devices::Bus;

use crate::bench::*;
use crate::transport::Transport::*;
use crate::transport::*;

fn pulse_srst(bench: &mut Bench) {
    bench.outb(0x3F6, 4);
    bench.outb(0x3F6, 0);
}

#[test]
fn early_status_reads_are_no_mistake_if_the_driver_waits_and_reads_again() {
    let mut bench = IdePio.bench("");
    pulse_srst(&mut bench);
    bench.ins(0x3F6, 1, 4);
    bench.outb(0x1F6, 0xA0);
    bench.wait_ms(2);
    assert_eq!((bench.inb(0x1F7), bench.inb(0x1F2)), (0x50, 1));
    IdePio.ok(&mut bench, &IdePio.read(0, 1));
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn only_the_guests_first_reset_takes_six_seconds() {
    for via in BUSES {
        let mut bench = via.bench("slow-ready");
        let mut is_busy_after = |is_firmware, ms| {
            bench.storage.set_firmware_driving(is_firmware);
            via.reset(&mut bench);
            bench.wait_ms(ms);
            let status = match via.bus() {
                Bus::Ide => bench.inb(0x1F7),
                Bus::Ahci => bench.get(PX_TFD) as u8,
            };
            status & 0x80 != 0
        };
        assert!(!is_busy_after(true, 0));
        assert!(is_busy_after(false, 5900));
        assert!(is_busy_after(false, 50), "a second reset is no shortcut");
        assert!(!is_busy_after(false, 50));
        assert!(!is_busy_after(false, 0));
    }
}

#[test]
fn the_slot_that_ends_a_soft_reset_clears_with_the_signature() {
    let mut bench = AhciDma.bench("slow-ready");
    for (flags, control) in [(0b101, 4), (0, 0)] {
        bench.prepare(0, &Cmd::new(0), &[]);
        bench.poke(LIST + 1, &[flags]);
        bench.poke(table(0) + 1, &[0]);
        bench.poke(table(0) + 15, &[control]);
        bench.set(PX_CI, 1);
    }
    assert_eq!((bench.get(PX_CI), bench.get(PX_TFD) as u8), (1, 0x80));
    bench.wait_ms(6000);
    assert_eq!((bench.get(PX_CI), bench.get(PX_TFD) as u8), (0, 0x50));
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn a_slow_controller_keeps_hr_set_and_starts_its_links_afterwards() {
    let mut bench = untouched(Bus::Ahci, "slow-hba-reset slow-link");
    bench.set(GHC, 1);
    bench.set(GHC, 2);
    bench.wait_ms(49);
    assert_eq!(bench.get(GHC) & 3, 1);
    bench.wait_ms(1);
    assert_eq!((bench.get(GHC) & 3, bench.get(PX_SSTS)), (0, 1));
    bench.wait_ms(8);
    assert_eq!(bench.get(PX_SSTS), 0x133);
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn a_slow_drive_asks_for_data_late_and_with_no_interrupt() {
    let mut bench = IdePio.bench("slow-drq");
    let mut slow_writes = 0;
    for lba in 0..40 {
        bench.ide_command(&IdePio.write(lba, &[0; 512]));
        bench.wait_ms(14);
        slow_writes += u32::from(bench.inb(0x3F6) == 0xD0);
        bench.wait_ms(1);
        assert!(!bench.wires().levels[14]);
        assert_eq!(bench.inb(0x1F7), 0x58);
        bench.storage.port_write(0x1F0, 2, &[0; 512]);
        assert_eq!(bench.inb(0x1F7), 0x50);
    }
    assert_eq!(slow_writes, 32);

    let mut bench = untouched_optical(Bus::Ide, "slow-drq");
    bench.outb(0x1F7, 0xA1);
    bench.inb(0x1F7);
    assert_eq!(bench.ins(0x1F0, 2, 512)[0] & 0x60, 0, "it says 3 ms");
    bench.outb(0x1F7, 0xA0);
    assert_eq!(bench.inb(0x1F7), 0xD0);
    bench.wait_ms(3);
    assert_eq!(bench.inb(0x1F7), 0x58);
}

#[test]
fn a_noisy_drive_shows_drq_and_err_before_it_has_data() {
    let mut bench = IdePio.bench("busy-noise");
    bench.ide_command(&IdePio.read(5, 1));
    assert!(!bench.wires().levels[14]);
    assert_eq!(bench.inb(0x1F7), 0xD9);
    bench.wait_ms(2);
    assert!(bench.wires().levels[14]);
    assert_eq!(bench.inb(0x1F7), 0x58);
    assert_eq!(bench.ins(0x1F0, 2, 512), pattern(5, 1));
}

#[test]
fn volatile_settings_end_with_a_reset_and_sata_says_so() {
    for (via, quirk, survives) in [
        (IdePio, "", true),
        (IdePio, "volatile-settings", false),
        (AhciPio, "volatile-settings", false),
    ] {
        let mut bench = via.bench(quirk);
        via.ok(&mut bench, &Cmd::new(0xEF).features(0x82));
        via.ok(&mut bench, &Cmd::at(0xC6, 0, 8));
        via.reset(&mut bench);
        let words = identify(via, &mut bench);
        assert_eq!(
            [words[85] & 0x20 == 0, words[59] & 0xFF == 8],
            [survives; 2]
        );
        assert_eq!(words[78..80], [0, 0]);
    }
}

/// Sends a packet that has no reply or a short one, and returns its sense key and code.
fn sense_of(bus: Bus, bench: &mut Bench, packet: &[u8]) -> [u8; 2] {
    let mut send = |packet: &[u8]| {
        if bus == Bus::Ide {
            bench.ide_packet(packet, false, 2048);
            let has_data = bench.inb(0x1F7) & 8 != 0;
            return bench.ins(0x1F0, 2, if has_data { packet[4].into() } else { 0 });
        }
        bench.ahci_packet(packet, true, &[(BUFFER, 2048)]);
        bench.restart_port();
        bench.peek(BUFFER, 18)
    };
    let reply = send(packet);
    let sense = if packet[0] == 0x03 || packet[0] == 0x12 {
        reply
    } else {
        send(&[0x03, 0, 0, 0, 18])
    };
    [sense[2], sense[12]]
}

#[test]
fn an_optical_drive_reports_each_reset_once_and_then_becomes_ready() {
    const TEST_UNIT_READY: &[u8] = &[0; 6];
    for via in BUSES {
        let (bus, mut bench) = (via.bus(), untouched_optical(via.bus(), "unit-attention"));
        bench.set_up();
        for first in [TEST_UNIT_READY, &[0x03, 0, 0, 0, 18]] {
            sense_of(bus, &mut bench, &[0x12, 0, 0, 0, 36]);
            assert_eq!(sense_of(bus, &mut bench, first), [6, 0x29], "{via:?}");
            assert_eq!(sense_of(bus, &mut bench, TEST_UNIT_READY), [2, 0x04]);
            bench.wait_ms(200);
            assert_eq!(sense_of(bus, &mut bench, TEST_UNIT_READY), [0, 0]);
            via.reset(&mut bench);
        }
        for is_firmware in [true, false] {
            bench.storage.set_firmware_driving(is_firmware);
            assert_eq!(sense_of(bus, &mut bench, TEST_UNIT_READY), [0, 0]);
        }
    }
}

#[test]
fn defective_parts_hide_bsy_after_a_reset() {
    let mut bench = IdePio.bench("zero-status");
    pulse_srst(&mut bench);
    assert_eq!(bench.inb(0x1F7), 0);
    bench.wait_ms(2);
    assert_eq!(bench.inb(0x1F7), 0x50);

    let mut bench = AhciDma.bench("tfd-7f");
    AhciDma.reset(&mut bench);
    assert_eq!((bench.get(PX_SSTS), bench.get(PX_TFD)), (0x133, 0x7F));
    bench.wait_ms(50);
    assert_eq!(bench.get(PX_TFD) as u8, 0x50);
}
