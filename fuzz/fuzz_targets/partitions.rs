//! The guest's MBR and GPT parser: a partition that it accepts lies inside the disk.

#![no_main]

use headcrash_queue::partition;

/// Gives the GPT header in sector 1 true checksums, to get behind them.
fn seal_gpt(image: &mut [u8]) -> Option<()> {
    let header: [u8; 92] = *image.get(512..)?.first_chunk()?;
    let field = |at: usize| u32::from_le_bytes(*header[at..].first_chunk().unwrap()) as usize;
    let entries = image.get(field(72) * 512..)?.get(..field(80) * field(84))?;
    let checksum = crc32fast::hash(entries);
    image[512 + 88..][..4].copy_from_slice(&checksum.to_le_bytes());
    image[512 + 16..][..4].fill(0);
    let checksum = crc32fast::hash(image[512..].get(..field(12))?);
    image[512 + 16..][..4].copy_from_slice(&checksum.to_le_bytes());
    Some(())
}

libfuzzer_sys::fuzz_target!(|image: &[u8]| {
    let mut image = image.to_vec();
    seal_gpt(&mut image);
    for sector_size in [512, 4096] {
        let sectors = image.len() as u64 / u64::from(sector_size);
        for found in partition::parse(&image, sector_size)
            .iter()
            .flat_map(|table| &table.partitions)
        {
            assert!(found.start > 0 && found.sectors > 0 && found.start + found.sectors <= sectors);
        }
    }
});
