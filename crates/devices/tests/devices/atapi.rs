//! The CD-ROM drive, on each bus, by PIO and by DMA.

use headcrash_devices::Bus;

use crate::bench::*;
use crate::transport::Transport::{AhciDma, AhciPio, IdeDma, IdePio};
use crate::transport::*;

const WAYS: [Transport; 4] = [IdePio, IdeDma, AhciPio, AhciDma];
const REQUEST_SENSE: [u8; 5] = [0x03, 0, 0, 0, 18];

pub(crate) fn drive(bus: Bus, words: &str) -> Bench {
    let mut config = config(bus, patterned_disk(), words);
    config.drives[0].is_optical = true;
    let mut bench = Bench::new(config);
    bench.set_up();
    bench
}

fn read_10(lba: u16, count: u8) -> [u8; 9] {
    [0x28, 0, 0, 0, (lba >> 8) as u8, lba as u8, 0, 0, count]
}

/// Takes each block that the IDE drive offers, and returns their lengths too.
fn take_blocks(bench: &mut Bench) -> (Vec<u8>, Vec<usize>) {
    let (mut data, mut lengths) = (Vec::new(), Vec::new());
    while bench.inb(0x1F7) & 8 != 0 {
        assert_eq!(bench.inb(0x1F2), 2, "the interrupt reason");
        let len = usize::from(u16::from_le_bytes([bench.inb(0x1F4), bench.inb(0x1F5)]));
        data.extend(&bench.ins(0x1F0, 2, len.next_multiple_of(2))[..len]);
        lengths.push(len);
    }
    assert_eq!(bench.inb(0x1F2), 3, "the interrupt reason");
    (data, lengths)
}

/// The reply, of at most `room` bytes, or else the Error register.
fn ask(via: Transport, bench: &mut Bench, packet: &[u8], room: usize) -> Result<Vec<u8>, u8> {
    let prds = [(BUFFER, room.max(2) as u32)];
    let (data, status, error) = if via.bus() == Bus::Ide {
        bench.outb(0xC000, 0);
        bench.ide_packet(packet, via == IdeDma, 2048);
        let data = if via == IdeDma {
            bench.ide_dma(true, &prds);
            bench.peek(BUFFER, room)
        } else {
            take_blocks(bench).0
        };
        (data, bench.inb(0x1F7), bench.inb(0x1F1))
    } else {
        bench.set(PX_IS, !0);
        bench.ahci_packet(packet, via == AhciDma, &prds);
        assert_eq!(
            bench.get(PX_IS) & 1,
            1,
            "a Register FIS ends every packet command"
        );
        let [status, error, ..] = bench.get(PX_TFD).to_le_bytes();
        bench.restart_port();
        (bench.peek(BUFFER, bench.byte_count()), status, error)
    };
    if status & 1 == 0 {
        Ok(data)
    } else {
        Err(error)
    }
}

/// The key, the two codes, and the sector if one is named.
fn sense(via: Transport, bench: &mut Bench) -> ([u8; 3], Option<u32>) {
    let data = ask(via, bench, &REQUEST_SENSE, 18).unwrap();
    let sector = u32::from_be_bytes(data[3..7].try_into().unwrap());
    (
        [data[2], data[12], data[13]],
        (data[0] == 0xF0).then_some(sector),
    )
}

#[test]
fn it_describes_its_disc_and_reads_it() {
    for via in WAYS {
        let mut bench = drive(via.bus(), "");
        let mut ask = |packet: &[u8], room| ask(via, &mut bench, packet, room).unwrap();
        assert_eq!(ask(&[0x25], 8), [0, 0, 3, 0xFF, 0, 0, 8, 0]);
        assert_eq!(ask(&[0x12, 0, 0, 0, 36], 36)[..2], [5, 0x80]);
        let contents = ask(&[0x43, 0, 0, 0, 0, 0, 0, 0, 20], 20);
        assert_eq!(contents[12..], [0, 0x14, 0xAA, 0, 0, 0, 4, 0]);
        assert!(ask(&read_10(3, 5), 5 * 2048) == pattern(12, 20));
        assert!(ask(&[0xA8, 0, 0, 0, 0, 1, 0, 0, 0, 2], 4096) == pattern(4, 8));
        assert_eq!(bench.mistakes(), [""; 0], "{via:?}");
    }
}

#[test]
fn each_fault_has_its_sense_data() {
    for via in WAYS {
        for (rule, error, expected) in [
            ("unc,lba=5", 0x30, ([3, 0x11, 0], Some(5))),
            ("idnf,lba=4", 0x30, ([3, 0x14, 1], Some(4))),
            ("icrc", 0x40, ([4, 0x08, 3], None)),
            ("device-fault", 0x40, ([4, 0x44, 0], None)),
            ("abrt", 0xB4, ([0xB, 0, 0], None)),
        ] {
            let mut bench = drive(via.bus(), rule);
            assert_eq!(
                ask(via, &mut bench, &read_10(3, 4), 8192),
                Err(error),
                "{via:?} {rule}"
            );
            assert_eq!(sense(via, &mut bench), expected);
            assert_eq!(sense(via, &mut bench), ([0; 3], None), "it is told once");
        }
    }
}

#[test]
fn only_a_crc_error_shows_on_the_link() {
    for rule in ["icrc", "abrt"] {
        let mut bench = drive(Bus::Ahci, rule);
        bench.ahci_packet(&read_10(0, 1), true, &[(BUFFER, 2048)]);
        assert_eq!(bench.get(PX_SERR) != 0, rule == "icrc");
    }
}

#[test]
fn what_it_cannot_do_is_refused_with_the_reason() {
    let (lock, unlock) = ([0x1E, 0, 0, 0, 1], [0x1E, 0, 0, 0, 0]);
    let (eject, load) = ([0x1B, 0, 0, 0, 2], [0x1B, 0, 0, 0, 3]);
    for via in WAYS {
        let mut bench = drive(via.bus(), "");
        for (packet, codes) in [
            (&read_10(1023, 2)[..], [5, 0x21, 0]),
            (&[0x2A], [5, 0x20, 0]),
            (&[0x5A, 0, 0x07], [5, 0x24, 0]),
            (&lock, [0; 3]),
            (&eject, [5, 0x53, 2]),
            (&unlock, [0; 3]),
            (&eject, [0; 3]),
            (&[0], [2, 0x3A, 2]),
            (&load, [0; 3]),
            (&[0], [0; 3]),
        ] {
            assert_eq!(ask(via, &mut bench, packet, 0).is_ok(), codes == [0; 3]);
            assert_eq!(sense(via, &mut bench).0, codes, "{via:?} {packet:x?}");
        }
    }
}

#[test]
fn pio_blocks_follow_the_drivers_limit_and_each_interrupts() {
    for (packet, limit, lengths) in [
        (&read_10(0, 3)[..], 0xFFFF, vec![6144]),
        (&read_10(0, 3), 5000, vec![4096, 2048]),
        (&read_10(0, 1), 1001, vec![1000, 1000, 48]),
        (&[0x12, 0, 0, 0, 5], 0, vec![5]),
    ] {
        let mut bench = drive(Bus::Ide, "");
        bench.ide_packet(packet, false, limit);
        assert_eq!(take_blocks(&mut bench).1, lengths);
        assert_eq!(bench.wires().interrupts as usize, lengths.len() + 1);
        assert_eq!(bench.mistakes(), [""; 0]);
    }
}

#[test]
fn its_signature_tells_it_from_a_disk() {
    let mut bench = drive(Bus::Ide, "hang");
    let registers = |bench: &mut Bench| [0x1F7, 0x1F4, 0x1F5].map(|port| bench.inb(port));
    bench.ide_command(&Cmd::new(0xEC));
    assert_eq!(registers(&mut bench), [0x51, 0x14, 0xEB]);
    assert_eq!(
        IdePio.ok(&mut bench, &Cmd::new(0xA1).taking(512))[..2],
        [0xC0, 0x85]
    );
    bench.ide_packet(&read_10(0, 1), false, 2048);
    assert_eq!(bench.inb(0x1F7) & 0x80, 0x80);
    bench.outb(0x1F7, 0x08);
    assert_eq!(
        registers(&mut bench),
        [0, 0x14, 0xEB],
        "DEVICE RESET ends a hang"
    );

    let mut bench = drive(Bus::Ahci, "");
    assert_eq!(bench.get(PX_SIG), 0xEB14_0101);
}

#[test]
fn bad_data_strikes_a_read_of_the_disc() {
    for via in WAYS {
        let mut bench = drive(via.bus(), "bad-data,fill=7,nth=1 bad-data,fill=stale,nth=2");
        let noise = crate::bad_data::filled(headcrash_faults::Fill::Noise(7), 3, 1, 2048);
        for lba in [3, 9] {
            let data = ask(via, &mut bench, &read_10(lba, 1), 2048);
            assert_eq!(data.as_ref(), Ok(&noise), "{via:?}");
        }
    }
}
