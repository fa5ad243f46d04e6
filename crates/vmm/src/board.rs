//! Joins the platform's devices to KVM and the console, as `storage` does for the disks.

use std::ops::ControlFlow;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use headcrash_devices::{Console, Ending};

use crate::Error;
use crate::alarm::{Alarm, Bell};
use crate::kvm::Vm;
use crate::platform::{Device, Platform};
use crate::sync::lock;

pub(crate) struct Board {
    state: Mutex<State>,
    vm: Arc<Vm>,
    start: Instant,
    /// Tells the event thread that the serial port has room for input again.
    bell: Arc<Bell>,
}

struct State {
    platform: Platform,
    alarm: Alarm,
}

/// The console, which only the vCPU writes. It is outside the lock because it may block.
pub(crate) struct Output {
    console: Box<dyn Console>,
    pending: Vec<u8>,
    pub(crate) bytes: u64,
}

impl Output {
    pub(crate) fn new(console: Box<dyn Console>) -> Output {
        Output {
            console,
            pending: Vec::new(),
            bytes: 0,
        }
    }

    fn flush(&mut self, now: Duration) -> ControlFlow<Ending> {
        if self.pending.is_empty() {
            return ControlFlow::Continue(());
        }
        self.bytes += self.pending.len() as u64;
        let flow = self.console.write(now, &self.pending);
        self.pending.clear();
        flow.map_break(|()| Ending::Stopped)
    }
}

impl Board {
    pub(crate) fn new(
        platform: Platform,
        vm: &Arc<Vm>,
        start: Instant,
        bell: &Arc<Bell>,
    ) -> Result<Board, Error> {
        let alarm = Alarm::new(start)?;
        Ok(Board {
            state: Mutex::new(State { platform, alarm }),
            vm: vm.clone(),
            start,
            bell: bell.clone(),
        })
    }

    /// `data` holds one or more accesses of `width` bytes.
    pub(crate) fn read(&self, device: Device, port: u16, width: usize, data: &mut [u8]) {
        self.access(|state, now| {
            for access in data.chunks_mut(width) {
                state.platform.read(device, port, access, now);
            }
        });
    }

    pub(crate) fn write(
        &self,
        device: Device,
        port: u16,
        width: usize,
        data: &[u8],
        output: &mut Output,
    ) -> ControlFlow<Ending> {
        let flow = self.access(|state, now| {
            let platform = &mut state.platform;
            data.chunks(width).try_for_each(|access| {
                platform.write(device, port, access, now, &mut output.pending)
            })
        });
        output.flush(self.start.elapsed())?;
        flow
    }

    pub(crate) fn wants_input(&self) -> bool {
        lock(&self.state).platform.serial.wants_input()
    }

    pub(crate) fn receive(&self, input: &[u8]) {
        self.access(|state, _| state.platform.serial.receive(input));
    }

    /// When this is readable, call [`Board::poll`].
    pub(crate) fn descriptor(&self) -> RawFd {
        lock(&self.state).alarm.as_raw_fd()
    }

    pub(crate) fn poll(&self) {
        self.access(|state, now| {
            state.alarm.silence();
            state.platform.rtc.advance(now);
        });
    }

    pub(crate) fn screen(&self) -> String {
        lock(&self.state).platform.vga.screen(self.vm.memory())
    }

    fn access<T>(&self, access: impl FnOnce(&mut State, Duration) -> T) -> T {
        let state = &mut *lock(&self.state);
        let was_full = !state.platform.serial.wants_input();
        let result = access(state, self.start.elapsed());
        for line in state.platform.take_interrupts() {
            self.vm.set_irq(line, true);
            self.vm.set_irq(line, false);
        }
        state.alarm.ring_by(state.platform.rtc.deadline());
        if was_full && state.platform.serial.wants_input() {
            self.bell.ring();
        }
        result
    }
}
