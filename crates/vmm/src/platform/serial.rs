//! The 16550s, COM1 to COM4.
//!
//! `vm-superio` has the registers, the transmitter and loopback. Input is laid over it, so that a
//! byte can be offered and taken back.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;

use vm_superio::Trigger;
use vm_superio::serial::NoEvents;

use super::input::{Attention, Inbox, Listener, Manners, Way};

/// Each port's first register, and its interrupt line.
pub(crate) const SERIAL_PORTS: [(u16, u8); 4] = [(0x3F8, 4), (0x2F8, 3), (0x3E8, 4), (0x2E8, 3)];

const DATA: u8 = 0;
const INTERRUPT_ENABLE: u8 = 1;
/// Interrupt Identification when read, FIFO Control when written.
const CAUSE_FIFO: u8 = 2;
const LINE_CONTROL: u8 = 3;
const MODEM_CONTROL: u8 = 4;
const LINE_STATUS: u8 = 5;

const RECEIVE_INTERRUPT: u8 = 0x01;
const TRANSMIT_INTERRUPT: u8 = 0x02;
const DATA_READY: u8 = 0x01;
const CAUSE_RECEIVED: u8 = 0xC4;
const DIVISOR_LATCH: u8 = 0x80;
const LOOPBACK: u8 = 0x10;

/// A guest that only transmits reads the status at most twice for a byte: before it and after.
/// A FIFO's worth in a millisecond or two is about the speed of a real line.
const MANNERS: Manners = Manners {
    polls: 2,
    burst: 15,
    gap: Duration::from_millis(2),
    gap_if_never_idle: Duration::from_millis(2),
};

#[derive(Default)]
struct Edge(Cell<bool>);

impl Trigger for Edge {
    type E = Infallible;

    fn trigger(&self) -> Result<(), Infallible> {
        self.0.set(true);
        Ok(())
    }
}

pub(super) struct Serial {
    uart: vm_superio::Serial<Edge, NoEvents, Vec<u8>>,
    listener: Listener,
    pub(super) has_sent: bool,
}

impl Clone for Serial {
    fn clone(&self) -> Serial {
        let uart = vm_superio::Serial::from_state(
            &self.uart.state(),
            Edge::default(),
            NoEvents,
            Vec::new(),
        );
        let uart = uart.expect("the state is one that a UART had");
        // It has just announced again whatever was pending.
        uart.interrupt_evt()
            .0
            .set(self.uart.interrupt_evt().0.get());
        Serial {
            uart,
            listener: self.listener.clone(),
            has_sent: self.has_sent,
        }
    }
}

impl Serial {
    pub(super) fn new() -> Serial {
        Serial {
            uart: vm_superio::Serial::new(Edge::default(), Vec::new()),
            listener: Listener::new(&MANNERS),
            has_sent: false,
        }
    }

    pub(super) fn take_interrupt(&mut self) -> bool {
        self.uart.interrupt_evt().0.take()
    }

    /// Whether the guest shows any sign of reading this port.
    pub(super) fn is_heeded(&mut self) -> bool {
        self.interrupts_on_input() || self.listener.is_heeded()
    }

    pub(super) fn interrupts_on_input(&mut self) -> bool {
        self.is_on_the_line() && self.is_enabled(RECEIVE_INTERRUPT)
    }

    /// `inbox` is `None` if input does not go to this port.
    pub(super) fn read(&mut self, register: u8, inbox: Option<&mut Inbox>, now: Duration) -> u8 {
        if !self.is_on_the_line() {
            return self.uart.read(register);
        }
        let inbox = inbox.filter(|inbox| !inbox.is_empty());
        let has_input = inbox.is_some();
        match register {
            LINE_STATUS if self.listener.poll(Way::StatusPoll, has_input) => {
                return self.uart.read(register) | DATA_READY;
            }
            // A 16550 names one cause at a time, and this one until the byte is read.
            CAUSE_FIFO
                if self.is_enabled(RECEIVE_INTERRUPT)
                    && self.listener.poll(Way::StatusPoll, has_input) =>
            {
                return CAUSE_RECEIVED;
            }
            DATA if self.listener.take(now) => {
                let byte = inbox.and_then(Inbox::take).unwrap_or(0);
                if matches!(byte, b'\r' | b'\n') {
                    self.listener.end_line();
                }
                return byte;
            }
            _ => {}
        }
        self.uart.read(register)
    }

    /// Returns the byte that goes out on the line, if one does.
    pub(super) fn write(&mut self, register: u8, byte: u8, now: Duration) -> Option<u8> {
        self.uart
            .write(register, byte)
            .expect("a vector takes every byte");
        if matches!(register, CAUSE_FIFO | LINE_CONTROL) || !self.is_on_the_line() {
            self.listener.note_set_up(now);
        }
        let sent = self.uart.writer_mut().pop()?;
        self.has_sent = true;
        self.listener.note_sent(now);
        // Each byte empties the transmitter anew, even for a driver that never reads the cause.
        if self.is_enabled(TRANSMIT_INTERRUPT) {
            self.uart.interrupt_evt().0.set(true);
        }
        Some(sent)
    }

    /// There is input for this port, and its line is open.
    pub(super) fn attend(&mut self, cpu: Attention, now: Duration) {
        if self.interrupts_on_input() && self.listener.attend(cpu, now) {
            self.uart.interrupt_evt().0.set(true);
        }
    }

    /// Whether the data register reaches the cable, and not the divisor or the loopback.
    fn is_on_the_line(&mut self) -> bool {
        self.uart.read(LINE_CONTROL) & DIVISOR_LATCH == 0
            && self.uart.read(MODEM_CONTROL) & LOOPBACK == 0
    }

    /// The divisor latch must be off.
    fn is_enabled(&mut self, interrupt: u8) -> bool {
        self.uart.read(INTERRUPT_ENABLE) & interrupt != 0
    }
}
