//! The driver on a failing disk. The test owns the clock, so a 30-second timeout costs nothing.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use driver_test::{Error, Machine, read};
use headcrash_devices::{Bus, DriveConfig, Ending, Host, Storage, StorageConfig};
use headcrash_disk::{Disk, Durability, LogPosition};
use headcrash_faults::Rule;
use vm_memory::{GuestAddress, GuestMemoryMmap};

const LBA: u32 = 7;
const CONTENT: [u8; 512] = [0xab; 512];

/// All that the devices need of their host, for a driver that takes no interrupts.
#[derive(Clone, Default)]
struct Clock(Arc<Mutex<Duration>>);

impl Host for Clock {
    fn now(&self) -> Duration {
        *self.0.lock().unwrap()
    }

    fn set_irq(&mut self, _line: u8, _level: bool) {}

    fn send_msi(&mut self, _address: u64, _data: u32) {}
}

struct Bench {
    storage: Storage,
    clock: Clock,
}

impl Machine for Bench {
    fn input(&mut self, port: u16, data: &mut [u8]) {
        assert!(self.storage.port_read(port, data.len(), data));
    }

    fn output(&mut self, port: u16, value: u8) {
        assert!(self.storage.port_write(port, 1, &[value]));
    }

    fn sleep(&mut self, time: Duration) {
        *self.clock.0.lock().unwrap() += time;
        self.storage.poll();
    }
}

/// Reads the sector under one fault rule, which must fire. The driver must make no mistake.
fn read_with(rule: &str) -> Result<[u8; 512], Error> {
    let mut disk = Disk::in_memory(1 << 20);
    let offset = u64::from(LBA) * 512;
    disk.write(
        offset,
        &CONTENT,
        Durability::Durable,
        LogPosition::default(),
    )
    .unwrap();
    let mut config = StorageConfig::default();
    config.drives.push(DriveConfig::new(disk, Bus::Ide));
    config.rules.push(rule.parse::<Rule>().unwrap());

    // A driver that uses DMA keeps a clone of this memory, and puts its tables and buffers there.
    let memory = GuestMemoryMmap::from_ranges(&[(GuestAddress(0), 1 << 20)]).unwrap();
    let clock = Clock::default();
    let storage = Storage::new(config, memory, Box::new(clock.clone())).unwrap();
    let mut bench = Bench { storage, clock };
    let result = read(&mut bench, LBA);

    let summary = bench.storage.finish(&Ending::PowerOff);
    assert!(summary.firings[0] > 0, "{rule} never fired");
    assert!(summary.findings.is_empty(), "{:?}", summary.findings);
    result
}

#[test]
fn a_bad_sector_is_reported() {
    assert_eq!(read_with("unc,lba=7"), Err(Error::BadSector));
}

#[test]
fn a_passing_error_is_retried() {
    assert_eq!(read_with("abrt,times=2"), Ok(CONTENT));
}

#[test]
fn a_hung_drive_is_reset() {
    assert_eq!(read_with("hang,nth=1"), Ok(CONTENT));
}

#[test]
fn a_drive_that_always_hangs_is_given_up() {
    assert_eq!(read_with("hang"), Err(Error::GaveUp));
}
