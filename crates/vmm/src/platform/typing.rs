//! Where input goes: to the keyboard, or to one of the console's serial ports.

use super::input::Inbox;
use super::inventory::Inventory;
use super::serial::Serial;
use crate::Line;

#[derive(Clone)]
pub(crate) struct Typing {
    pub(crate) inbox: Inbox,
    on_keyboard: bool,
    /// The serial ports that may have input, by number.
    ports: Vec<usize>,
    /// The last of them that the guest has printed on.
    last_speaker: Option<usize>,
    /// The one that had just printed when the input was typed, as a prompt does.
    asker: Option<usize>,
}

impl Typing {
    pub(super) fn new(inventory: &Inventory, on_keyboard: bool) -> Typing {
        let numbers = 0..inventory.serial.len();
        let is_console =
            |&number: &usize| !on_keyboard && inventory.serial[number] == Line::Console;
        Typing {
            inbox: Inbox::default(),
            on_keyboard,
            ports: numbers.filter(is_console).collect(),
            last_speaker: None,
            asker: None,
        }
    }

    pub(crate) fn add(&mut self, input: &[u8]) {
        if self.inbox.is_empty() {
            self.asker = self.last_speaker;
        }
        self.inbox.waiting.extend(input);
    }

    pub(super) fn note_output(&mut self, port: usize) {
        if self.ports.contains(&port) {
            self.last_speaker = Some(port);
        }
    }

    pub(super) fn for_keyboard(&mut self) -> Option<&mut Inbox> {
        self.on_keyboard.then_some(&mut self.inbox)
    }

    /// The input, if it is for this port. Of those that the guest reads, the asker comes first,
    /// and then the highest: a second port is joined to the console because the shell is there.
    pub(super) fn for_serial(&mut self, port: usize, serial: &mut [Serial]) -> Option<&mut Inbox> {
        let mut candidates = self.asker.iter().chain(self.ports.iter().rev());
        let reader = candidates.find(|&&number| serial[number].is_heeded());
        let is_ours = reader.map_or(self.ports.contains(&port), |&reader| reader == port);
        is_ours.then_some(&mut self.inbox)
    }
}
