//! The write log's reader. The input is sealed with true checksums, to get behind them.

#![no_main]

use headcrash_disk::log::{LogReader, Record};
use xxhash_rust::xxh3::Xxh3Default;

const RECORD_BYTES: usize = 26;

fn sealed(mut input: &[u8]) -> Option<Vec<u8>> {
    let (mut log, mut checksum) = (Vec::new(), Xxh3Default::new());
    let mut seal = |part: &[u8]| {
        checksum.update(part);
        log.extend(part);
        log.extend(checksum.digest().to_le_bytes());
    };
    let disks = input.split_off_first()? % 3;
    let bases = input.split_off(..usize::from(disks) * 24)?;
    seal(&[b"HCRASHWL\x01\0\0\0", &[disks, 0, 0, 0][..], bases].concat());
    while let Some(record) = input.first_chunk::<RECORD_BYTES>() {
        let len = u64::from_le_bytes(*record[10..].first_chunk()?) as usize;
        let data = if matches!(record[0], 1 | 2 | 5) {
            len
        } else {
            0
        };
        seal(input.split_off(..input.len().min(RECORD_BYTES.saturating_add(data)))?);
    }
    Some(log)
}

fn read(log: &[u8]) {
    let Ok(reader) = LogReader::new(log) else {
        return;
    };
    let bases = reader.bases().to_vec();
    for record in reader.flatten() {
        match record {
            Record::Change(change) => {
                assert!(change.range.end <= bases[change.disk].size);
                let len = change.range.end - change.range.start;
                assert!(change.data_at.is_none_or(|at| at + len <= log.len() as u64));
            }
            Record::Flush(disk) => assert!(disk < bases.len()),
            Record::Console(range) => assert!(range.end <= log.len() as u64),
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    read(input);
    read(&sealed(input).unwrap_or_default());
});
