//! Listens to SeaBIOS's log for one thing: that it has nothing to boot.
//!
//! It would then wait a minute and reboot, which would count as a pass.

use std::ops::ControlFlow::{self, Break, Continue};

use headcrash_devices::Ending;

const GIVING_UP: &[u8] = b"No bootable device";

#[derive(Default)]
pub(super) struct BiosLog {
    /// The start of the current line.
    line: Vec<u8>,
}

impl BiosLog {
    pub(super) fn write(&mut self, byte: u8) -> ControlFlow<Ending> {
        match byte {
            b'\n' if self.line == GIVING_UP => {
                return Break(Ending::Crash(
                    "the BIOS found nothing to boot: the first --disk needs 512-byte sectors, \
                     and a readable sector 0 that ends in 55 AA"
                        .into(),
                ));
            }
            b'\n' => self.line.clear(),
            _ if self.line.len() < GIVING_UP.len() => self.line.push(byte),
            _ => {}
        }
        Continue(())
    }
}
