//! The state in which firmware leaves a port.

use headcrash_ata::Status;
use headcrash_ata::ahci::{LinkError, PortInterrupt};

use super::engine::Engine;
use super::port::Port;
use crate::context::Context;
use crate::drive::Drive;

/// Where firmware keeps each port's command list and FIS area: in the BIOS's own part of the first
/// megabyte, which kernels leave alone.
const FIRMWARE_MEMORY: u64 = 0xF_8000;
const BYTES_FOR_A_PORT: u64 = 0x800;
const FIS_AREA: u64 = 0x400;

impl Port {
    /// A real BIOS, if one has run, has left the port clean, and running if it has a drive.
    pub(super) fn leave_as_firmware_would(&mut self, cx: &mut Context) {
        let (model, left) = (cx.hardware.ahci, cx.hardware.left);
        if model.staggers_spin_up || model.has_legacy_mode || left.high_lists {
            (self.command_engine, self.fis_engine) = Default::default();
            self.list = Default::default();
        }
        if self.drive.is_some() && left.running_ports {
            // Firmware that uses a drive has spun it up.
            self.start_on_firmwares_lists();
        } else if model.staggers_spin_up {
            self.spin_down();
        }
        if left.high_lists && !self.command_engine.enabled {
            self.list_address |= 1 << 32;
            self.fis_address |= 1 << 32;
        }
        if self.link.is_ready() {
            self.link.is_partial = left.partial_links;
            let is_unprobed = |drive: &Drive| drive.is_optical() && !drive.has_been_read();
            if left.unprobed_optical && self.drive.as_ref().is_some_and(is_unprobed) {
                self.status = Status::empty();
            }
        }
        if self.drive.is_some() && left.pending_interrupts {
            self.raise(PortInterrupt::DHRS | PortInterrupt::PSS);
            self.raise_link_errors(
                LinkError::EXCHANGED | LinkError::COMWAKE | LinkError::PHY_CHANGE,
            );
            // From its probe for an optical drive. That would have halted a running port.
            if !self.command_engine.enabled {
                self.raise(PortInterrupt::TFES);
            }
        }
        self.advance(cx);
    }

    fn start_on_firmwares_lists(&mut self) {
        if self.list_address == 0 {
            self.list_address = FIRMWARE_MEMORY + self.number as u64 * BYTES_FOR_A_PORT;
            self.fis_address = self.list_address + FIS_AREA;
        }
        (self.command_engine, self.fis_engine) = (Engine::RUNNING, Engine::RUNNING);
        self.link.signature_unposted = false;
    }
}
