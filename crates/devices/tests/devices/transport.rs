//! A correct driver for each way that a command can travel, in steps that tests can come between.

use headcrash_devices::Bus;
use headcrash_disk::Disk;

use crate::bench::*;

pub(crate) const GHC: u64 = 0x04;
pub(crate) const IS: u64 = 0x08;
pub(crate) const PX_CLB: u64 = 0x100;
pub(crate) const PX_FB: u64 = 0x108;
pub(crate) const PX_IS: u64 = 0x110;
pub(crate) const PX_IE: u64 = 0x114;
pub(crate) const PX_CMD: u64 = 0x118;
pub(crate) const PX_TFD: u64 = 0x120;
pub(crate) const PX_SIG: u64 = 0x124;
pub(crate) const PX_SSTS: u64 = 0x128;
pub(crate) const PX_SCTL: u64 = 0x12C;
pub(crate) const PX_SERR: u64 = 0x130;
pub(crate) const PX_SACT: u64 = 0x134;
pub(crate) const PX_CI: u64 = 0x138;
pub(crate) const TFES: u32 = 1 << 30;

pub(crate) const LIST: u64 = 0x1000;
pub(crate) const FIS_AREA: u64 = 0x1400;
pub(crate) const IDE_PRDS: u64 = 0x1800;
pub(crate) const BUFFER: u64 = 0x2_0000;

pub(crate) fn table(slot: u8) -> u64 {
    0x2000 + u64::from(slot) * 0x200
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Transport {
    IdePio,
    IdeDma,
    AhciPio,
    AhciDma,
    Ncq,
}
use Transport::*;

pub(crate) const TRANSPORTS: [Transport; 5] = [IdePio, IdeDma, AhciPio, AhciDma, Ncq];
/// One for each bus, for the commands that have no choice of protocol.
pub(crate) const BUSES: [Transport; 2] = [IdePio, AhciPio];

impl Transport {
    pub(crate) fn bus(self) -> Bus {
        if matches!(self, IdePio | IdeDma) {
            Bus::Ide
        } else {
            Bus::Ahci
        }
    }

    pub(crate) fn read(self, lba: u64, count: u16) -> Cmd {
        let cmd = Cmd::at([0x24, 0x25, 0x24, 0x25, 0x60][self as usize], lba, count);
        cmd.taking(usize::from(count) * 512)
    }

    pub(crate) fn write(self, lba: u64, data: &[u8]) -> Cmd {
        let opcode = [0x34, 0x35, 0x34, 0x35, 0x61][self as usize];
        Cmd::at(opcode, lba, (data.len() / 512) as u16).giving(data)
    }

    pub(crate) fn bench(self, words: &str) -> Bench {
        self.bench_on(patterned_disk(), words)
    }

    pub(crate) fn bench_on(self, disk: Disk, words: &str) -> Bench {
        let mut bench = Bench::new(config(self.bus(), disk, words));
        bench.set_up();
        bench
    }

    pub(crate) fn start(self, bench: &mut Bench, cmd: &Cmd) {
        bench.poke(BUFFER, &vec![0xEE; cmd.len]);
        bench.poke(BUFFER, &cmd.data);
        match self.bus() {
            Bus::Ide => bench.ide_start(cmd),
            Bus::Ahci => bench.ahci_start(0, cmd, BUFFER),
        }
    }

    /// `None` while the command is under way.
    pub(crate) fn reply(self, bench: &mut Bench, cmd: &Cmd) -> Option<Reply> {
        match self.bus() {
            Bus::Ide => bench.ide_reply(cmd),
            Bus::Ahci => bench.ahci_reply(cmd),
        }
    }

    pub(crate) fn run(self, bench: &mut Bench, cmd: &Cmd) -> Reply {
        self.start(bench, cmd);
        self.reply(bench, cmd).expect("no completion")
    }

    /// Runs a command that must succeed, and returns its data.
    pub(crate) fn ok(self, bench: &mut Bench, cmd: &Cmd) -> Vec<u8> {
        let reply = self.run(bench, cmd);
        assert_eq!(
            (reply.status, reply.error),
            (0x50, 0),
            "{self:?} {:#x}",
            cmd.opcode
        );
        reply.data
    }

    pub(crate) fn reset(self, bench: &mut Bench) {
        if self.bus() == Bus::Ide {
            bench.outb(0xC000, 0);
            bench.outb(0x3F6, 4);
            bench.outb(0x3F6, 0);
            bench.wait_ms(2);
            return drop(bench.ins(0x3F6, 1, 1));
        }
        bench.set(PX_CMD, 0x10);
        bench.set(PX_SCTL, 0x301);
        bench.wait_ms(1);
        bench.set(PX_SCTL, 0x300);
        bench.restart_port();
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Cmd {
    pub(crate) opcode: u8,
    pub(crate) features: u16,
    pub(crate) count: u16,
    pub(crate) lba: u64,
    pub(crate) device: u8,
    /// The bytes that it moves either way, and in each PIO block.
    pub(crate) len: usize,
    pub(crate) block: usize,
    pub(crate) data: Vec<u8>,
}

impl Cmd {
    pub(crate) fn new(opcode: u8) -> Self {
        Self::at(opcode, 0, 0)
    }

    pub(crate) fn at(opcode: u8, lba: u64, count: u16) -> Self {
        Self {
            opcode,
            lba,
            count,
            device: 0x40,
            block: 512,
            ..Self::default()
        }
    }

    pub(crate) fn features(self, features: u16) -> Self {
        Self { features, ..self }
    }

    pub(crate) fn device(self, device: u8) -> Self {
        Self { device, ..self }
    }

    pub(crate) fn taking(self, len: usize) -> Self {
        Self { len, ..self }
    }

    pub(crate) fn giving(self, data: &[u8]) -> Self {
        Self {
            len: data.len(),
            data: data.to_vec(),
            ..self
        }
    }

    fn is_queued(&self) -> bool {
        matches!(self.opcode, 0x60 | 0x61)
    }

    fn is_dma(&self) -> bool {
        matches!(self.opcode, 0x06 | 0x25 | 0x35 | 0x3D | 0x47 | 0xC8..=0xCB)
    }
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Reply {
    pub(crate) status: u8,
    pub(crate) error: u8,
    pub(crate) lba: u64,
    pub(crate) device: u8,
    pub(crate) count: u8,
    /// As much as arrived.
    pub(crate) data: Vec<u8>,
}

impl Reply {
    /// From a Register FIS or the NCQ error log.
    fn parse(fis: &[u8], data: Vec<u8>) -> Self {
        let lba = u64::from_le_bytes([fis[4], fis[5], fis[6], fis[8], fis[9], fis[10], 0, 0]);
        Self {
            status: fis[2],
            error: fis[3],
            lba,
            device: fis[7],
            count: fis[12],
            data,
        }
    }
}

impl Bench {
    pub(crate) fn set_up(&mut self) {
        self.config_write(IDE_FUNCTION, 4, 5);
        self.set(PX_CLB, LIST as u32);
        self.set(PX_FB, FIS_AREA as u32);
        self.set(PX_IE, u32::MAX);
        self.set(GHC, 0x8000_0002);
        self.restart_port();
    }

    pub(crate) fn restart_port(&mut self) {
        self.set(PX_CMD, 0x10);
        self.set(PX_SERR, u32::MAX);
        self.set(PX_IS, u32::MAX);
        self.set(PX_CMD, 0x11);
    }

    /// Fills a slot's header and table.
    pub(crate) fn prepare(&mut self, slot: u8, cmd: &Cmd, prds: &[(u64, u32)]) {
        let (features, count) = match cmd.is_queued() {
            true => (cmd.count, u16::from(slot) << 3),
            false => (cmd.features, cmd.count),
        };
        let (f, n, a) = (
            features.to_le_bytes(),
            count.to_le_bytes(),
            cmd.lba.to_le_bytes(),
        );
        let fis = [
            0x27, 0x80, cmd.opcode, f[0], a[0], a[1], a[2], cmd.device, a[3], a[4], a[5], f[1],
            n[0], n[1], 0, 0,
        ];
        self.poke(table(slot), &fis);
        for (&(address, len), place) in prds.iter().zip((table(slot) + 0x80..).step_by(16)) {
            self.poke(
                place,
                &(u128::from(address) | u128::from(len - 1) << 96).to_le_bytes(),
            );
        }
        let flags = 5 | u128::from(!cmd.data.is_empty()) << 6 | (prds.len() as u128) << 16;
        let header = flags | u128::from(table(slot)) << 64;
        self.poke(LIST + u64::from(slot) * 32, &header.to_le_bytes());
    }

    pub(crate) fn issue(&mut self, slot: u8, cmd: &Cmd) {
        if cmd.is_queued() {
            self.set(PX_SACT, 1 << slot);
        }
        self.set(PX_CI, 1 << slot);
    }

    pub(crate) fn ahci_start(&mut self, slot: u8, cmd: &Cmd, buffer: u64) {
        self.prepare(slot, cmd, &[(buffer, cmd.len as u32)][..cmd.len.min(1)]);
        self.issue(slot, cmd);
    }

    pub(crate) fn byte_count(&self) -> usize {
        u32::from_le_bytes(self.peek(LIST + 4, 4).try_into().unwrap()) as usize
    }

    fn ahci_reply(&mut self, cmd: &Cmd) -> Option<Reply> {
        let interrupts = self.get(PX_IS);
        let failed = interrupts & TFES != 0;
        if !failed && (self.get(PX_CI) | self.get(PX_SACT)) & 1 != 0 {
            return None;
        }
        self.set(PX_IS, interrupts);
        let data = self.peek(
            BUFFER,
            if cmd.data.is_empty() {
                self.byte_count()
            } else {
                0
            },
        );
        let [status, error, ..] = self.get(PX_TFD).to_le_bytes();
        let mut fis = self.peek(FIS_AREA + 0x40, 20);
        if failed {
            self.restart_port();
            if cmd.is_queued() {
                fis = self.queue_error_log();
                assert_eq!(fis[0], 0, "the tag");
            }
            assert_eq!(fis[2..4], [status, error]);
        }
        Some(Reply {
            status,
            error,
            ..Reply::parse(&fis, data)
        })
    }

    pub(crate) fn queue_error_log(&mut self) -> Vec<u8> {
        let page = AhciPio.ok(self, &Cmd::at(0x2F, 0x10, 1).taking(512));
        assert_eq!(
            page.iter().map(|&byte| u32::from(byte)).sum::<u32>() % 256,
            0
        );
        page
    }

    /// PACKET on the primary master, with this limit on a block's length.
    pub(crate) fn ide_packet(&mut self, packet: &[u8], dma: bool, limit: u16) {
        let [low, high] = limit.to_le_bytes();
        for (port, value) in [
            (0x1F6, 0xA0),
            (0x1F1, dma.into()),
            (0x1F4, low),
            (0x1F5, high),
            (0x1F7, 0xA0),
        ] {
            self.outb(port, value);
        }
        self.inb(0x3F6);
        self.storage
            .port_write(0x1F0, 2, &[packet, &[0; 12]].concat()[..12]);
    }

    /// PACKET on port 0, in slot 0.
    pub(crate) fn ahci_packet(&mut self, packet: &[u8], dma: bool, prds: &[(u64, u32)]) {
        self.prepare(0, &Cmd::at(0xA0, 0x08_0000, 0).features(dma.into()), prds);
        self.poke(LIST, &[5 | 1 << 5]);
        self.poke(table(0) + 0x40, &[packet, &[0; 16]].concat()[..16]);
        self.set(PX_CI, 1);
    }

    /// Writes the task file and the command, and nothing else.
    pub(crate) fn ide_command(&mut self, cmd: &Cmd) {
        let (f, n, a) = (
            cmd.features.to_le_bytes(),
            cmd.count.to_le_bytes(),
            cmd.lba.to_le_bytes(),
        );
        self.outb(0x1F6, cmd.device);
        for bytes in [
            [f[1], n[1], a[3], a[4], a[5]],
            [f[0], n[0], a[0], a[1], a[2]],
        ] {
            (0x1F1..)
                .zip(bytes)
                .for_each(|(port, byte)| self.outb(port, byte));
        }
        self.outb(0x1F7, cmd.opcode);
    }

    /// Starts the bus master on these regions.
    pub(crate) fn ide_dma(&mut self, to_memory: bool, prds: &[(u64, u32)]) {
        for (index, &(address, len)) in prds.iter().enumerate() {
            let last = u64::from(index + 1 == prds.len()) << 63;
            let prd = address | u64::from(len as u16) << 32 | last;
            self.poke(IDE_PRDS + index as u64 * 8, &prd.to_le_bytes());
        }
        self.outl(0xC004, IDE_PRDS as u32);
        self.outb(0xC002, 6);
        self.outb(0xC000, 1 | u8::from(to_memory) << 3);
    }

    fn ide_start(&mut self, cmd: &Cmd) {
        self.ide_command(cmd);
        if cmd.is_dma() {
            return self.ide_dma(cmd.data.is_empty(), &[(BUFFER, cmd.len as u32)]);
        }
        for block in cmd.data.chunks(cmd.block) {
            if self.inb(0x1F7) == 0x58 {
                self.storage.port_write(0x1F0, 2, block);
            }
        }
    }

    fn ide_reply(&mut self, cmd: &Cmd) -> Option<Reply> {
        let mut data = Vec::new();
        while self.inb(0x1F7) == 0x58 {
            data.extend(self.ins(0x1F0, 2, cmd.block.min(cmd.len - data.len())));
        }
        let status = self.inb(0x1F7);
        if status & 0x88 != 0 {
            return None;
        }
        if cmd.is_dma() {
            self.outb(0xC000, 0);
            data = self.peek(BUFFER, if cmd.data.is_empty() { cmd.len } else { 0 });
            while data.ends_with(&[0xEE; 512]) {
                data.truncate(data.len() - 512);
            }
        }
        let [error, count, a0, a1, a2, device] = [1, 2, 3, 4, 5, 6].map(|at| self.inb(0x1F0 + at));
        self.outb(0x3F6, 0x80);
        let [a3, a4, a5] = [3, 4, 5].map(|at| self.inb(0x1F0 + at));
        self.outb(0x3F6, 0);
        let lba = u64::from_le_bytes([a0, a1, a2, a3, a4, a5, 0, 0]);
        Some(Reply {
            status,
            error,
            lba,
            device,
            count,
            data,
        })
    }
}

pub(crate) fn identify(transport: Transport, bench: &mut Bench) -> Vec<u16> {
    let page = transport.ok(bench, &Cmd::new(0xEC).taking(512));
    page.chunks(2)
        .map(|word| u16::from_le_bytes([word[0], word[1]]))
        .collect()
}

pub(crate) fn smart(feature: u16, log: u64) -> Cmd {
    Cmd::at(0xB0, 0xC2_4F00 | log, 1).features(feature)
}

/// The raw values of SMART's reallocated, pending and CRC counts.
pub(crate) fn smart_counts(transport: Transport, bench: &mut Bench) -> [u8; 3] {
    let page = transport.ok(bench, &smart(0xD0, 0).taking(512));
    [5, 197, 199].map(|id| {
        page[2..362]
            .chunks(12)
            .find(|entry| entry[0] == id)
            .unwrap()[5]
    })
}

pub(crate) fn trim(lba: u64, count: u64) -> Cmd {
    let mut page = [0; 512];
    page[8..16].copy_from_slice(&(lba | count << 48).to_le_bytes());
    Cmd::at(0x06, 0, 1).features(1).giving(&page)
}
