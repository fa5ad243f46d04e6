//! Recording and reading the write log.

use std::fs::{self, File};

use headcrash_disk::log::{LogError, LogReader, Record, Recorder};
use headcrash_disk::{Disk, Durability, LogPosition};

use crate::{file, open, write};

fn base_disks() -> [Disk; 2] {
    let mut disks = [Disk::in_memory(8192), Disk::in_memory(1 << 50)];
    write(&mut disks[0], 512, &[9; 512]);
    disks
}

fn recorded() -> Vec<u8> {
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut disks = base_disks();
    let recorder = Recorder::attach(log.reopen().unwrap(), &mut disks).unwrap();
    let early = disks[1].log_clock().now();
    write(&mut disks[0], 1024, &[1; 512]);
    recorder.console(b"o");
    recorder.console(b"k");
    disks[0].flush().unwrap();
    disks[1]
        .write(1 << 40, &[2; 512], Durability::Durable, early)
        .unwrap();
    disks[0].trim(0, 4096, LogPosition::default()).unwrap();
    drop(disks);
    recorder.console(b"!");
    recorder.finish().unwrap();
    fs::read(log).unwrap()
}

fn parse(log: &[u8]) -> Result<Vec<Record>, LogError> {
    LogReader::new(log)?.collect()
}

#[test]
fn records_come_back_in_order_and_closing_is_no_flush() {
    let log = recorded();
    let describe = |record| match record {
        Record::Change(change) => {
            let byte = change.data_at.map(|at| log[at as usize]);
            format!(
                "{} {:?} {byte:?} {:?} {}",
                change.disk, change.range, change.durability, change.issued
            )
        }
        Record::Flush(disk) => format!("flush {disk}"),
        Record::Console(at) => {
            String::from_utf8_lossy(&log[at.start as usize..at.end as usize]).into()
        }
    };
    let expected = [
        "0 1024..1536 Some(1) Cached 0",
        "ok",
        "flush 0",
        "1 1099511627776..1099511628288 Some(2) Durable 0",
        "0 0..4096 None Cached 3",
        "!",
    ];
    assert_eq!(
        parse(&log)
            .unwrap()
            .into_iter()
            .map(describe)
            .collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn every_truncation_and_every_changed_byte_is_an_error() {
    let log = recorded();
    for index in 0..log.len() {
        let error = parse(&log[..index]).unwrap_err();
        assert!(
            matches!(error, LogError::Truncated) || index < 8,
            "{index}: {error}"
        );
        let mut changed = log.clone();
        changed[index] ^= 0x10;
        assert!(parse(&changed).is_err(), "{index}");
    }
    assert!(parse(&[&log[..], &[0]].concat()).is_err());
    let newer = [&log[..8], &[4], &log[9..]].concat();
    assert!(matches!(parse(&newer), Err(LogError::Version(4))));
}

#[test]
fn a_base_is_known_by_its_content_alone() {
    let log = recorded();
    let log = LogReader::new(log.as_slice()).unwrap();
    let directory = tempfile::tempdir().unwrap();
    let check = |parts: &[&[u8]]| {
        let [_, second] = base_disks();
        log.check_bases(&mut [open(&file(&directory, "disk.img", &parts.concat())), second])
    };
    check(&[&[0; 512], &[9; 512], &[0; 7168]]).unwrap();
    let moved = check(&[&[9; 512], &[0; 7680]]);
    assert!(matches!(
        moved,
        Err(LogError::ForeignBase {
            disk: 0,
            differs: "content"
        })
    ));
    let longer = check(&[&[0; 512], &[9; 512], &[0; 7680]]);
    assert!(matches!(
        longer,
        Err(LogError::ForeignBase {
            disk: 0,
            differs: "size"
        })
    ));
    assert!(matches!(
        log.check_bases(&mut []),
        Err(LogError::DiskCount { .. })
    ));
}

#[test]
fn a_full_log_fails_the_recording_and_not_the_guest() {
    let mut disk = Disk::in_memory(1 << 20);
    let recorder = Recorder::attach(File::create("/dev/full").unwrap(), [&mut disk]).unwrap();
    write(&mut disk, 0, &vec![1; 1 << 20]);
    assert_eq!(
        recorder.finish().unwrap_err().kind(),
        std::io::ErrorKind::StorageFull
    );
}
