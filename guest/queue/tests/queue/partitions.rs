//! Partition tables, sound and damaged. The end-to-end tests use those that sfdisk makes.

use byteorder::{ByteOrder, LittleEndian};
use crc::{CRC_32_ISO_HDLC, Crc};
use headcrash_queue::partition::{self, TableError};
use headcrash_rt::block::{BlockIo, DeviceId, IoError};

use crate::rig::{Rig, SECTORS, Shape};

const LINUX: u8 = 0x83;
const EXTENDED: u8 = 0x05;

/// Writes a boot record of types, starts and lengths.
fn record(image: &mut [u8], position: usize, entries: &[(u8, u32, u32)]) {
    let sector = &mut image[position..][..512];
    for (slot, &(kind, start, sectors)) in sector[446..].chunks_mut(16).zip(entries) {
        slot[4] = kind;
        LittleEndian::write_u32_into(&[start, sectors], &mut slot[8..]);
    }
    sector[510..].copy_from_slice(&[0x55, 0xAA]);
}

fn mbr_image() -> Vec<u8> {
    let mut image = vec![0; SECTORS as usize * 512];
    record(
        &mut image,
        0,
        &[(LINUX, 63, 37), (0, 0, 0), (EXTENDED, 100, 900)],
    );
    record(
        &mut image,
        100 * 512,
        &[(LINUX, 1, 99), (EXTENDED, 100, 100)],
    );
    record(
        &mut image,
        200 * 512,
        &[(LINUX, 2, 98), (EXTENDED, 200, 700)],
    );
    record(&mut image, 300 * 512, &[(LINUX, 3, 5000)]);
    image
}

/// Partition 2 is sectors 40 to 49.
fn gpt_image(sector_size: usize) -> Vec<u8> {
    let crc = Crc::<u32>::new(&CRC_32_ISO_HDLC);
    let mut image = vec![0; 64 * sector_size];
    record(&mut image, 0, &[(0xEE, 1, 63)]);
    let mut array = [0; 512];
    array[128] = 1;
    LittleEndian::write_u64_into(&[40, 49], &mut array[160..176]);
    for (lba, array_lba) in [(1, 2), (63, 62)] {
        image[array_lba * sector_size..][..512].copy_from_slice(&array);
        let header = &mut image[lba * sector_size..][..92];
        header[..8].copy_from_slice(b"EFI PART");
        (header[12], header[24], header[72]) = (92, lba as u8, array_lba as u8);
        LittleEndian::write_u32_into(&[4, 128, crc.checksum(&array)], &mut header[80..]);
        let sum = crc.checksum(header);
        LittleEndian::write_u32(&mut header[16..], sum);
    }
    image
}

fn parse(image: &[u8], sector_size: usize) -> Result<Vec<(u16, u64, u64)>, TableError> {
    let found = partition::parse(image.len() as u64, sector_size as u32, |position, bytes| {
        bytes.copy_from_slice(&image[position as usize..][..bytes.len()]);
        true
    })?
    .partitions;
    Ok(found
        .iter()
        .map(|p| (p.number, p.start, p.sectors))
        .collect())
}

#[test]
fn logical_partitions_are_numbered_from_five_and_end_with_the_drive() {
    let expected = vec![(1, 63, 37), (5, 101, 99), (6, 202, 98), (7, 303, 721)];
    let mut image = mbr_image();
    assert_eq!(parse(&image, 512), Ok(expected.clone()));

    record(
        &mut image,
        300 * 512,
        &[(LINUX, 3, 5000), (EXTENDED, 100, 1)],
    );
    assert_eq!(parse(&image, 512), Ok(expected), "a loop ends the chain");
}

#[test]
fn a_bare_file_system_has_no_partitions() {
    let mut image = vec![0; 4096];
    record(&mut image, 0, &[(0x0C, 0, 8)]);
    assert_eq!(parse(&image, 512), Ok(Vec::new()));
    image[446..510].fill(b'x');
    assert_eq!(parse(&image, 512), Ok(Vec::new()));
}

#[test]
fn a_damaged_gpt_falls_back_to_its_copy() {
    for size in [512, 4096] {
        for damaged in [size + 40, 2 * size + 160] {
            let mut image = gpt_image(size);
            assert_eq!(parse(&image, size), Ok(vec![(2, 40, 10)]));
            image[damaged] ^= 1;
            assert_eq!(parse(&image, size), Ok(vec![(2, 40, 10)]));
            image[62 * size] ^= 1;
            assert_eq!(parse(&image, size), Err(TableError::DamagedGpt));
        }
    }
}

#[test]
fn no_damage_gives_a_partition_outside_the_drive() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut image = mbr_image();
    for _ in 0..5000 {
        let byte = rng.choice([0, 100, 200, 300]).unwrap() * 512 + rng.usize(446..494);
        let sound = std::mem::replace(&mut image[byte], rng.u8(..));
        for (_, start, sectors) in parse(&image, 512).unwrap_or_default() {
            assert!(start > 0 && sectors > 0 && start + sectors <= SECTORS);
        }
        image[byte] = sound;
    }
}

#[test]
fn requests_are_moved_to_the_partitions_base_and_stop_at_its_end() {
    let mut rig = Rig::new(Shape::default());
    rig.platter(0).bytes = mbr_image();
    let table = rig.executor.block_on(rig.queue.read_partitions(0));
    assert_eq!(table.unwrap().unwrap().partitions.len(), 4);

    let sixth = DeviceId::new(0, 6);
    assert_eq!(rig.queue.geometry(sixth).unwrap().sectors, 98);
    rig.write(sixth, 97 * 512, &[9; 512]).unwrap();
    assert_eq!(rig.platter(0).bytes[299 * 512..300 * 512], [9; 512]);
    let too_long = rig.write(sixth, 97 * 512, &[9; 513]);
    assert_eq!(too_long, Err(IoError::OutOfRange));

    rig.fail(|_| Some(IoError::Aborted));
    assert_eq!(rig.read(sixth, 0, 512), Err(IoError::Aborted));
    assert_eq!(rig.queue.errors(), [(sixth, 6)]);
}
