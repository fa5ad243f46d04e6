//! The first 16550, with input that waits until the guest listens.
//!
//! Piped input is there from the start, and drivers throw away whatever a UART holds while they set
//! it up. So a byte is offered only to a guest that has enabled the receive interrupt or is polling,
//! and is taken back if the guest reprograms the UART before reading it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::convert::Infallible;

use vm_superio::Trigger;
use vm_superio::serial::NoEvents;

const DATA: u8 = 0;
const INTERRUPT_ENABLE: u8 = 1;
const INTERRUPT_CAUSE: u8 = 2;
const LINE_STATUS: u8 = 5;

const RECEIVE_INTERRUPT: u8 = 0x01;
const TRANSMIT_INTERRUPT: u8 = 0x02;
const CAUSE_RECEIVED: u8 = 0xC4;
const DIVISOR_LATCH: u8 = 0x80;
const LOOPBACK: u8 = 0x10;

/// A guest that only transmits reads the line status once for each write.
const POLLS_OF_A_LISTENER: u8 = 2;

#[derive(Default)]
struct Edge(Cell<bool>);

impl Trigger for Edge {
    type E = Infallible;

    fn trigger(&self) -> Result<(), Infallible> {
        self.0.set(true);
        Ok(())
    }
}

pub(crate) struct Serial {
    uart: vm_superio::Serial<Edge, NoEvents, Vec<u8>>,
    input: VecDeque<u8>,
    /// Whether the UART holds a copy of the first byte of `input`.
    offered: bool,
    /// Reads of the line status in a row.
    polls: u8,
    has_sent: bool,
}

impl Serial {
    pub(super) fn new() -> Serial {
        Serial {
            uart: vm_superio::Serial::new(Edge::default(), Vec::new()),
            input: VecDeque::new(),
            offered: false,
            polls: 0,
            has_sent: false,
        }
    }

    pub(crate) fn wants_input(&self) -> bool {
        self.input.is_empty()
    }

    pub(crate) fn receive(&mut self, bytes: &[u8]) {
        self.input.extend(bytes);
        self.offer();
    }

    pub(super) fn has_sent(&self) -> bool {
        self.has_sent
    }

    pub(super) fn take_interrupt(&mut self) -> bool {
        self.uart.interrupt_evt().0.take()
    }

    pub(super) fn read(&mut self, register: u8) -> u8 {
        // A 16550 names one cause at a time, and this one until the byte is read. `vm-superio`
        // names all at once, and forgets them.
        if register == INTERRUPT_CAUSE && self.offered && self.is_enabled(RECEIVE_INTERRUPT) {
            return CAUSE_RECEIVED;
        }
        let value = self.uart.read(register);
        match register {
            LINE_STATUS => self.polls = self.polls.saturating_add(1),
            // The guest took a byte that it had waited for, so the next may follow at once.
            DATA if self.offered => {
                self.offered = false;
                self.input.pop_front();
            }
            _ => self.polls = 0,
        }
        self.offer();
        value
    }

    pub(super) fn write(&mut self, register: u8, byte: u8, console: &mut Vec<u8>) {
        if self.offered && register != DATA {
            self.offered = false;
            self.uart.read(DATA);
        }
        self.polls = 0;
        self.uart
            .write(register, byte)
            .expect("a vector takes every byte");
        if let Some(sent) = self.uart.writer_mut().pop() {
            console.push(sent);
            self.has_sent = true;
            // Each byte empties the transmitter anew, even for a driver that never reads the cause.
            if self.is_enabled(TRANSMIT_INTERRUPT) {
                self.uart.interrupt_evt().0.set(true);
            }
        }
        self.offer();
    }

    /// The divisor latch must be off.
    fn is_enabled(&mut self, interrupt: u8) -> bool {
        self.uart.read(INTERRUPT_ENABLE) & interrupt != 0
    }

    fn offer(&mut self) {
        let Some(&byte) = self.input.front().filter(|_| !self.offered) else {
            return;
        };
        let uart = self.uart.state();
        let listens =
            uart.interrupt_enable & RECEIVE_INTERRUPT != 0 || self.polls >= POLLS_OF_A_LISTENER;
        let is_ready = uart.line_control & DIVISOR_LATCH == 0
            && uart.modem_control & LOOPBACK == 0
            && uart.in_buffer.is_empty();
        self.offered = listens && is_ready && self.uart.enqueue_raw_bytes(&[byte]).is_ok();
    }
}
