//! Commands that move other data than they should, or none.

use headcrash_devices::Bus;
use headcrash_faults::Fill;

use crate::bench::*;
use crate::transport::Transport::{AhciDma, AhciPio, IdeDma, IdePio, Ncq};
use crate::transport::*;

const DMA: [Transport; 4] = [IdeDma, AhciPio, AhciDma, Ncq];

pub(crate) fn filled(fill: Fill, lba: u64, sectors: usize, sector_bytes: usize) -> Vec<u8> {
    let mut data = vec![0xEE; sectors * sector_bytes];
    for (sector, lba) in data.chunks_mut(sector_bytes).zip(lba..) {
        fill.apply(lba, sector);
    }
    data
}

#[test]
fn zeros_and_noise_replace_the_data_from_the_first_selected_sector_on() {
    for via in TRANSPORTS {
        for (word, fill) in [("zeros", Fill::Zeros), ("7", Fill::Noise(7))] {
            let wrong = filled(fill, 103, 5, 512);
            let mut bench = via.bench(&format!("bad-data,fill={word},lba=103,nth=1"));
            let mut read = || via.ok(&mut bench, &via.read(100, 8));
            assert_eq!(read(), [pattern(100, 3), wrong.clone()].concat());
            assert_eq!(read(), pattern(100, 8));
            assert_eq!(bench.commands()[0].is_dma, via != IdePio);

            let mut bench = via.bench(&format!("bad-data,fill={word},lba=103,op=write"));
            via.ok(&mut bench, &via.write(100, &pattern(900, 8)));
            let stored = via.ok(&mut bench, &via.read(100, 8));
            assert_eq!(stored, [pattern(900, 3), wrong].concat());
            assert!(bench.finish().disks[0].unmended.is_empty());
        }
    }
}

#[test]
fn a_stale_write_is_dropped() {
    for via in TRANSPORTS {
        for kept in [0, 3] {
            let mut bench = via.bench(&format!("bad-data,fill=stale,op=write,lba={}", 100 + kept));
            via.ok(&mut bench, &via.write(100, &pattern(900, 8)));
            let expected = [pattern(900, kept), pattern(100 + kept, 8 - kept)].concat();
            assert_eq!(via.ok(&mut bench, &via.read(100, 8)), expected);
        }
    }
}

#[test]
fn a_stale_dma_read_leaves_the_buffer_and_counts_every_byte() {
    for via in DMA {
        let mut bench = via.bench("bad-data,fill=stale,lba=101");
        via.ok(&mut bench, &via.read(100, 3));
        let expected = [pattern(100, 1), vec![0xEE; 1024]].concat();
        assert_eq!(bench.peek(BUFFER, 1536), expected);
        assert!(via.bus() == Bus::Ide || bench.byte_count() == 1536);
    }
}

#[test]
fn a_stale_pio_read_repeats_the_last_sector_that_passed_and_says_where() {
    let mut bench = IdePio.bench("bad-data,fill=stale,lba=101");
    assert_eq!(IdePio.ok(&mut bench, &IdePio.read(101, 1)), [0; 512]);
    IdePio.ok(&mut bench, &IdePio.write(7, &pattern(900, 2)));
    assert_eq!(IdePio.ok(&mut bench, &IdePio.read(101, 1)), pattern(901, 1));

    bench.ide_command(&IdePio.read(100, 3));
    assert_eq!(bench.ins(0x1F0, 2, 1024), pattern(100, 1).repeat(2));
    assert_eq!(bench.storage.stale_input(), 512..1024);
    bench.ins(0x1F0, 4, 1024);
    assert_eq!(bench.storage.stale_input(), 0..512);
    assert_eq!(bench.inb(0x1F7), 0x50);
    assert!(bench.storage.stale_input().is_empty());
}

#[test]
fn noise_fills_the_rest_of_a_failed_dma_read_and_changes_no_register() {
    for (via, good) in TRANSPORTS.into_iter().flat_map(|via| [(via, 0), (via, 3)]) {
        let run = |keys: &str| {
            let mut bench = via.bench(&format!("unc,lba={}{keys}", 100 + good));
            let cmd = via.read(100, 8);
            via.start(&mut bench, &cmd);
            let registers = (bench.inb(0xC002) & 3, bench.get(PX_IS), bench.byte_count());
            let buffer = bench.peek(BUFFER, 4096);
            let reply = via.reply(&mut bench, &cmd).unwrap();
            ((registers, reply.status, reply.error, reply.lba), buffer)
        };
        let (plain, noisy) = (run(""), run(",noise"));
        assert_eq!(plain.0, noisy.0, "{via:?}");
        let intact = match via {
            IdePio => plain.1.clone(),
            _ => pattern(100, 8),
        };
        assert_eq!(run(",intact"), (plain.0, intact), "{via:?}");
        let noise = filled(Fill::Noise(1), 100 + good, 8 - good as usize, 512);
        match via {
            IdePio => assert_eq!(noisy.1, plain.1),
            _ => assert_eq!(noisy.1, [pattern(100, good), noise].concat()),
        }
    }
}
