//! Reads any bytes as a program of register accesses and descriptors, and checks that the devices
//! survive it. The fuzz targets use this file too.

use std::sync::{Arc, Mutex};

use headcrash_devices::{Bus, DriveConfig, Mistake, Quirk, Summary};
use headcrash_disk::Disk;
use headcrash_disk::log::{LogReader, Recorder};

use crate::bench::*;
use crate::transport::*;

#[rustfmt::skip]
const OPCODES: [u8; 31] = [
    0x06, 0x20, 0x24, 0x25, 0x27, 0x29, 0x2F, 0x30, 0x35, 0x3D, 0x40, 0x45, 0x47, 0x60, 0x60, 0x61,
    0x70, 0x90, 0x91, 0xB0, 0xC5, 0xC6, 0xC8, 0xE0, 0xE6, 0xEA, 0xEC, 0xEF, 0x08, 0xA0, 0xA1,
];
#[rustfmt::skip]
const PACKETS: [u8; 16] = [
    0x00, 0x03, 0x12, 0x1B, 0x1E, 0x25, 0x28, 0x28, 0x2B, 0x43, 0x46, 0x4A, 0x51, 0x5A, 0xA8, 0xBE,
];
#[rustfmt::skip]
const RULES: [&str; 25] = [
    "unc,op=any", "unc,lba=3..9", "idnf,op=any", "abrt", "icrc", "device-fault", "hang,op=any",
    "delay,for=3ms,op=any", "lost-irq", "spurious-irq", "unplug,for=5ms", "bit-flip,op=any",
    "bad-data,op=any", "bad-data,fill=stale,op=any,lba=3..", "unc,noise,lba=5..", "unc,intact,lba=2..",
    "lost-write", "misdirected-write", "power-cut,after=9", "power-cut,after=5,torn",
    "cache-loss,op=any,keep=random", "unplug,for=1ms,keep=none", "unc,op=flush", "abrt,opcode=0xa0",
    "link-drop",
];

struct Program<'a>(std::slice::Iter<'a, u8>);

impl Program<'_> {
    fn byte(&mut self) -> u8 {
        self.0.next().copied().unwrap_or(0)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }

    /// Mostly small, sometimes near a limit, sometimes anything.
    fn number(&mut self) -> u64 {
        let limits = [SECTORS, LOW_RAM, 1 << 28, HIGH_RAM, 1 << 48, 0];
        match self.byte() {
            small @ ..200 => u64::from(small % 20),
            200..230 => self.pick(&limits).wrapping_sub(self.pick(&[0, 1, 2, 512])),
            _ => u64::from_le_bytes(std::array::from_fn(|_| self.byte())),
        }
    }

    fn command(&mut self) -> Cmd {
        let cmd = Cmd::at(
            self.pick(&OPCODES),
            self.number(),
            self.number() as u16 % 600,
        );
        let mut cmd = cmd
            .features(self.byte().into())
            .device(self.pick(&[0x40, 0x40, 0xC0, 0x50, 0x03]));
        if cmd.opcode == 0xB0 {
            cmd.lba |= 0xC2_4F00;
        }
        cmd
    }

    fn packet(&mut self) -> [u8; 12] {
        let mut packet = std::array::from_fn(|_| self.byte() & self.pick(&[0, 0, 3, 0x1F, 0xFF]));
        // At most 255 sectors, so that a read from a huge disc stays quick.
        (packet[0], packet[6], packet[7]) = (self.pick(&PACKETS), 0, 0);
        packet[8] *= u8::from(packet[0] != 0xA8);
        packet
    }

    fn prds(&mut self) -> Vec<(u64, u32)> {
        let prd = |program: &mut Self| match program.byte() {
            ..200 => (BUFFER, 0x1_0000),
            _ => (program.number(), program.number() as u32 % (4 << 20) + 1),
        };
        (0..self.pick(&[1, 1, 2, 5, 0]))
            .map(|_| prd(self))
            .collect()
    }
}

/// Keeps a write log in memory.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// `disk` takes the place of an empty one, in whichever of the two drives the program picks.
/// Without `is_optical`, the program also chooses whether the first drive is a CD-ROM.
pub(crate) fn run(bus: Bus, bytes: &[u8], disk: Option<Disk>, is_optical: bool) -> Summary {
    let mut program = Program(bytes.iter());
    let size = program.pick(&[512, SECTORS * 512, SECTORS * 512, 1 << 57]);
    let mut config = config(bus, Disk::in_memory(size.max(10 * 512)), "");
    let second = DriveConfig::new(disk.unwrap_or_else(|| Disk::in_memory(10 * 512)), bus);
    config
        .drives
        .insert(usize::from(program.byte() % 2), second);
    for _ in 0..program.byte() % 4 {
        let rule = program.pick(&RULES[..RULES.len() - usize::from(bus == Bus::Ide)]);
        config
            .rules
            .push(format!("{rule},prob=0.4").parse().unwrap());
    }
    config.quirks = (0..program.byte() % 3)
        .map(|_| program.pick(&Quirk::ALL[1..]))
        // The bench expects the controllers in their usual places, and the log disks of their size.
        .filter(|quirk| {
            !matches!(
                quirk,
                Quirk::NativeIde | Quirk::BehindBridge | Quirk::OtherBars
            )
        })
        .filter(|&quirk| !quirk.grows_disks() && quirk != Quirk::Sector4kn)
        .collect();
    let is_optical = program.byte() % 4 == 3 || is_optical;
    config.drives[0].is_optical = is_optical && config.drives[0].disk.files().is_empty();
    let log = Log::default();
    let disks = config.drives.iter_mut().map(|drive| &mut drive.disk);
    let recorder = (program.byte() % 3 == 1 && !is_optical)
        .then(|| Recorder::attach(log.clone(), disks).unwrap());
    let mut bench = Bench::new(config);
    bench.set_up();

    while program.0.len() > 0 {
        match program.byte() % 16 {
            0 => bench.wait_ms(program.pick(&[1, 10, 300])),
            1 => {
                let near = program.pick(&[LIST, table(0), table(0) + 0x80, IDE_PRDS, BUFFER]);
                bench.poke(
                    near + u64::from(program.byte() % 32),
                    &program.number().to_le_bytes(),
                );
            }
            2 => {
                let function = program.pick(&[IDE_FUNCTION, AHCI_FUNCTION]);
                let offset = u32::from(program.byte() & !3);
                let old = bench.config_read(function, offset);
                bench.config_write(function, offset, program.number() as u32);
                // The bench expects the controllers where it left them.
                if matches!(offset, 4 | 0x20 | 0x24) {
                    bench.config_write(function, offset, old ^ u32::from(program.byte() & 4));
                }
            }
            3 | 4 if is_optical => {
                let (packet, dma) = (program.packet(), program.byte() < 128);
                match bus {
                    Bus::Ide => bench.ide_packet(&packet, dma, program.number() as u16),
                    Bus::Ahci => bench.ahci_packet(&packet, dma, &program.prds()),
                }
            }
            step if bus == Bus::Ide => ide_step(step, &mut program, &mut bench),
            step => ahci_step(step, &mut program, &mut bench),
        }
    }
    bench.wait_ms(10_000);
    assert_eq!(
        bench.storage.deadline(),
        None,
        "the devices never come to rest"
    );
    let summary = bench.finish();
    assert!(summary.findings.len() <= Mistake::ALL.len() * 3);
    for disk in &summary.disks {
        assert_eq!(
            disk.host_errors, 0,
            "a request reached the disk that it had to refuse"
        );
    }
    if let Some(recorder) = recorder {
        recorder.finish().unwrap();
        let log = log.0.lock().unwrap();
        LogReader::new(&log[..])
            .unwrap()
            .for_each(|record| _ = record.unwrap());
    }
    summary
}

fn ide_step(step: u8, program: &mut Program, bench: &mut Bench) {
    let width = program.pick(&[1, 2, 2, 4]);
    let port =
        program.pick(&[0x1F0, 0x1F0, 0x170, 0x3F0, 0xC000, 0xC008]) + u16::from(program.byte() % 8);
    let mut block = vec![program.byte(); program.pick(&[4, 512, 512, 8192])];
    match step {
        3..7 => bench.ide_command(&program.command()),
        7 | 8 => {
            bench.outb(0xC000, 0);
            bench.ide_dma(program.byte() < 128, &program.prds());
        }
        9 => Transport::IdePio.reset(bench),
        10 => _ = bench.storage.port_write(0x1F0, width, &block),
        11 | 12 => _ = bench.storage.port_read(0x1F0, width, &mut block),
        13 => _ = bench.storage.port_read(port, width, &mut block[..width]),
        _ => {
            _ = bench
                .storage
                .port_write(port, width, &program.number().to_le_bytes()[..width])
        }
    }
}

fn ahci_step(step: u8, program: &mut Program, bench: &mut Bench) {
    let (width, slot) = (
        program.pick(&[4, 4, 4, 1, 2, 8]),
        program.pick(&[0, 0, 1, 2, 31]),
    );
    let base = program.pick(&[0x100, 0x100, 0x100, 0, 0x180, 0x380]);
    let address = ABAR + base + u64::from(program.byte() & 63 & program.pick(&[!3, !3, !0]));
    match step {
        3..9 => {
            let cmd = program.command();
            bench.prepare(slot, &cmd, &program.prds());
            if step > 3 {
                bench.issue(slot, &cmd);
            }
        }
        9 => bench.set(program.pick(&[PX_CI, PX_SACT]), program.number() as u32),
        10 => Transport::Ncq.reset(bench),
        11 => bench.set_up(),
        12 => _ = bench.storage.mmio_read(address, &mut [0; 8][..width]),
        _ => {
            _ = bench
                .storage
                .mmio_write(address, &program.number().to_le_bytes()[..width])
        }
    }
}
