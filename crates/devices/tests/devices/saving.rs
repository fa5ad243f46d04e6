//! Quirks that are added at a checkpoint make the machine that a boot with them makes.

use headcrash_devices::{Bus, DriveConfig, Quirk, StorageConfig};

use crate::bench::*;
use crate::transport::*;

const IDENTIFY: u8 = 0xEC;
const READ_SECTORS: u8 = 0x20;
/// Longer than any drive or link takes.
const LONG_WAIT_MS: u64 = 40_000;
const FIRMWARE_MS: u64 = 5 * LONG_WAIT_MS;

/// It has a disk on each bus.
fn machine(quirks: &[Quirk]) -> Bench {
    let mut config = StorageConfig::default();
    for bus in [Bus::Ahci, Bus::Ide] {
        let mut drive = DriveConfig::new(patterned_disk(), bus);
        drive.disk.prepare_to_save();
        config.drives.push(drive);
    }
    config.quirks = quirks.to_vec();
    Bench::new(config)
}

/// Resets both controllers and reads both disks, as SeaBIOS does. It takes [`FIRMWARE_MS`].
fn run_firmware(bench: &mut Bench) {
    bench.storage.set_firmware_driving(true);
    bench.set(GHC, 0x8000_0001);
    bench.set(GHC, 0x8000_0000);
    bench.set(PX_CLB, LIST as u32);
    bench.set(PX_FB, FIS_AREA as u32);
    bench.set(PX_CMD, 0x12);
    bench.outb(0x3F6, 6);
    bench.outb(0x3F6, 2);
    bench.wait_ms(LONG_WAIT_MS);
    bench.set(PX_SERR, u32::MAX);
    bench.set(PX_CMD, 0x13);
    for cmd in [Cmd::new(IDENTIFY), Cmd::at(READ_SECTORS, 0, 1)] {
        bench.ahci_start(0, &cmd.clone().taking(512), BUFFER);
        bench.ide_command(&cmd);
        bench.wait_ms(LONG_WAIT_MS);
        bench.set(PX_IS, u32::MAX);
        bench.inb(0x1F7);
        bench.ins(0x1F0, 2, 512);
        bench.wait_ms(LONG_WAIT_MS);
        bench.inb(0x1F7);
    }
    bench.storage.set_firmware_driving(false);
}

fn resume(saved: &mut Bench, quirks: &[Quirk], time_ms: u64) -> Bench {
    assert!(!saved.storage.headway().has_used_controllers);
    let (devices, disks) = saved.storage.save(u64::MAX).unwrap();
    let mut bench = machine(quirks);
    bench.wait_ms(time_ms);
    bench.poke(0, &saved.peek(0, BUFFER as usize));
    bench.wires().levels = saved.wires().levels;
    let Bench {
        storage, memory, ..
    } = &mut bench;
    storage.restore(devices, &disks, memory).unwrap();
    storage.poll();
    bench
}

/// Notes everything that it can see, after each step and as time passes.
struct Guest {
    bench: Bench,
    seen: Vec<String>,
}

impl Guest {
    fn step(&mut self, name: &str, action: impl FnOnce(&mut Bench)) {
        let bench = &mut self.bench;
        bench.wires().interrupts = 0;
        action(bench);
        for ms in [0, 1, 9, 300, LONG_WAIT_MS] {
            bench.wait_ms(ms);
            let ports = [0x3F6, 0x376, 0xC002].into_iter().chain(0x1F1..=0x1F7);
            let ide = Vec::from_iter(ports.map(|port| bench.inb(port)));
            let offsets = (0..0x2C).chain(0x100..0x13C).chain(0x180..0x1BC);
            let ahci = Vec::from_iter(offsets.step_by(4).map(|offset| bench.get(offset)));
            let state = (bench.storage.awaits_halt(), bench.wires().interrupts);
            (self.seen).push(format!("{name}, {ms} ms: {ide:x?} {ahci:x?} {state:?}"));
        }
        let memory = [bench.peek(FIS_AREA, 256), bench.peek(BUFFER, 1024)];
        self.seen.push(format!("{name}: {memory:x?}"));
    }

    fn use_ahci(&mut self) {
        self.step("handoff", |bench| bench.set(0x28, 2));
        self.step("enable", |bench| bench.set(GHC, 0x8000_0000));
        self.step("stop", |bench| bench.set(PX_CMD, 0));
        self.step("spin up", |bench| bench.set(PX_CMD, 2));
        self.step("start", Bench::set_up);
        for (name, cmd) in commands(Transport::Ncq) {
            self.step(name, |bench| bench.ahci_start(4, &cmd, BUFFER));
            self.step("restart", Bench::restart_port);
        }
        self.step("COMRESET", |bench| Transport::Ncq.reset(bench));
        self.step("stop again", |bench| bench.set(PX_CMD, 0));
        self.step("reset", |bench| bench.set(GHC, 1));
    }

    fn use_ide(&mut self) {
        for (name, cmd) in commands(Transport::IdePio) {
            self.step(name, |bench| bench.ide_command(&cmd));
            for _ in 0..cmd.len / 512 {
                self.step("data", |bench| match cmd.data.is_empty() {
                    true => {
                        let data = bench.ins(0x1F0, 2, 512);
                        bench.poke(BUFFER, &data);
                    }
                    false => _ = bench.storage.port_write(0x1F0, 2, &cmd.data[..512]),
                });
            }
        }
        self.step("soft reset", |bench| Transport::IdePio.reset(bench));
    }
}

fn commands(transport: Transport) -> [(&'static str, Cmd); 6] {
    [
        ("identify", Cmd::new(IDENTIFY).taking(512)),
        ("read multiple", Cmd::at(0xC4, 1, 1).taking(512)),
        ("read", transport.read(3, 2)),
        ("write far", transport.write(1 << 28, &pattern(9, 1))),
        ("read far", transport.read(1 << 28, 1)),
        ("read past the end", transport.read(1 << 40, 1)),
    ]
}

fn seen_by_guest(mut bench: Bench) -> Vec<String> {
    bench.poke(FIS_AREA, &[0; 256]);
    bench.poke(BUFFER, &[0; 1024]);
    let functions = [IDE_FUNCTION, AHCI_FUNCTION].into_iter();
    let places = functions.flat_map(|it| (0..256).step_by(4).map(move |offset| (it, offset)));
    let pci = Vec::from_iter(places.map(|(it, offset)| bench.config_read(it, offset)));
    let seen = vec![format!("PCI: {pci:x?}")];
    let mut guest = Guest { bench, seen };
    guest.step("first look", |_| {});
    guest.use_ahci();
    guest.use_ide();
    guest.seen.push(format!("{:?}", guest.bench.mistakes()));
    guest.seen
}

#[test]
fn a_guest_sees_the_same_of_a_quirk_from_a_checkpoint_as_from_a_boot() {
    for has_firmware in [false, true] {
        let boot = |quirks: &[Quirk]| {
            let mut bench = machine(quirks);
            if has_firmware {
                run_firmware(&mut bench);
            }
            bench
        };
        let (mut saved, time_ms) = (boot(&[]), FIRMWARE_MS * u64::from(has_firmware));
        for &quirk in Quirk::ALL.iter().filter(|quirk| !quirk.needs_boot()) {
            let booted = seen_by_guest(boot(&[quirk]));
            let resumed = seen_by_guest(resume(&mut saved, &[quirk], time_ms));
            for (booted, resumed) in booted.iter().zip(&resumed) {
                assert_eq!(booted, resumed, "{quirk}, with firmware: {has_firmware}");
            }
        }
    }
}
