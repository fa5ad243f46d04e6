//! The drivers on healthy hardware.

use std::time::Duration;

use headcrash_devices::{Bus, Quirk};
use headcrash_disk::{Disk, OpenOptions};
use headcrash_rt::block::{self, BlockIo, DeviceId};

use crate::setup::{BUSES, MIB, Setup, TRANSPORTS};

#[test]
fn every_place_is_found_and_disks_keep_their_numbers() {
    let mut setup = Setup::default();
    for (number, bus) in (1..).zip("aiaiiaaiaa".chars()) {
        setup = setup.disk(if bus == 'i' { Bus::Ide } else { Bus::Ahci }, number * MIB);
    }
    let mut run = setup.run("verify size=64K").passes();
    for (number, disk) in run.outcome.summary.disks.clone().iter().enumerate() {
        assert!(disk.sectors_written >= 256);
        run = run.says(&format!(
            "disk {number}: {}, {} MiB",
            disk.place,
            number + 1
        ));
    }
}

#[test]
fn each_transport_uses_its_commands_and_its_interrupt() {
    let commands = [
        ["READ_MULTIPLE_EXT", "FLUSH_CACHE_EXT"],
        ["READ_MULTIPLE", "FLUSH_CACHE"],
        ["READ_FPDMA_QUEUED", "WRITE_FPDMA_QUEUED"],
        ["READ_FPDMA_QUEUED", "FLUSH_CACHE_EXT"],
        ["READ_DMA_EXT", "WRITE_DMA_EXT"],
        ["READ_DMA", "WRITE_DMA"],
    ];
    for ((bus, settings), names) in TRANSPORTS.into_iter().zip(commands) {
        let run = Setup::on(bus).run(&format!("verify {settings}")).passes();
        assert!(names.iter().all(|name| run.count(name) > 0), "{run}");
        // Had the watchdog found even one completion, it would have taken 20 ms.
        assert!(run.outcome.elapsed < Duration::from_millis(20), "{run}");
    }
}

#[test]
fn addresses_reach_the_last_sector_of_a_huge_disk() {
    for bus in BUSES {
        let sectors = (1 << 47) + 3;
        let run = Setup::default()
            .disk(bus, sectors * 512)
            .run("verify")
            .passes();
        for sector in [
            0,
            (1 << 28) - 1,
            1 << 28,
            (1 << 32) - 1,
            1 << 32,
            sectors - 1,
        ] {
            let mut ranges = run
                .commands()
                .filter_map(|c| Some(c.lba?..c.lba? + c.sectors));
            assert!(ranges.any(|range| range.contains(&sector)), "{sector}");
        }
        let setup = Setup::default().disk(bus, sectors * 512);
        setup.run("verify lba48=off").passes().says("127.9 GiB");
    }
}

#[test]
fn sectors_of_4096_bytes_work_with_every_block_size() {
    let options = OpenOptions {
        sector_size: 4096,
        ..OpenOptions::default()
    };
    for (bus, settings) in TRANSPORTS {
        for block in [512, 4096] {
            let disk = Disk::scratch(MIB + 4096, &options).unwrap();
            let line = format!("verify size=64K block={block} {settings}");
            let run = Setup::default().drive(bus, disk).run(&line);
            run.passes().says("4096-byte sectors");
        }
    }
}

#[test]
fn a_long_request_is_split_at_the_drivers_limit() {
    for (bus, name, commands) in [
        (Bus::Ide, "WRITE_MULTIPLE_EXT", 13),
        (Bus::Ahci, "WRITE_FPDMA_QUEUED", 2),
    ] {
        let run = Setup::on(bus).with_queue(async |_, queue| {
            let data: Vec<u8> = (0..3 * MIB / 2 + 512).map(|n| (n % 251) as u8).collect();
            let (disk, mut read) = (DeviceId::new(0, 0), vec![0; data.len()]);
            block::write_bytes(queue, disk, 512, &data).await.unwrap();
            block::read_bytes(queue, disk, 512, &mut read)
                .await
                .unwrap();
            assert!(read == data);
        });
        assert_eq!(run.count(name), commands);
    }
}

#[test]
fn ncq_fills_every_tag_and_dma_lands_in_the_callers_buffer() {
    let setup = Setup::on(Bus::Ahci).quirk(Quirk::OutOfOrder);
    let run = setup.with_queue(async |machine, queue| {
        // With no memory left, no bounce buffer can be involved.
        let mut memory = queue.allocate(machine.platform.dma().available()).unwrap();
        memory[..64 * 4096].fill(1);
        let disk = DeviceId::new(0, 0);
        let read = |n: u64| block::read_block(queue, disk, n * 8192, memory.split_to(4096));
        for request in (0..64).map(read).collect::<Vec<_>>() {
            let (buffer, result) = request.await;
            assert_eq!((&buffer[..], result), (&[0; 4096][..], Ok(())));
        }
    });
    let tags = run.commands().filter_map(|command| command.tag);
    assert_eq!(tags.fold(0, |all, tag| all | 1 << tag), u32::MAX);
}

#[test]
fn master_and_slave_take_turns_at_their_channel() {
    let run = Setup::on(Bus::Ide)
        .disk(Bus::Ide, 2 * MIB)
        .run("verify")
        .passes();
    let disks: Vec<_> = run.commands().map(|command| command.disk).collect();
    let turns = disks.chunk_by(|a, b| a == b).count();
    assert!(turns > disks.len() / 4, "{disks:?}");
}

#[test]
fn a_drive_that_refuses_set_multiple_moves_a_sector_at_a_time() {
    let run = Setup::on(Bus::Ide)
        .faults("abrt,op=other")
        .run("verify")
        .passes();
    assert!(run.count("READ_SECTORS_EXT") > 0 && run.count("READ_MULTIPLE_EXT") == 0);
}
