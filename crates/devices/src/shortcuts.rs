//! What a VMM needs beyond the registers. Not part of the stable interface.

use std::time::Duration;

use crate::drive::Drive;
use crate::{Finding, Origin, Storage};

#[doc(hidden)]
impl Storage {
    /// ABAR, if the AHCI controller answers there, and shortcuts to it cannot mislead a guest.
    pub fn ahci_base(&self) -> Option<u64> {
        // A mirror is a whole page.
        let fills_page = self.pci.wiring.abar_bytes() == 4096;
        (self.pci.ahci_base()).filter(|_| fills_page && self.ahci.allows_shortcuts(&self.cx))
    }

    /// The first port of each IDE channel's command block, if it answers.
    pub fn ide_command_ports(&self) -> [Option<u16>; 2] {
        self.ide.command_ports()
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
        self.cx.accesses.note_mirror();
    }

    /// Whether the AHCI registers will stay as they are, with no error in them, until the guest
    /// writes one. Only then has a guest nothing to poll for.
    pub fn ahci_is_settled(&self) -> bool {
        self.ahci.is_settled()
    }

    /// Whether the host is at work on a command of the AHCI controller's.
    pub fn ahci_awaits_host(&self) -> bool {
        self.ahci.drives().any(Drive::awaits_host)
    }

    /// Whether a write to an IDE Data register could raise an interrupt.
    pub fn ide_awaits_data(&self) -> bool {
        self.ide.awaits_data()
    }

    /// The bytes that an IDE drive has yet to get of a block that the guest has begun to write.
    pub fn ide_block_lacks(&self) -> usize {
        self.ide.block_lacks()
    }

    /// Whether a new finding waits for its location.
    pub fn has_unplaced_finding(&self) -> bool {
        self.cx.findings.has_news()
    }

    /// Asks for the location of each command too, for mistakes that show after the access.
    pub fn locate_commands(&mut self) {
        self.cx.findings.place_issues();
    }

    /// Makes a strike known when its command is issued, even if the drive looks at that later.
    pub fn foresee_strikes(&mut self) {
        self.cx.findings.foresees_strikes = true;
    }

    /// Who issued a command that a fault has struck since the last call, if commands are located.
    pub fn take_strike(&mut self) -> Option<Origin> {
        self.cx.findings.take_strike()
    }

    /// The mistakes so far, in order.
    pub fn findings(&self) -> &[Finding] {
        self.cx.findings.list()
    }

    /// Says who makes the accesses that follow. Some quirks spare the firmware, and others take
    /// effect when the guest first reaches a controller.
    pub fn set_firmware_driving(&mut self, is_firmware: bool) {
        self.cx.set_firmware_driving(is_firmware);
    }

    /// When the last command that has ended began.
    pub fn last_command_start(&self) -> Duration {
        let last = self.cx.recent_commands.back();
        Duration::from_nanos(last.map_or(0, |command| command.start_ns))
    }

    /// Whether nothing more will happen unless the guest makes an access.
    pub fn is_at_rest(&self) -> bool {
        self.deadline().is_none() && !self.awaits_host()
    }

    /// Whether any drive has a command that has not ended.
    pub fn has_commands_in_flight(&self) -> bool {
        self.drives().any(Drive::has_commands_in_flight)
    }

    /// Whether the host is at work on any command.
    pub fn awaits_host(&self) -> bool {
        self.drives().any(Drive::awaits_host)
    }

    /// The reads that count towards a finding. Devices at rest are changed by no other.
    pub fn counted_polls(&self) -> u32 {
        self.ide.counted_polls()
    }

    /// Keeps new AHCI interrupts back, or delivers those that still have a cause.
    pub fn hold_ahci_interrupts(&mut self, hold: bool) {
        self.ahci.holding = hold;
        if !hold {
            self.ahci.update_interrupt(&mut self.pci, &mut self.cx);
        }
    }
}
