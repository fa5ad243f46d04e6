//! A disk on a host that fails.

use std::sync::{Arc, Mutex};

use super::*;

#[derive(Default)]
struct Host {
    image: MemoryImage,
    /// Writes from this offset on find no space.
    full_from: Option<u64>,
    sync_fails: bool,
}

impl Image for Arc<Mutex<Host>> {
    fn read(&mut self, into: &Scatter, blocking: Blocking) -> io::Result<()> {
        self.lock().unwrap().image.read(into, blocking)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut host = self.lock().unwrap();
        match host.full_from {
            Some(limit) if offset >= limit => Err(ErrorKind::StorageFull.into()),
            _ => host.image.write(offset, data),
        }
    }

    fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        self.lock().unwrap().image.zero(range)
    }

    fn sync(&mut self) -> io::Result<()> {
        let mut host = self.lock().unwrap();
        if !std::mem::take(&mut host.sync_fails) {
            return Ok(());
        }
        host.image = MemoryImage::default();
        Err(rustix::io::Errno::IO.into())
    }

    fn next_data(&mut self, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
        Ok(Some(within))
    }
}

/// A disk whose cache holds two sectors.
fn disk_on(host: &Arc<Mutex<Host>>) -> Disk {
    let options = OpenOptions {
        cache_bytes: 1024,
        ..OpenOptions::default()
    };
    Disk::new(Box::new(host.clone()), 8192, Vec::new(), &options)
}

fn write(disk: &mut Disk, sector: u64) -> io::Result<()> {
    disk.write(
        sector * 512,
        &[1; 512],
        Durability::Cached,
        LogPosition::default(),
    )
}

fn holds(disk: &mut Disk, sector: u64) -> bool {
    let mut data = [0; 512];
    disk.read(sector * 512, &mut data).unwrap();
    data == [1; 512]
}

#[test]
fn what_a_full_host_refuses_stays_cached_until_there_is_space() {
    let host = Arc::new(Mutex::new(Host {
        full_from: Some(0),
        ..Host::default()
    }));
    let mut disk = disk_on(&host);
    write(&mut disk, 0).unwrap();
    write(&mut disk, 2).unwrap();
    assert_eq!(
        write(&mut disk, 4).unwrap_err().kind(),
        ErrorKind::StorageFull
    );
    assert_eq!(disk.flush().unwrap_err().kind(), ErrorKind::StorageFull);
    assert!(holds(&mut disk, 0) && holds(&mut disk, 2) && !holds(&mut disk, 4));
    host.lock().unwrap().full_from = None;
    disk.flush().unwrap();
    assert!(holds(&mut disk_on(&host), 0) && holds(&mut disk_on(&host), 2));
}

#[test]
fn closing_reports_a_refused_write_and_saves_the_others() {
    let host = Arc::new(Mutex::new(Host {
        full_from: Some(4096),
        ..Host::default()
    }));
    let mut disk = disk_on(&host);
    write(&mut disk, 9).unwrap();
    write(&mut disk, 1).unwrap();
    assert_eq!(disk.close().unwrap_err().kind(), ErrorKind::StorageFull);
    assert!(holds(&mut disk_on(&host), 1));
}

#[test]
fn a_flush_after_a_failed_sync_succeeds_only_if_it_can_write_everything_again() {
    for (writes, recovers) in [(2, true), (3, false)] {
        let host = Arc::new(Mutex::new(Host {
            sync_fails: true,
            ..Host::default()
        }));
        let mut disk = disk_on(&host);
        (0..writes).for_each(|sector| write(&mut disk, sector).unwrap());
        assert!(disk.flush().is_err());
        assert_eq!(disk.flush().is_ok(), recovers);
        assert_eq!(holds(&mut disk, 0), recovers);
    }
}
