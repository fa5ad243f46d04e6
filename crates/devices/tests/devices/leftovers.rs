//! What a guest finds when it takes the controllers over from firmware.

use headcrash_devices::Bus;

use crate::bench::*;
use crate::transport::Transport::*;
use crate::transport::*;

#[test]
fn nien_keeps_the_interrupt_back_until_the_guest_clears_it() {
    let mut bench = untouched(Bus::Ide, "nien-set");
    bench.storage.set_firmware_driving(true);
    bench.outb(0x3F6, 0);
    bench.storage.set_firmware_driving(false);
    bench.outb(0x1F7, 0xE7);
    assert!(!bench.wires().levels[14]);
    bench.outb(0x3F6, 0);
    assert!(bench.wires().levels[14]);
}

#[test]
fn firmware_can_leave_the_slave_selected_and_errors_showing() {
    let mut bench = untouched(Bus::Ide, "slave-selected failed-probe");
    assert_eq!((bench.inb(0x1F7), bench.inb(0x1F6)), (0, 0xB0));
    bench.outb(0x1F6, 0xA0);
    assert_eq!(
        [0x1F7, 0x1F1, 0xC002].map(|port| bench.inb(port)),
        [0x51, 4, 6]
    );
    assert_eq!(IdePio.ok(&mut bench, &IdePio.read(5, 1)), pattern(5, 1));
}

#[test]
fn the_drive_that_firmware_booted_from_stays_selected_and_ready() {
    let mut bench = untouched(Bus::Ide, "slave-selected failed-probe");
    bench.storage.set_firmware_driving(true);
    IdePio.ok(&mut bench, &IdePio.read(0, 1));
    bench.storage.set_firmware_driving(false);
    assert_eq!(bench.inb(0x1F7), 0x50);
}

#[test]
fn an_optical_drive_shows_no_drdy_before_its_first_command() {
    let mut bench = untouched_optical(Bus::Ide, "no-drdy");
    assert_eq!(
        [0x1F7, 0x1F4, 0x1F5].map(|port| bench.inb(port)),
        [0, 0x14, 0xEB]
    );
    IdePio.ok(&mut bench, &Cmd::new(0xA1).taking(512));

    let mut bench = untouched_optical(Bus::Ahci, "no-drdy");
    assert_eq!(
        (bench.get(PX_TFD) as u8, bench.get(PX_SIG)),
        (0, 0xEB14_0101)
    );
    bench.set_up();
    AhciPio.ok(&mut bench, &Cmd::new(0xA1).taking(512));
}

#[test]
fn a_missing_slave_reads_as_its_master_has_it() {
    let registers = |mut bench: Bench| {
        for (port, value) in [(0x1F6, 0xB0), (0x1F2, 0x55)] {
            bench.outb(port, value);
        }
        [0x1F2, 0x1F5, 0x1F6, 0x1F7].map(|port| bench.inb(port))
    };
    assert_eq!(registers(untouched(Bus::Ide, "")), [0x55, 0, 0xB0, 0]);
    assert_eq!(registers(untouched_optical(Bus::Ide, "")), [0; 4]);
    assert_eq!(
        registers(untouched(Bus::Ide, "phantom-slave")),
        [0x55, 0, 0xB0, 1]
    );
}

#[test]
fn a_free_controller_needs_no_handoff_and_answers_one_at_once() {
    let mut bench = AhciDma.bench("free-handoff");
    assert_eq!((bench.get(0x24), bench.get(0x28)), (1, 0));
    bench.set(0x28, 2);
    assert_eq!(bench.get(0x28) & 0x13, 2);
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn firmware_uses_dma_and_still_leaves_bus_mastering_off() {
    let mut bench = untouched(Bus::Ahci, "pci-disabled");
    let read = AhciDma.read(5, 1);
    bench.storage.set_firmware_driving(true);
    bench.config_write(AHCI_FUNCTION, 4, 0x406);
    bench.set_up();
    assert_eq!(AhciDma.ok(&mut bench, &read), pattern(5, 1));
    bench.storage.set_firmware_driving(false);
    assert_eq!(bench.config_read(AHCI_FUNCTION, 4) & 0xFFFF, 0x402);
    AhciDma.start(&mut bench, &read);
    assert_eq!(bench.get(PX_CI), 1);
    bench.config_write(AHCI_FUNCTION, 4, 6);
    assert_eq!(bench.get(PX_CI), 0);
    assert_eq!(bench.mistakes(), ["bus-master-off"]);
}

#[test]
fn a_link_in_partial_wakes_for_a_command_or_when_asked() {
    let wakes: [fn(&mut Bench); 2] = [
        |bench| drop(AhciDma.ok(bench, &AhciDma.read(0, 1))),
        |bench| bench.set(PX_CMD, 1 << 28 | 0x11),
    ];
    for wake in wakes {
        let mut bench = AhciDma.bench("partial-link");
        assert_eq!(bench.get(PX_SSTS), 0x233);
        wake(&mut bench);
        assert_eq!(bench.get(PX_SSTS), 0x133);
    }
}

#[test]
fn only_a_stopped_64_bit_port_is_left_with_high_addresses() {
    for (others, upper) in [("", 1), ("ports-running", 0), ("dma32", 0)] {
        let mut bench = untouched(Bus::Ahci, &format!("high-lists {others}"));
        assert_eq!([bench.get(PX_CLB + 4), bench.get(PX_FB + 4)], [upper; 2]);
    }
}
