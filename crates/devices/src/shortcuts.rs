//! What a VMM needs in order to spare the guest exits. Not part of the stable interface.

use crate::Storage;

#[doc(hidden)]
impl Storage {
    /// ABAR, if the AHCI controller answers there.
    pub fn ahci_base(&self) -> Option<u64> {
        self.pci.ahci_base()
    }

    /// Whether it interrupts by message, so that no line waits for an acknowledgement.
    pub fn ahci_uses_msi(&self) -> bool {
        self.pci.ahci.msi().is_some()
    }

    /// Passes `show` each register's offset and value, in an order in which a guest may see them.
    /// It leaves out the ports that nothing has reached since the last call.
    pub fn mirror_ahci(&mut self, show: impl FnMut(u64, u32)) {
        self.ahci.mirror(show, &self.cx);
    }

    /// The guest may have read any register from a mirror.
    pub fn assume_ahci_was_read(&mut self) {
        self.ahci.assume_read();
    }

    /// Whether a write to an IDE Data register could raise an interrupt.
    pub fn ide_awaits_data(&self) -> bool {
        self.ide.awaits_data()
    }

    /// Keeps new AHCI interrupts back, or delivers those that still have a cause.
    pub fn hold_ahci_interrupts(&mut self, hold: bool) {
        self.ahci.holding = hold;
        if !hold {
            self.ahci.update_interrupt(&mut self.pci.ahci, &mut self.cx);
        }
    }
}
