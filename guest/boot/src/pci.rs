//! Finds the disk controllers, as a kernel does before it calls a driver.
//!
//! A board may have several of a kind, and some with no drives. So try each.

use alloc::vec::Vec;

pub use headcrash_drivers::IdeChannel;
pub use headcrash_drivers::pci::{BUS_MASTER, Function, IO_SPACE, MEMORY_SPACE};
use headcrash_drivers::pci::{CLASS_IDE, CLASS_SATA, INTERFACE_AHCI, enumerate};
use headcrash_rt::Irq;

use crate::pc;

const ABAR: u8 = 5;

/// An AHCI controller.
#[derive(Clone, Copy)]
pub struct AhciController {
    /// The address of its registers, both physical and virtual.
    pub base: usize,
    /// The size of its registers in bytes.
    pub size: usize,
    /// `None` if firmware has routed no line to it.
    pub irq: Option<Irq>,
    /// Its configuration space.
    pub function: Function<'static>,
}

/// Every function on bus 0 and behind its bridges, as firmware left it.
pub fn functions() -> Vec<Function<'static>> {
    enumerate(&**pc())
}

/// Each AHCI controller, with its registers, its DMA and its interrupt line turned on.
pub fn ahci_controllers() -> impl Iterator<Item = AhciController> {
    let is_ahci = |it: &Function<'_>| (it.class, it.interface) == (CLASS_SATA, INTERFACE_AHCI);
    let found = functions().into_iter().filter(is_ahci);
    found.filter_map(|function| {
        let controller = AhciController {
            base: function.memory_bar(ABAR)? as usize,
            size: function.memory_bar_size(ABAR),
            irq: function.interrupt_line().map(Irq::Level),
            function,
        };
        function.enable(MEMORY_SPACE | BUS_MASTER);
        Some(controller)
    })
}

/// Each IDE channel, in legacy or native mode, with its controller's ports and DMA turned on.
pub fn ide_channels() -> impl Iterator<Item = IdeChannel> {
    let found = functions().into_iter().filter(|it| it.class == CLASS_IDE);
    found.flat_map(|function| {
        function.enable(IO_SPACE | BUS_MASTER);
        (0..2).filter_map(move |channel| IdeChannel::of(&function, channel))
    })
}
