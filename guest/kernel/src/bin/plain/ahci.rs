//! NCQ on port 0: two writes to issue a command, and four reads and two writes for an interrupt.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use headcrash_ata::ahci::{
    CommandHeader, GlobalControl, PRD_TABLE, PortCommand, PortInterrupt, Prd, hba, port,
};
use headcrash_ata::fis::{HostToDevice, REGISTER_BYTES};
use headcrash_ata::log::{NCQ_ERROR, NcqError};
use headcrash_ata::{PAGE_BYTES, TaskFile, opcode};
use headcrash_boot::port::{in32, out32};
use headcrash_rt::{DmaBuffer, InterruptHandler, Irq, Machine, Platform, WaitQueue};

use crate::load::{Load, Request};

const ABAR: u32 = 0x24;
const MEMORY_AND_BUS_MASTER: u32 = 0b110;

const FIS_AREA: usize = 1024;
const LOG_PAGE: usize = 1536;
const TABLES: usize = 2048;
const TABLE_BYTES: usize = 256;

/// The registers, and what the interrupt handler has learnt from them.
struct Controller {
    platform: Arc<dyn Platform>,
    base: u64,
    /// The slots that were busy at the last interrupt, or have been issued since.
    busy: AtomicU32,
    failed: AtomicBool,
    progress: WaitQueue,
}

impl Controller {
    fn read(&self, register: u64) -> u32 {
        self.platform
            .mmio_read(self.base + port::base(0) + register)
    }

    fn write(&self, register: u64, value: u32) {
        self.platform
            .mmio_write(self.base + port::base(0) + register, value);
    }

    fn handle_interrupt(&self) {
        let ports = self.platform.mmio_read(self.base + hba::IS);
        if ports == 0 {
            return;
        }
        let causes = self.read(port::IS);
        self.write(port::IS, causes);
        self.failed
            .fetch_or(causes & PortInterrupt::TFES.bits() != 0, Relaxed);
        self.busy
            .store(self.read(port::SACT) | self.read(port::CI), Relaxed);
        self.platform.mmio_write(self.base + hba::IS, ports);
        self.progress.wake_all();
    }

    /// Reads PxCI straight after it was written, which a deferred write must not fool.
    fn poll(&self) {
        self.busy
            .store(self.read(port::CI) | self.read(port::SACT), Relaxed);
        self.failed.store(
            self.read(port::IS) & PortInterrupt::TFES.bits() != 0,
            Relaxed,
        );
    }

    fn stop(&self, keep: PortCommand) {
        self.write(port::CMD, keep.bits());
        let engines = if keep.is_empty() {
            PortCommand::CR | PortCommand::FR
        } else {
            PortCommand::CR
        };
        while self.read(port::CMD) & engines.bits() != 0 {}
    }

    fn start(&self) {
        self.write(port::SERR, u32::MAX);
        self.write(port::IS, u32::MAX);
        self.write(port::CMD, PortCommand::FRE.bits());
        self.write(port::CMD, (PortCommand::FRE | PortCommand::ST).bits());
        self.busy.store(0, Relaxed);
        self.failed.store(false, Relaxed);
    }
}

struct Driver {
    controller: Arc<Controller>,
    polled: bool,
    structures: DmaBuffer,
}

fn address(buffer: &DmaBuffer) -> u64 {
    buffer.bus_address().expect("DMA memory")
}

impl Driver {
    fn new(machine: &Machine, mode: &str) -> Self {
        let function = Function::find();
        // QEMU's quickest firmware assigns no addresses.
        if function.read(ABAR) == 0 {
            function.write(ABAR, 0xFEBF_1000);
        }
        let controller = Arc::new(Controller {
            platform: machine.platform.clone(),
            base: u64::from(function.read(ABAR) & !0xF),
            busy: AtomicU32::new(0),
            failed: AtomicBool::new(false),
            progress: WaitQueue::new(),
        });
        let mut structures = allocate(machine, TABLES + 32 * TABLE_BYTES);
        structures.fill(0);
        function.write(0x04, MEMORY_AND_BUS_MASTER);
        controller.stop(PortCommand::empty());
        controller.write(port::CLB, address(&structures) as u32);
        controller.write(port::FB, address(&structures) as u32 + FIS_AREA as u32);
        controller.start();

        let shared = controller.clone();
        function.enable(
            &*machine.platform,
            mode,
            Box::new(move || shared.handle_interrupt()),
        );
        let polled = mode == "poll";
        if !polled {
            let causes = PortInterrupt::DHRS
                | PortInterrupt::PSS
                | PortInterrupt::SDBS
                | PortInterrupt::TFES;
            controller.write(port::IE, causes.bits());
            let control = GlobalControl::AE | GlobalControl::IE;
            machine
                .platform
                .mmio_write(controller.base + hba::GHC, control.bits());
        }
        Self {
            controller,
            polled,
            structures,
        }
    }

    fn issue(&mut self, slot: u8, opcode: u8, file: TaskFile, buffer: Option<(u64, usize)>) {
        let table = TABLES + usize::from(slot) * TABLE_BYTES;
        let header = CommandHeader {
            fis_dwords: 5,
            write: opcode == opcode::WRITE_FPDMA_QUEUED,
            clear_busy: false,
            prd_count: buffer.is_some().into(),
            table: address(&self.structures) + table as u64,
        };
        let memory = &mut self.structures;
        memory[usize::from(slot) * CommandHeader::BYTES..][..CommandHeader::BYTES]
            .copy_from_slice(&header.to_bytes());
        memory[table..][..REGISTER_BYTES]
            .copy_from_slice(&HostToDevice::Command(opcode, file).to_bytes());
        if let Some((address, len)) = buffer {
            let prd = Prd {
                address,
                len: len as u32,
                interrupt: false,
            };
            memory[table + PRD_TABLE as usize..][..Prd::BYTES].copy_from_slice(&prd.to_bytes());
        }
        self.controller.busy.fetch_or(1 << slot, Relaxed);
        if matches!(
            opcode,
            opcode::READ_FPDMA_QUEUED | opcode::WRITE_FPDMA_QUEUED
        ) {
            self.controller.write(port::SACT, 1 << slot);
        }
        self.controller.write(port::CI, 1 << slot);
    }

    fn queue(&mut self, slot: u8, request: Request, sectors: u64, buffer: &DmaBuffer) {
        let opcode = if request.write {
            opcode::WRITE_FPDMA_QUEUED
        } else {
            opcode::READ_FPDMA_QUEUED
        };
        let file = TaskFile::queued(request.lba, sectors as u32, slot, false);
        self.issue(slot, opcode, file, Some((address(buffer), buffer.len())));
    }

    /// Waits until one of `slots` has completed or the port has failed. Returns the completed.
    async fn wait(&self, slots: u32) -> u32 {
        let controller = &self.controller;
        let completed = || slots & !controller.busy.load(Relaxed);
        let ready = || completed() != 0 || controller.failed.load(Relaxed);
        while self.polled && !ready() {
            controller.poll();
        }
        controller.progress.wait_until(ready).await;
        completed()
    }

    /// Restarts the port. Returns the slots that had completed, and the failed one's log.
    async fn recover(&mut self, slots: u32) -> (u32, NcqError) {
        let completed = slots & !self.controller.read(port::SACT);
        self.controller.stop(PortCommand::FRE);
        self.controller.start();
        let page = (address(&self.structures) + LOG_PAGE as u64, PAGE_BYTES);
        self.issue(
            0,
            opcode::READ_LOG_EXT,
            TaskFile::lba48(NCQ_ERROR.into(), 1),
            Some(page),
        );
        self.wait(1).await;
        let log = self.structures[LOG_PAGE..]
            .first_chunk()
            .and_then(NcqError::parse);
        (completed, log.expect("the queued error log"))
    }
}

fn allocate(machine: &Machine, bytes: usize) -> DmaBuffer {
    machine
        .platform
        .dma()
        .allocate(bytes)
        .expect("enough memory")
}

pub(crate) async fn run(machine: &Machine, load: &mut Load, mode: &str, depth: u8) {
    let mut driver = Driver::new(machine, mode);
    let new_slot = |_| (Request::default(), allocate(machine, load.bytes()));
    let mut slots: Vec<(Request, DmaBuffer)> = (0..depth).map(new_slot).collect();
    let (mut outstanding, mut aborted) = (0, 0);
    loop {
        for (slot, (request, buffer)) in (0..).zip(&mut slots) {
            if outstanding & 1 << slot == 0
                && let Some(new) = load.start(buffer)
            {
                *request = new;
                outstanding |= 1 << slot;
            } else if aborted & 1 << slot == 0 {
                continue;
            }
            driver.queue(slot, *request, load.sectors, buffer);
        }
        if outstanding == 0 {
            break;
        }
        let mut completed = driver.wait(outstanding).await;
        aborted = 0;
        if driver.controller.failed.load(Relaxed) {
            let log;
            (completed, log) = driver.recover(outstanding).await;
            load.failed_at(log.result.registers.lba);
            outstanding &= !(1 << log.tag.expect("a queued command failed"));
            aborted = outstanding & !completed;
        }
        outstanding &= !completed;
        for (slot, (request, buffer)) in slots.iter().enumerate() {
            if completed & 1 << slot != 0 {
                load.succeeded(*request, buffer);
            }
        }
    }
    driver.issue(0, opcode::FLUSH_CACHE_EXT, TaskFile::default(), None);
    driver.wait(1).await;
}

/// The AHCI controller's configuration address.
struct Function(u32);

impl Function {
    fn find() -> Self {
        let mut slots = (0..32).map(|slot| Self(1 << 31 | slot << 11));
        slots
            .find(|function| function.read(0x08) >> 16 == 0x0106)
            .expect("an AHCI controller")
    }

    fn read(&self, register: u32) -> u32 {
        out32(0xCF8, self.0 | register);
        in32(0xCFC)
    }

    fn write(&self, register: u32, value: u32) {
        out32(0xCF8, self.0 | register);
        out32(0xCFC, value);
    }

    /// Turns on the interrupt. An ICH9 has its 64-bit MSI capability at 80h.
    fn enable(&self, platform: &dyn Platform, mode: &str, handler: InterruptHandler) {
        if mode == "intx" {
            platform.attach(Irq::Level(self.read(0x3C) as u8), handler);
        } else if mode == "msi" {
            let message = platform.attach_msi(handler).expect("a free vector");
            self.write(0x84, message.address);
            self.write(0x8C, message.data.into());
            self.write(0x80, 1 << 16);
        }
    }
}
