//! What SeaBIOS and our option ROM say and ask: the log, printed text, and keys.

use std::ops::ControlFlow::{self, Break, Continue};

use headcrash_devices::Ending;

use super::FwCfg;
use super::input::Inbox;
use super::keymap::Stroke;

/// The ROM writes here each call to INT 10h that prints or moves the cursor, as AX.
pub(crate) const BIOS_TEXT_PORT: u16 = 0x403;
/// It reads a key here for INT 16h when the caller only looks, and two ports on when it waits.
pub(crate) const BIOS_KEY_PORT: u16 = 0x404;
pub(super) const BIOS_KEY_WAIT_PORT: u16 = BIOS_KEY_PORT + 2;

/// A boot loader with no menu looks for a key a few times, and would swallow the kernel's input.
const LOOKS_OF_A_LISTENER: u32 = 64;
const LONGEST_LOG_LINE: usize = 100;

const MOVE_CURSOR: u8 = 0x02;
const WRITE_IN_COLOUR: u8 = 0x09;
const TELETYPE: u8 = 0x0E;

#[derive(Clone)]
pub(super) struct Firmware {
    pub(super) fw_cfg: FwCfg,
    log_line: Vec<u8>,
    /// The self-test is over, and the BIOS has begun to try the drives.
    pub(super) is_booting: bool,
    loader_ran: bool,
    first_failure: Option<String>,
    /// A character that is on the console already, and that the teletype may now print again.
    just_shown: Option<u8>,
    looks: u32,
}

impl Firmware {
    pub(super) fn new(fw_cfg: FwCfg) -> Firmware {
        Firmware {
            fw_cfg,
            log_line: Vec::new(),
            is_booting: false,
            loader_ran: false,
            first_failure: None,
            just_shown: None,
            looks: 0,
        }
    }

    /// Takes a byte of the log. SeaBIOS prints some lines both there and through INT 10h.
    ///
    /// When it has nothing left to boot, it would wait a minute and reboot, which counts as a pass.
    pub(super) fn log(&mut self, byte: u8, is_shown: bool) -> ControlFlow<Ending> {
        self.just_shown = is_shown.then_some(byte);
        if byte != b'\n' {
            self.log_line
                .extend((self.log_line.len() < LONGEST_LOG_LINE).then_some(byte));
            return Continue(());
        }
        let line = String::from_utf8_lossy(&std::mem::take(&mut self.log_line)).into_owned();
        if let Some(place) = line.strip_prefix("Booting from ") {
            self.is_booting = true;
            // It names a drive as it tries it, and an address as it jumps there.
            self.loader_ran |= place.contains(':');
        } else if let Some(why) = line.strip_prefix("Boot failed: ") {
            self.first_failure.get_or_insert(why.into());
        } else if line.starts_with("No bootable device") {
            return Break(Ending::Crash(self.why_nothing_booted()));
        }
        Continue(())
    }

    fn why_nothing_booted(&self) -> String {
        match self.first_failure.as_deref().unwrap_or_default() {
            _ if self.loader_ran => {
                "the boot loader gave up and returned to the BIOS, as loaders do after a read error"
                    .into()
            }
            why if why.contains("CDROM") => format!(
                "the BIOS found nothing to boot: the --cdrom needs a readable El Torito boot image \
                 for a BIOS, not only for UEFI; SeaBIOS says \"{why}\""
            ),
            _ => "the BIOS found nothing to boot: the first --disk needs 512-byte sectors, \
                  and a readable sector 0 that ends in 55 AA"
                .into(),
        }
    }

    /// The character that a call to INT 10h adds to the console, if any.
    ///
    /// Some programs print each one twice: first for its colour, then to move the cursor.
    pub(super) fn text(&mut self, function: u8, character: u8) -> Option<u8> {
        if (function, character, self.just_shown) == (TELETYPE, b'\r', Some(b'\n')) {
            return None;
        }
        let shown = (function == WRITE_IN_COLOUR).then_some(character);
        let is_repeat = std::mem::replace(&mut self.just_shown, shown) == Some(character);
        match function {
            MOVE_CURSOR => None,
            TELETYPE if is_repeat => None,
            _ => Some(character),
        }
    }

    /// The next key for INT 16h, or zero.
    pub(super) fn key(&mut self, caller_waits: bool, inbox: &mut Inbox) -> u16 {
        self.looks = self.looks.saturating_add(1);
        let listens = caller_waits || self.looks > LOOKS_OF_A_LISTENER;
        let stroke = listens.then(|| Stroke::take(inbox)).flatten();
        stroke.map_or(0, |stroke| stroke.for_bios())
    }
}
