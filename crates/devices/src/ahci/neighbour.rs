//! Another PCI function on the controller's interrupt line.
//!
//! It interrupts just when that does most harm: after a command is issued, and before it has run.
//! Firmware serves it, so its line falls with no driver of its own.

use std::time::Duration;

use crate::context::{Context, IrqLine};
use crate::pci::Function;

/// How long a command waits for the guest to take the other interrupt.
pub(super) const HEAD_START: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub(super) struct Neighbour(IrqLine);

impl Neighbour {
    pub(super) fn new(line: u8) -> Self {
        Self(IrqLine::new(line))
    }

    pub(super) fn set(&mut self, is_calling: bool, pci: &mut Function, cx: &mut Context) {
        pci.show_interrupt(is_calling);
        self.0.set(is_calling && pci.uses_intx(), cx);
    }
}
