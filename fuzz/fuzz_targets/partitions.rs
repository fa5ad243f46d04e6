//! The guest's MBR and GPT parser: a partition that it accepts lies inside the disk.
//!
//! The input is a list of changes to a sound table, whose checksums are then made true again.

#![no_main]

use headcrash_queue::partition;

const SECTORS: usize = 8;

fn put(image: &mut [u8], at: usize, bytes: &[u8]) {
    image[at..][..bytes.len()].copy_from_slice(bytes);
}

/// A GPT with its backup, or else an MBR with a logical partition.
fn sound_image(size: usize, is_gpt: bool) -> Vec<u8> {
    let mut image = vec![0; SECTORS * size];
    let mut mbr = |sector: usize, kind: u8, start: u32, sectors: u32| {
        image[sector * size + 450] = kind;
        put(
            &mut image,
            sector * size + 454,
            [start, sectors].map(u32::to_le_bytes).as_flattened(),
        );
        put(&mut image, sector * size + 510, &[0x55, 0xAA]);
    };
    if !is_gpt {
        mbr(0, 0x05, 1, 7);
        mbr(1, 0x83, 2, 2);
        return image;
    }
    mbr(0, 0xEE, 1, 7);
    for (header, array) in [(1, 2), (SECTORS - 1, SECTORS - 2)] {
        let at = header * size;
        put(&mut image, at, b"EFI PART\0\0\x01\0\x5C");
        (image[at + 24], image[at + 72]) = (header as u8, array as u8);
        (image[at + 80], image[at + 84]) = (4, 128);
        let entry = array * size;
        (image[entry], image[entry + 32], image[entry + 40]) = (1, 3, 4);
    }
    image
}

/// Gives the GPT header at byte `at` true checksums, as far as its fields allow.
fn seal(image: &mut [u8], at: usize, size: usize) {
    let header: [u8; 92] = *image[at..].first_chunk().unwrap();
    let field = |at: usize| u32::from_le_bytes(*header[at..].first_chunk().unwrap()) as usize;
    let array = image
        .get(field(72) * size..)
        .and_then(|rest| rest.get(..field(80) * field(84)));
    let checksum = crc32fast::hash(array.unwrap_or_default());
    put(image, at + 88, &checksum.to_le_bytes());
    put(image, at + 16, &[0; 4]);
    let checksum = crc32fast::hash(&image[at..][..field(12).min(size)]);
    put(image, at + 16, &checksum.to_le_bytes());
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&shape, changes)) = input.split_first() else {
        return;
    };
    let (size, is_gpt) = (512 << (3 * (shape & 1)), shape & 2 == 0);
    let mut image = sound_image(size, is_gpt);
    for change in changes.chunks_exact(4) {
        let (sector, len) = (usize::from(change[0]) % SECTORS, 1 << (change[0] >> 6));
        let offset = (usize::from(change[1]) | usize::from(change[2] & 1) << 8).min(512 - len);
        put(&mut image, sector * size + offset, &[change[3]; 8][..len]);
    }
    if is_gpt {
        seal(&mut image, (SECTORS - 1) * size, size);
        seal(&mut image, size, size);
    }
    let table = partition::parse(image.len() as u64, size as u32, |position, bytes| {
        bytes.copy_from_slice(&image[position as usize..][..bytes.len()]);
        true
    });
    if changes.len() < 4 {
        assert_eq!(table.as_ref().map(|table| table.partitions.len()), Ok(1));
    }
    for found in table.iter().flat_map(|table| &table.partitions) {
        assert!(
            found.start > 0 && found.sectors > 0 && found.start + found.sectors <= SECTORS as u64
        );
    }
});
