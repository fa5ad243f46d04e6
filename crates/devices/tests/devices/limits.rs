//! What CAP and IDENTIFY announce at other values, and that the hardware keeps to it.

use headcrash_devices::{Bus, DriveConfig, StorageConfig};
use headcrash_disk::Durability;

use crate::bench::*;
use crate::transport::Transport::*;
use crate::transport::*;

#[test]
fn cap_loses_only_the_bits_of_its_quirk() {
    let cap = |quirks| untouched(Bus::Ahci, quirks).get(0);
    let lost = |quirks| cap("") ^ cap(quirks);
    assert_eq!(lost("no-sncq"), 1 << 30);
    assert_eq!(lost("one-slot few-slots"), 1 << 30 | 31 << 8);
    assert_eq!(lost("basic-hba"), 1 << 24 | 2 << 20 | 1 << 15);
    assert_eq!(untouched(Bus::Ahci, "basic-hba").get(PX_SSTS), 0x113);
    assert_ne!(
        identify(AhciPio, &mut AhciPio.bench("no-sncq"))[76] & 1 << 8,
        0
    );
}

#[test]
fn a_lesser_drive_takes_only_what_it_offers() {
    for (via, fastest) in [(IdePio, 2), (AhciPio, 5)] {
        let mut bench = via.bench("small-multiple no-fua no-trim low-udma");
        let words = identify(via, &mut bench);
        assert_eq!((words[47], words[88] & 0xFF), (0x8001, (2 << fastest) - 1));
        assert_eq!([words[84] & 1 << 6, words[87] & 1 << 6, words[169]], [0; 3]);
        let mode = |mode: u16| Cmd::at(0xEF, 0, 0x40 + mode).features(3);
        let block = |sectors| Cmd::at(0xC6, 0, sectors);
        let commands = [mode(fastest), mode(fastest + 1), block(1), block(2)];
        assert_eq!(
            commands.map(|it| via.run(&mut bench, &it).error),
            [0, 4, 0, 4]
        );
    }
}

#[test]
fn a_short_trim_takes_one_block_of_ranges() {
    let mut bench = AhciDma.bench("short-trim");
    assert_eq!(identify(AhciPio, &mut bench)[105], 1);
    let two_blocks = Cmd::at(0x06, 0, 2).features(1).giving(&[0; 1024]);
    assert_eq!(
        [trim(0, 1), two_blocks].map(|it| AhciDma.run(&mut bench, &it).error),
        [0, 4]
    );
}

#[test]
fn identify_shows_the_sector_format_and_reads_follow_it() {
    let words = identify(IdePio, &mut IdePio.bench("512e 4kn"));
    assert_eq!((words[106], words[100]), (0x6003, 4096));

    let mut bench = AhciDma.bench("512e 4kn");
    let words = identify(AhciPio, &mut bench);
    assert_eq!((words[106], words[117], words[100]), (0x5000, 2048, 512));
    assert_eq!(
        AhciDma.ok(&mut bench, &Cmd::at(0x25, 2, 1).taking(4096)),
        pattern(16, 8)
    );
}

#[test]
fn a_disk_whose_layout_or_format_is_given_keeps_its_logical_sectors() {
    let sizes = |edit: fn(&mut DriveConfig)| {
        let mut config: StorageConfig = config(Bus::Ahci, patterned_disk(), "512e 4kn");
        edit(&mut config.drives[0]);
        config.format_disks();
        let disk = &config.drives[0].disk;
        (disk.sector_size(), disk.physical_sector_size())
    };
    assert_eq!(sizes(|_| {}), (4096, 4096));
    assert_eq!(sizes(|drive| drive.keeps_format = true), (512, 512));
    let sign = |drive: &mut DriveConfig| {
        let sector = [0x55, 0xAA].repeat(256);
        (drive
            .disk
            .write(0, &sector, Durability::Durable, Default::default()))
        .unwrap();
    };
    assert_eq!(sizes(sign), (512, 4096));
}
