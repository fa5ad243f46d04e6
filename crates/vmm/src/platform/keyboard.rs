//! An 8042 that is never busy, with a keyboard that types, and a mouse that only answers commands.

use std::collections::VecDeque;
use std::ops::ControlFlow::{self, Break, Continue};
use std::time::Duration;

use headcrash_devices::Ending;

use super::input::{Attention, Inbox, Listener, Manners, Way};
use super::keymap::{CodeSet, Stroke};
use crate::layout::irq;

const QUEUE_SIZE: usize = 16;

/// Set-up code reads the status a few times around each command. Many drivers keep just one key,
/// so the next waits for the guest to go idle.
const MANNERS: Manners = Manners {
    polls: 16,
    burst: 0,
    gap: Duration::from_millis(250),
    gap_if_never_idle: Duration::from_millis(10),
};

mod status {
    pub(super) const OUTPUT_FULL: u8 = 0x01;
    pub(super) const TESTED_AND_UNLOCKED: u8 = 0x14;
    pub(super) const FROM_MOUSE: u8 = 0x20;
}

mod mode {
    pub(super) const KEYBOARD_INTERRUPT: u8 = 0x01;
    pub(super) const MOUSE_INTERRUPT: u8 = 0x02;
    pub(super) const SYSTEM: u8 = 0x04;
    pub(super) const KEYBOARD_OFF: u8 = 0x10;
    pub(super) const MOUSE_OFF: u8 = 0x20;
    pub(super) const TRANSLATE: u8 = 0x40;
}

mod command {
    pub(super) const READ_MODE: u8 = 0x20;
    pub(super) const WRITE_MODE: u8 = 0x60;
    pub(super) const MOUSE_OFF: u8 = 0xA7;
    pub(super) const MOUSE_ON: u8 = 0xA8;
    pub(super) const TEST_MOUSE: u8 = 0xA9;
    pub(super) const SELF_TEST: u8 = 0xAA;
    pub(super) const TEST_KEYBOARD: u8 = 0xAB;
    pub(super) const KEYBOARD_OFF: u8 = 0xAD;
    pub(super) const KEYBOARD_ON: u8 = 0xAE;
    pub(super) const READ_INPUTS: u8 = 0xC0;
    pub(super) const READ_OUTPUTS: u8 = 0xD0;
    pub(super) const WRITE_OUTPUTS: u8 = 0xD1;
    pub(super) const ECHO_AS_KEYBOARD: u8 = 0xD2;
    pub(super) const ECHO_AS_MOUSE: u8 = 0xD3;
    pub(super) const SEND_TO_MOUSE: u8 = 0xD4;
    /// And above: the clear bits of the low four are pulsed.
    pub(super) const PULSE_OUTPUTS: u8 = 0xF0;
}

/// The output pin that holds the CPU out of reset.
const NOT_RESET: u8 = 0x01;
const A20_ON: u8 = 0x02;

const ACK: u8 = 0xFA;
const PASSED: u8 = 0xAA;
const SCAN_CODE_SET: u8 = 0xF0;
const IDENTIFY: u8 = 0xF2;
const START_SCANNING: u8 = 0xF4;
const STOP_SCANNING: u8 = 0xF5;
const RESET: u8 = 0xFF;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Keyboard,
    Mouse,
}

#[derive(Clone)]
pub(super) struct Controller {
    mode: u8,
    output: VecDeque<(Source, u8)>,
    last_output: u8,
    /// The command that the next data byte belongs to.
    awaiting: Option<u8>,
    /// The last byte that the keyboard was sent.
    keyboard_command: u8,
    interrupt: Option<u8>,
    is_scanning: bool,
    /// What the keyboard sends, before any translation.
    code_set: CodeSet,
    listener: Listener,
    /// The rest of the stroke that the guest has begun to read.
    codes: VecDeque<u8>,
}

impl Controller {
    pub(super) fn new() -> Controller {
        Controller {
            mode: mode::KEYBOARD_INTERRUPT | mode::SYSTEM | mode::MOUSE_OFF | mode::TRANSLATE,
            output: VecDeque::new(),
            last_output: 0,
            awaiting: None,
            keyboard_command: 0,
            interrupt: None,
            is_scanning: true,
            code_set: CodeSet::Two,
            listener: Listener::new(&MANNERS),
            codes: VecDeque::new(),
        }
    }

    pub(super) fn take_interrupt(&mut self) -> Option<u8> {
        self.interrupt.take()
    }

    /// Whether some of a stroke has yet to be read.
    pub(super) fn is_mid_stroke(&self) -> bool {
        !self.codes.is_empty()
    }

    /// Whether a key is waiting, and may be sent. `inbox` is `None` if input goes elsewhere.
    fn has_key(&self, inbox: Option<&Inbox>) -> bool {
        let is_on = self.is_scanning && self.mode & mode::KEYBOARD_OFF == 0;
        let is_typing = self.is_mid_stroke() || inbox.is_some_and(|inbox| !inbox.is_empty());
        // A handler may turn the keyboard off before it reads what it was called for.
        is_typing && self.output.is_empty() && (is_on || self.listener.is_offering())
    }

    pub(super) fn status(&mut self, inbox: Option<&Inbox>) -> u8 {
        let has_key = self.listener.poll(Way::StatusPoll, self.has_key(inbox));
        status::TESTED_AND_UNLOCKED
            | match self.output.front() {
                Some((Source::Mouse, _)) => status::OUTPUT_FULL | status::FROM_MOUSE,
                None if !has_key => 0,
                _ => status::OUTPUT_FULL,
            }
    }

    pub(super) fn read_data(&mut self, inbox: Option<&mut Inbox>, now: Duration) -> u8 {
        if let Some((_, byte)) = self.output.pop_front() {
            self.last_output = byte;
            self.announce();
        } else if self
            .listener
            .poll(Way::DataPoll, self.has_key(inbox.as_deref()))
        {
            self.listener.take(now);
            self.last_output = self.next_code(inbox).unwrap_or(self.last_output);
        }
        self.last_output
    }

    fn next_code(&mut self, inbox: Option<&mut Inbox>) -> Option<u8> {
        let set = match self.mode & mode::TRANSLATE {
            0 => self.code_set,
            _ => CodeSet::One,
        };
        let inbox = inbox?;
        while self.codes.is_empty() {
            self.codes.extend(Stroke::take(inbox)?.codes(set));
        }
        self.codes.pop_front()
    }

    /// The keyboard's line is open.
    pub(super) fn attend(&mut self, inbox: &Inbox, cpu: Attention, now: Duration) {
        let interrupts = self.mode & mode::KEYBOARD_INTERRUPT != 0;
        if interrupts && self.has_key(Some(inbox)) && self.listener.attend(cpu, now) {
            self.interrupt = Some(irq::KEYBOARD);
        }
    }

    pub(super) fn command(&mut self, byte: u8, now: Duration) -> ControlFlow<Ending> {
        if !matches!(byte, command::KEYBOARD_OFF | command::KEYBOARD_ON) {
            self.listener.note_set_up(now);
        }
        self.awaiting = None;
        match byte {
            command::READ_MODE => self.send(Source::Keyboard, &[self.mode]),
            command::MOUSE_OFF => self.mode |= mode::MOUSE_OFF,
            command::MOUSE_ON => self.mode &= !mode::MOUSE_OFF,
            command::KEYBOARD_OFF => self.mode |= mode::KEYBOARD_OFF,
            command::KEYBOARD_ON => self.mode &= !mode::KEYBOARD_OFF,
            command::SELF_TEST => self.send(Source::Keyboard, &[0x55]),
            command::TEST_MOUSE | command::TEST_KEYBOARD => self.send(Source::Keyboard, &[0]),
            command::READ_INPUTS => self.send(Source::Keyboard, &[0x80]),
            command::READ_OUTPUTS => self.send(Source::Keyboard, &[NOT_RESET | A20_ON]),
            command::WRITE_MODE | command::WRITE_OUTPUTS..=command::SEND_TO_MOUSE => {
                self.awaiting = Some(byte);
            }
            command::PULSE_OUTPUTS.. if byte & NOT_RESET == 0 => return Break(Ending::Reboot),
            _ => {}
        }
        Continue(())
    }

    pub(super) fn write_data(&mut self, byte: u8, now: Duration) -> ControlFlow<Ending> {
        self.listener.note_set_up(now);
        match self.awaiting.take() {
            Some(command::WRITE_MODE) => self.mode = byte,
            Some(command::WRITE_OUTPUTS) if byte & NOT_RESET == 0 => return Break(Ending::Reboot),
            Some(command::ECHO_AS_KEYBOARD) => self.send(Source::Keyboard, &[byte]),
            Some(command::ECHO_AS_MOUSE) => self.send(Source::Mouse, &[byte]),
            Some(command::SEND_TO_MOUSE) => self.send(Source::Mouse, mouse_reply(byte)),
            Some(_) => {}
            None => {
                let reply = self.keyboard_reply(byte);
                match (std::mem::replace(&mut self.keyboard_command, byte), byte) {
                    (SCAN_CODE_SET, 1) => self.code_set = CodeSet::One,
                    (SCAN_CODE_SET, 2) => self.code_set = CodeSet::Two,
                    (_, RESET) => (self.is_scanning, self.code_set) = (true, CodeSet::Two),
                    (_, START_SCANNING | STOP_SCANNING) => {
                        self.is_scanning = byte == START_SCANNING
                    }
                    _ => {}
                }
                // Talking to the keyboard turns its clock on.
                self.mode &= !mode::KEYBOARD_OFF;
                self.send(Source::Keyboard, reply);
            }
        }
        Continue(())
    }

    fn keyboard_reply(&self, byte: u8) -> &'static [u8] {
        const ECHO: u8 = 0xEE;
        match (byte, self.mode & mode::TRANSLATE != 0) {
            (0, true) if self.keyboard_command == SCAN_CODE_SET => &[ACK, 0x41],
            (0, false) if self.keyboard_command == SCAN_CODE_SET => match self.code_set {
                CodeSet::One => &[ACK, 1],
                CodeSet::Two => &[ACK, 2],
            },
            (ECHO, _) => &[ECHO],
            (IDENTIFY, true) => &[ACK, 0xAB, 0x41],
            (IDENTIFY, false) => &[ACK, 0xAB, 0x83],
            (RESET, _) => &[ACK, PASSED],
            _ => &[ACK],
        }
    }

    fn send(&mut self, source: Source, bytes: &[u8]) {
        let was_empty = self.output.is_empty();
        self.output.extend(bytes.iter().map(|&byte| (source, byte)));
        self.output.truncate(QUEUE_SIZE);
        if was_empty {
            self.announce();
        }
    }

    /// Interrupts for the byte that is now first.
    fn announce(&mut self) {
        let (enable, line) = match self.output.front() {
            Some((Source::Keyboard, _)) => (mode::KEYBOARD_INTERRUPT, irq::KEYBOARD),
            Some((Source::Mouse, _)) => (mode::MOUSE_INTERRUPT, irq::MOUSE),
            None => return,
        };
        self.interrupt = (self.mode & enable != 0).then_some(line);
    }
}

fn mouse_reply(byte: u8) -> &'static [u8] {
    const STATUS: u8 = 0xE9;
    const READ_MOVEMENT: u8 = 0xEB;
    match byte {
        STATUS => &[ACK, 0, 2, 100],
        READ_MOVEMENT => &[ACK, 0x08, 0, 0],
        IDENTIFY => &[ACK, 0],
        RESET => &[ACK, PASSED, 0],
        _ => &[ACK],
    }
}
