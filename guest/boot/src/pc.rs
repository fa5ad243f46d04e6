//! [`Platform`] and [`EventLoop`] on a real PC.

use alloc::boxed::Box;
use core::arch::asm;
use core::sync::atomic::{AtomicUsize, Ordering};
use core::time::Duration;

use headcrash_rt::{
    DmaArena, EventLoop, Halt, InterruptHandler, Irq, MsiMessage, Platform, SpinLock,
};

use crate::clock::{self, Clock};
use crate::console::Console;
use crate::interrupts::{self, Interrupts};
use crate::ring0::Service;
use crate::{cpus, port};

/// When the PIT will next interrupt, if it is running.
static ALARM: SpinLock<Option<Duration>> = SpinLock::new(None);

pub(crate) struct Pc {
    clock: Clock,
    cpus: AtomicUsize,
    /// Keeps one CPU's text out of the middle of another's.
    console: SpinLock<()>,
    dma: DmaArena,
    interrupts: SpinLock<Interrupts>,
}

impl Pc {
    pub(crate) fn new(dma: DmaArena) -> Self {
        let clock = Clock::new();
        let mut interrupts = Interrupts::new();
        interrupts.attach(
            Irq::Edge(clock::ALARM_LINE),
            Box::new(|| *ALARM.lock() = None),
        );
        Self {
            clock,
            cpus: AtomicUsize::new(1),
            console: SpinLock::new(()),
            dma,
            interrupts: SpinLock::new(interrupts),
        }
    }

    /// Handles this CPU's pending interrupts. Returns a bit for each.
    pub(crate) fn dispatch(&self) -> u32 {
        interrupts::dispatch(|number| self.interrupts.lock().run_handlers(number))
    }

    /// Makes sure of an interrupt at the deadline, or before it.
    pub(crate) fn interrupt_by(&self, deadline: Duration) {
        // Timeouts come and go with every command, so leave an earlier alarm as it is.
        let mut alarm = ALARM.lock();
        if alarm.is_none_or(|due| due > deadline) {
            let now = self.now();
            *alarm = Some(now + clock::set_alarm(deadline.saturating_sub(now)));
        }
    }

    /// Call it before the other CPUs start.
    pub(crate) fn set_cpu_count(&self, count: usize) {
        self.cpus.store(count, Ordering::Relaxed);
    }
}

impl EventLoop for Pc {
    fn now(&self) -> Duration {
        self.clock.now()
    }

    fn poll(&self) -> Result<(), Halt> {
        self.dispatch();
        Ok(())
    }

    fn idle(&self, deadline: Option<Duration>) -> Result<(), Halt> {
        if let Some(deadline) = deadline {
            self.interrupt_by(deadline);
        }
        Service::Idle.call();
        Ok(())
    }

    fn wake(&self, cpu: usize) {
        interrupts::wake_cpu(cpu);
    }

    fn cpu_count(&self) -> usize {
        self.cpus.load(Ordering::Relaxed)
    }

    fn current_cpu(&self) -> usize {
        cpus::current()
    }
}

impl Platform for Pc {
    fn in8(&self, port: u16) -> u8 {
        port::in8(port)
    }

    fn out8(&self, port: u16, value: u8) {
        port::out8(port, value);
    }

    fn in32(&self, port: u16, bytes: &mut [u8]) {
        match <&mut [u8; 4]>::try_from(&mut *bytes) {
            Ok(one) => *one = port::in32(port).to_le_bytes(),
            Err(_) => port::in32_string(port, bytes),
        }
    }

    fn out32(&self, port: u16, bytes: &[u8]) {
        match bytes.try_into() {
            Ok(one) => port::out32(port, u32::from_le_bytes(one)),
            Err(_) => port::out32_string(port, bytes),
        }
    }

    fn mmio_read(&self, address: u64) -> u32 {
        mmio_read(address)
    }

    fn mmio_write(&self, address: u64, value: u32) {
        mmio_write(address, value);
    }

    fn dma(&self) -> &DmaArena {
        &self.dma
    }

    fn attach(&self, irq: Irq, handler: InterruptHandler) {
        self.interrupts.lock().attach(irq, handler);
    }

    fn attach_msi(&self, handler: InterruptHandler) -> Option<MsiMessage> {
        self.interrupts.lock().attach_msi(handler)
    }

    fn stall(&self, duration: Duration) {
        let end = self.now() + duration;
        while self.now() < end {}
    }

    fn print(&self, text: &str) {
        let _turn = self.console.lock();
        Console::print(text);
    }
}

pub(crate) fn mmio_read(address: u64) -> u32 {
    let value;
    // SAFETY: a load changes no memory, and one from an unmapped address ends in a panic.
    unsafe {
        asm!("mov {:e}, [{}]", out(reg) value, in(reg) address, options(nostack, preserves_flags))
    };
    value
}

/// In assembly, so that it is one plain move, which the compiler orders with all other memory.
pub(crate) fn mmio_write(address: u64, value: u32) {
    assert!(
        crate::memory::is_device(address),
        "{address:#x} is not a device's address"
    );
    // SAFETY: the address is outside the RAM that this kernel uses.
    unsafe {
        asm!("mov [{}], {:e}", in(reg) address, in(reg) value, options(nostack, preserves_flags))
    };
}
