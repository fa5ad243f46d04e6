//! The hardware, as drivers see it.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::fmt;
use core::time::Duration;

use crate::{DmaArena, Runtime};

/// Runs between tasks when its interrupt has arrived. It quiets the device and wakes tasks.
pub type InterruptHandler = Box<dyn Fn() + Send + Sync>;

/// A line of the interrupt controller, 0 to 15.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Irq {
    /// An ISA line, which interrupts when it rises.
    Edge(u8),
    /// A PCI line, which interrupts while it is high, and may be shared.
    Level(u8),
}

/// What a device writes, and where, to signal an interrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MsiMessage {
    /// The address to write.
    pub address: u32,
    /// The value to write.
    pub data: u16,
}

/// Ports, MMIO, DMA memory, interrupts and the console: real ones, or a simulation's.
pub trait Platform: Send + Sync {
    /// Reads a byte from a port.
    fn in8(&self, port: u16) -> u8;

    /// Writes a byte to a port.
    fn out8(&self, port: u16, value: u8);

    /// Fills `bytes` from a port, four at a time.
    fn in32(&self, port: u16, bytes: &mut [u8]);

    /// Writes `bytes` to a port, four at a time.
    fn out32(&self, port: u16, bytes: &[u8]);

    /// Reads a device's register. Later reads of DMA memory are not moved before it.
    fn mmio_read(&self, address: u64) -> u32;

    /// Writes a device's register, after all earlier writes to DMA memory.
    fn mmio_write(&self, address: u64, value: u32);

    /// Memory that devices can reach, all below 4 GiB.
    fn dma(&self) -> &DmaArena;

    /// Adds a handler to an interrupt line, and unmasks it.
    fn attach(&self, irq: Irq, handler: InterruptHandler);

    /// Gives a handler a message-signalled interrupt of its own, if one is left.
    fn attach_msi(&self, handler: InterruptHandler) -> Option<MsiMessage>;

    /// Waits without sleeping, for a few microseconds at most.
    fn stall(&self, duration: Duration);

    /// Writes to the console.
    fn print(&self, text: &str);
}

/// Everything that a guest is given.
#[derive(Clone)]
pub struct Machine {
    /// Its hardware.
    pub platform: Arc<dyn Platform>,
    /// Its tasks and clock.
    pub runtime: Runtime,
}

impl Machine {
    /// Writes to the console in one piece, so that `writeln!(machine, ...)` works.
    pub fn write_fmt(&self, arguments: fmt::Arguments<'_>) {
        self.platform.print(&alloc::fmt::format(arguments));
    }
}
