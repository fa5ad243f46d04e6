//! A `Storage` with memory, a clock that the test moves, and a record of what it signals.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;
use std::time::Duration;

use headcrash_devices::*;
use headcrash_disk::{Disk, Durability, OpenOptions};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

pub(crate) const SECTORS: u64 = 4096;
pub(crate) const LOW_RAM: u64 = 1 << 20;
pub(crate) const HIGH_RAM: u64 = 1 << 32;
pub(crate) const ABAR: u64 = 0xFEBF_1000;
pub(crate) const IDE_FUNCTION: u32 = 0x09;
pub(crate) const AHCI_FUNCTION: u32 = 0x18;

#[derive(Default)]
pub(crate) struct Wires {
    now: Duration,
    pub(crate) levels: [bool; 16],
    /// Rising edges and messages.
    pub(crate) interrupts: u32,
    pub(crate) messages: Vec<(u64, u32)>,
    pub(crate) events: Vec<Event>,
    pub(crate) waker: Option<Waker>,
}

#[derive(Clone, Default)]
pub(crate) struct Probe(pub(crate) Arc<Mutex<Wires>>);

impl Host for Probe {
    fn now(&self) -> Duration {
        self.0.lock().unwrap().now
    }
    fn set_irq(&mut self, line: u8, level: bool) {
        let mut wires = self.0.lock().unwrap();
        assert_ne!(wires.levels[line as usize], level);
        wires.levels[line as usize] = level;
        wires.interrupts += u32::from(level);
    }
    fn send_msi(&mut self, address: u64, data: u32) {
        let mut wires = self.0.lock().unwrap();
        wires.interrupts += 1;
        wires.messages.push((address, data));
    }
    fn waker(&self) -> Option<Waker> {
        self.0.lock().unwrap().waker.clone()
    }
}

impl Observer for Probe {
    fn event(&mut self, event: &Event) {
        self.0.lock().unwrap().events.push(event.clone());
    }
}

/// What the test disk holds at first: no two sectors alike.
pub(crate) fn pattern(lba: u64, sectors: u64) -> Vec<u8> {
    let words = lba * 64..(lba + sectors) * 64;
    words.flat_map(|word| (word + 1).to_le_bytes()).collect()
}

pub(crate) fn patterned_disk() -> Disk {
    let mut disk = Disk::in_memory(SECTORS * 512);
    let written = disk.write(0, &pattern(0, 256), Durability::Durable, Default::default());
    written.unwrap();
    disk
}

pub(crate) fn patterned_file() -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, pattern(0, SECTORS)).unwrap();
    file
}

pub(crate) fn open(path: impl AsRef<Path>, read_only: bool) -> Disk {
    let options = OpenOptions {
        read_only,
        ..Default::default()
    };
    Disk::open(path, &options).unwrap()
}

/// `words` holds rules and the names of quirks, separated by spaces.
pub(crate) fn config(bus: Bus, disk: Disk, words: &str) -> StorageConfig {
    let mut config = StorageConfig::default();
    config.drives.push(DriveConfig::new(disk, bus));
    for word in words.split_whitespace() {
        match Quirk::ALL.iter().find(|quirk| quirk.name() == word) {
            Some(&quirk) => config.quirks.push(quirk),
            None => config.rules.push(word.parse().unwrap()),
        }
    }
    config
}

/// As the firmware leaves it, with no set-up by the bench.
pub(crate) fn untouched(bus: Bus, words: &str) -> Bench {
    Bench::new(config(bus, patterned_disk(), words))
}

/// The same with an optical drive.
pub(crate) fn untouched_optical(bus: Bus, words: &str) -> Bench {
    let mut config = config(bus, patterned_disk(), words);
    config.drives[0].is_optical = true;
    Bench::new(config)
}

pub(crate) struct Bench {
    pub(crate) storage: Storage,
    pub(crate) memory: GuestMemoryMmap,
    probe: Probe,
}

impl Bench {
    pub(crate) fn new(config: StorageConfig) -> Self {
        Self::with_probe(config, Probe::default())
    }

    pub(crate) fn with_probe(mut config: StorageConfig, probe: Probe) -> Self {
        let ranges = [0, HIGH_RAM].map(|start| (GuestAddress(start), LOW_RAM as usize));
        let memory = GuestMemoryMmap::from_ranges(&ranges).unwrap();
        config.observer = Some(Box::new(probe.clone()));
        let storage = Storage::new(config, memory.clone(), Box::new(probe.clone())).unwrap();
        Self {
            storage,
            memory,
            probe,
        }
    }

    pub(crate) fn wires(&self) -> MutexGuard<'_, Wires> {
        self.probe.0.try_lock().unwrap()
    }

    pub(crate) fn wait_ms(&mut self, ms: u64) {
        self.wait(Duration::from_millis(ms));
    }

    pub(crate) fn wait(&mut self, time: Duration) {
        let end = self.probe.now() + time;
        while let Some(deadline) = self.storage.deadline().filter(|&time| time <= end) {
            self.wires().now = deadline;
            self.storage.poll();
            assert!(self.storage.deadline().is_none_or(|next| next > deadline));
        }
        self.wires().now = end;
    }

    pub(crate) fn poke(&self, address: u64, bytes: &[u8]) {
        self.memory
            .write_slice(bytes, GuestAddress(address))
            .unwrap();
    }

    pub(crate) fn peek(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.memory
            .read_slice(&mut bytes, GuestAddress(address))
            .unwrap();
        bytes
    }

    pub(crate) fn inb(&mut self, port: u16) -> u8 {
        self.ins(port, 1, 1)[0]
    }

    pub(crate) fn ins(&mut self, port: u16, width: usize, len: usize) -> Vec<u8> {
        let mut data = vec![0xEE; len];
        assert!(self.storage.port_read(port, width, &mut data));
        data
    }

    pub(crate) fn outb(&mut self, port: u16, value: u8) {
        assert!(self.storage.port_write(port, 1, &[value]));
    }

    pub(crate) fn outl(&mut self, port: u16, value: u32) {
        assert!(self.storage.port_write(port, 4, &value.to_le_bytes()));
    }

    pub(crate) fn config_read(&mut self, function: u32, offset: u32) -> u32 {
        self.outl(0xCF8, 1 << 31 | function << 8 | offset);
        u32::from_le_bytes(self.ins(0xCFC, 4, 4).try_into().unwrap())
    }

    pub(crate) fn config_write(&mut self, function: u32, offset: u32, value: u32) {
        self.outl(0xCF8, 1 << 31 | function << 8 | offset);
        self.outl(0xCFC, value);
    }

    pub(crate) fn get(&mut self, offset: u64) -> u32 {
        let mut data = [0; 4];
        assert!(self.storage.mmio_read(ABAR + offset, &mut data));
        u32::from_le_bytes(data)
    }

    pub(crate) fn set(&mut self, offset: u64, value: u32) {
        assert!(self.storage.mmio_write(ABAR + offset, &value.to_le_bytes()));
    }

    pub(crate) fn commands(&self) -> Vec<CommandRecord> {
        let record = |event: &Event| match event {
            Event::Command(record) => Some(record.clone()),
            _ => None,
        };
        self.wires().events.iter().filter_map(record).collect()
    }

    pub(crate) fn finish(self) -> Summary {
        self.storage.finish(&Ending::Stopped)
    }

    pub(crate) fn mistakes(self) -> Vec<&'static str> {
        let findings = self.finish().findings;
        findings
            .iter()
            .map(|finding| finding.mistake.name())
            .collect()
    }
}
