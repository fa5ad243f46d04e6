//! What only the IDE controller does.

use headcrash_devices::{Bus, DriveConfig};
use headcrash_disk::Disk;

use crate::bench::*;
use crate::transport::Transport::{IdeDma, IdePio};
use crate::transport::*;

#[test]
fn four_drives_answer_in_their_places_on_their_lines() {
    let mut config = config(Bus::Ide, Disk::in_memory(1 << 20), "");
    (2..=4).for_each(|size| {
        config
            .drives
            .push(DriveConfig::new(Disk::in_memory(size << 20), Bus::Ide))
    });
    let mut bench = Bench::new(config);
    for (size, (base, device, line)) in (1..).zip([
        (0x1F0, 0xA0, 14),
        (0x1F0, 0xB0, 14),
        (0x170, 0xA0, 15),
        (0x170, 0xB0, 15),
    ]) {
        bench.outb(base + 6, device);
        bench.outb(base + 7, 0xEC);
        assert_eq!(
            (bench.inb(base + 0x206), bench.wires().levels[line]),
            (0x58, true)
        );
        assert_eq!(
            (bench.inb(base + 7), bench.wires().levels[line]),
            (0x58, false)
        );
        assert_eq!(bench.ins(base, 4, 512)[120..122], [0, size * 8]);
    }
}

#[test]
fn the_master_answers_for_a_missing_slave_with_a_status_of_zero() {
    let mut bench = IdePio.bench("");
    bench.ide_command(&Cmd::at(0xEC, 0xAA, 0x55).device(0xB0));
    assert_eq!(
        [0x1F7, 0x3F6, 0x1F2, 0x1F3].map(|port| bench.inb(port)),
        [0, 0, 0x55, 0xAA]
    );
    assert_eq!((bench.commands().len(), bench.wires().interrupts), (0, 0));
}

#[test]
fn an_empty_channel_floats_as_the_quirk_says() {
    for (quirk, value) in [("", 0), ("floating-ff", 0xFF), ("floating-7f", 0x7F)] {
        let mut bench = IdePio.bench(quirk);
        bench.outb(0x172, 0x55);
        assert_eq!(
            [0x177, 0x376, 0x172].map(|port| bench.inb(port)),
            [value; 3]
        );
    }
}

#[test]
fn a_soft_reset_is_busy_and_then_shows_the_signature() {
    let mut bench = IdePio.bench("");
    bench.ide_command(&IdePio.read(77, 2));
    bench.outb(0x3F6, 4);
    assert_eq!(
        (bench.inb(0x1F7) & 0x88, bench.wires().levels[14]),
        (0x80, false)
    );
    bench.outb(0x3F6, 0);
    assert_eq!(
        [1, 2, 3, 4, 5, 6, 7].map(|at| bench.inb(0x1F0 + at)),
        [1, 1, 1, 0, 0, 0, 0x50]
    );
}

#[test]
fn nien_holds_the_interrupt_back_and_a_write_clears_hob() {
    let mut bench = IdePio.bench("");
    bench.outb(0x3F6, 2);
    bench.ide_command(&Cmd::at(0xE7, 0x0605_0403_0201, 0));
    assert!(!bench.wires().levels[14]);
    bench.outb(0x3F6, 0x80);
    assert_eq!((bench.inb(0x1F3), bench.wires().levels[14]), (4, true));
    bench.outb(0x1F2, 0);
    assert_eq!(bench.ins(0x1F3, 2, 2), [1, 2]);
}

#[test]
fn the_data_register_takes_every_width_and_interrupts_for_each_sector() {
    let mut bench = IdePio.bench("");
    bench.ide_command(&IdePio.read(0, 3));
    let low_bytes: Vec<u8> = pattern(0, 1).into_iter().step_by(2).collect();
    assert_eq!(bench.ins(0x1F0, 1, 256), low_bytes);
    assert_eq!(bench.ins(0x1F0, 4, 1024), pattern(1, 2));
    assert_eq!((bench.inb(0x1F7), bench.wires().interrupts), (0x50, 3));
    IdePio.ok(&mut bench, &IdePio.write(0, &[1; 1024]));
    assert_eq!(bench.wires().interrupts, 5);
}

#[test]
fn the_bus_master_shows_how_its_table_compared_with_the_transfer() {
    for (last, status) in [(1022, 0b100), (2000, 0b101), (1000, 0b000)] {
        let mut bench = IdeDma.bench("");
        bench.ide_command(&IdeDma.read(4, 2));
        assert_eq!(bench.inb(0x3F6), 0x58);
        bench.ide_dma(true, &[(0x9000, 2), (BUFFER, last)]);
        assert_eq!(
            (bench.inb(0xC002), bench.wires().levels[14]),
            (status, status != 0)
        );
        if status != 0 {
            assert_eq!(
                [bench.peek(0x9000, 2), bench.peek(BUFFER, 1022)].concat(),
                pattern(4, 2)
            );
            assert_eq!(bench.peek(BUFFER + 1022, 2), [0, 0]);
        }
    }
}

#[test]
fn the_bus_master_may_start_before_the_command_and_move_to_other_ports() {
    let mut bench = IdeDma.bench("");
    bench.ide_dma(true, &[(BUFFER, 0x1_0000)]);
    bench.ide_command(&Cmd::at(0xC8, 0, 128));
    assert_eq!(bench.peek(BUFFER, 0x1_0000), pattern(0, 128));
    bench.config_write(IDE_FUNCTION, 0x20, u32::MAX);
    assert_eq!(bench.config_read(IDE_FUNCTION, 0x20), 0xFFFF_FFF1);
    bench.config_write(IDE_FUNCTION, 0x20, 0xD040);
    assert_eq!(bench.inb(0xD042), 4);
    assert!(!bench.storage.port_read(0xC002, 1, &mut [0]));
}

#[test]
fn stale_status_lasts_one_read_and_holds_the_interrupt() {
    let mut bench = IdePio.bench("stale-status");
    bench.ide_command(&IdePio.read(0, 1));
    assert!(!bench.wires().levels[14]);
    assert_eq!([bench.inb(0x3F6), bench.inb(0x1F7)], [0x50, 0x58]);
    bench.ins(0x1F0, 2, 512);
    bench.ide_command(&IdePio.read(0, 1));
    bench.wait_ms(1);
    assert!(bench.wires().levels[14]);
    assert_eq!(bench.inb(0x1F7), 0x58);
    assert_eq!(bench.mistakes(), [""; 0]);
}
