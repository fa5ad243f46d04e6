//! Joins the platform's devices to KVM, as `storage` does for the disks.

use std::ops::ControlFlow;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use headcrash_devices::Ending;

use crate::alarm::{Alarm, Bell};
use crate::clock::Clock;
use crate::kvm::Vm;
use crate::platform::{Device, HPET, Platform, PortMap, Shown, TextScreen};
use crate::sync::lock;
use crate::{Error, Picture};

pub(crate) struct Board {
    pub(crate) ports: PortMap,
    state: Mutex<State>,
    vm: Arc<Vm>,
    clock: Clock,
    /// Tells the event thread that it may read more input.
    bell: Arc<Bell>,
}

struct State {
    platform: Platform,
    alarm: Alarm,
    /// The lines that KVM has been told the HPET holds high.
    levels: u32,
    holds_input: bool,
}

impl State {
    fn wants_input(&self) -> bool {
        !self.holds_input && self.platform.typing.inbox.is_empty()
    }
}

impl Board {
    pub(crate) fn new(
        platform: Platform,
        vm: &Arc<Vm>,
        clock: &Clock,
        bell: &Arc<Bell>,
    ) -> Result<Board, Error> {
        let mut alarm = Alarm::new(clock)?;
        alarm.ring_by(platform.deadline(true));
        Ok(Board {
            ports: platform.ports.clone(),
            state: Mutex::new(State {
                platform,
                alarm,
                levels: 0,
                holds_input: true,
            }),
            vm: vm.clone(),
            clock: clock.clone(),
            bell: bell.clone(),
        })
    }

    /// `data` holds one or more accesses of `width` bytes.
    pub(crate) fn read(&self, device: Device, port: u16, width: usize, data: &mut [u8]) {
        self.with(|platform, now| {
            for access in data.chunks_mut(width) {
                platform.read(device, port, access, now);
            }
        });
    }

    pub(crate) fn write(
        &self,
        device: Device,
        port: u16,
        width: usize,
        data: &[u8],
        shown: &mut Shown,
    ) -> ControlFlow<Ending> {
        self.with(|platform, now| {
            (data.chunks(width))
                .try_for_each(|access| platform.write(device, port, access, now, shown))
        })
    }

    pub(crate) fn read_hpet(&self, address: u64, data: &mut [u8]) {
        self.with(|platform, now| platform.hpet.read(address - HPET.start, data, now));
    }

    pub(crate) fn write_hpet(&self, address: u64, data: &[u8]) {
        self.with(|platform, now| platform.hpet.write(address - HPET.start, data, now));
    }

    /// Whether the event thread should read the machine's input file.
    pub(crate) fn wants_input(&self) -> bool {
        lock(&self.state).wants_input()
    }

    pub(crate) fn is_input_read(&self) -> bool {
        lock(&self.state).platform.typing.inbox.is_empty()
    }

    /// What the guest has read of its input, without the first `known` bytes.
    pub(crate) fn input_read_after(&self, known: usize) -> Vec<u8> {
        lock(&self.state).platform.typing.inbox.read[known..].to_vec()
    }

    pub(crate) fn hold_input(&self, holds: bool) {
        self.access(|state, _| state.holds_input = holds);
    }

    /// When this is readable, call [`Board::poll`].
    pub(crate) fn descriptor(&self) -> RawFd {
        lock(&self.state).alarm.as_raw_fd()
    }

    pub(crate) fn poll(&self) {
        self.access(|state, now| {
            state.alarm.silence();
            state.platform.advance(now);
        });
    }

    /// Puts in the devices of a checkpoint, whose interrupt controllers know of their lines already.
    pub(crate) fn restore(&self, platform: Platform) {
        let state = &mut *lock(&self.state);
        (state.levels, state.platform) = (platform.hpet.levels(), platform);
    }

    pub(crate) fn screen(&self) -> Option<TextScreen> {
        lock(&self.state).platform.vga.text(self.vm.memory())
    }

    pub(crate) fn picture(&self) -> Option<Picture> {
        (lock(&self.state).platform.vga).picture(self.vm.memory(), self.vm.device_memory())
    }

    /// Uses the devices, and passes their interrupts on.
    pub(crate) fn with<T>(&self, access: impl FnOnce(&mut Platform, Duration) -> T) -> T {
        self.access(|state, now| access(&mut state.platform, now))
    }

    fn access<T>(&self, access: impl FnOnce(&mut State, Duration) -> T) -> T {
        let state = &mut *lock(&self.state);
        let wanted_input = state.wants_input();
        let result = access(state, self.clock.now());
        self.drive_lines(state);
        state.alarm.ring_by(state.platform.deadline(true));
        if !wanted_input && state.wants_input() {
            self.bell.ring();
        }
        result
    }

    fn drive_lines(&self, state: &mut State) {
        let lines = |bits: u32| {
            (0..(u32::BITS - bits.leading_zeros()) as u8).filter(move |line| bits >> line & 1 != 0)
        };
        for line in lines(state.platform.take_edges()) {
            self.vm.set_irq(line, true);
            self.vm.set_irq(line, false);
        }
        let levels = state.platform.hpet.levels();
        for line in lines(std::mem::replace(&mut state.levels, levels) ^ levels) {
            self.vm.set_irq(line, levels >> line & 1 != 0);
        }
    }
}
