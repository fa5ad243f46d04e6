//! The state in which firmware leaves a channel.

use headcrash_ata::ide::DEVICE;
use headcrash_ata::{Control, TaskFile};

use super::channel::{Channel, SLAVE};
use crate::context::Context;
use crate::drive::Drive;

/// Device register bits that firmware sets for the sake of old drives.
const OBSOLETE: u8 = 0xA0;

impl Channel {
    /// The drive that firmware has booted from stays selected and ready, as boot sectors expect.
    pub(super) fn leave_as_firmware_would(&mut self, cx: &Context) {
        let left = cx.hardware.left;
        if left.nien {
            self.control |= Control::NIEN;
        }
        if left.failed_probe {
            self.bus_master.show_failure();
        }
        let selects_slave = left.selected_slave && !self.drives().any(Drive::has_been_read);
        if selects_slave {
            self.selected = SLAVE;
        }
        for unit in self.units.iter_mut().flatten() {
            match unit.drive.is_optical() {
                _ if unit.drive.has_been_read() || !unit.is_idle() => {}
                true if left.unprobed_optical => unit.show_signature(),
                false if left.failed_probe => unit.show_abort(),
                _ => {}
            }
            if selects_slave {
                unit.write(DEVICE, OBSOLETE | TaskFile::DEVICE_SLAVE);
            }
        }
    }
}
