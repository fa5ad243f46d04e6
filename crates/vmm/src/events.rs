//! The event thread. It sleeps until something is due, so an idle guest uses next to no CPU.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::Ordering;
use std::task::Waker;
use std::time::Duration;

use headcrash_devices::Ending;

use crate::Stop;
use crate::alarm::wait;
use crate::parts::Machine;
use crate::storage::Next;
use crate::sync::lock;

/// A descriptor that `poll` skips.
const NOTHING: RawFd = -1;

pub(crate) struct Events<'a> {
    machine: &'a Machine,
    stop: Stop,
    input: Option<File>,
}

impl Events<'_> {
    pub(crate) fn new(machine: &Machine, stop: Stop, input: Option<File>) -> Events<'_> {
        Events {
            machine,
            stop,
            input,
        }
    }

    /// Serves the devices until there is a reason to end the run, or a vCPU has ended it.
    pub(crate) fn wait_for_ending(mut self) -> Ending {
        let Machine {
            disks, board, bell, ..
        } = self.machine;
        let waker = Waker::from(bell.clone());
        let [disk_bell, disk_alarm] = disks.descriptors();
        let board_alarm = board.descriptor();
        let reminder = self.machine.reminder_descriptor();
        loop {
            if self.machine.has_ended() || self.stop.poll(&waker) {
                return Ending::Stopped;
            }
            let until_measurement = {
                let mut stolen = lock(&self.machine.stolen);
                stolen.measure_if_due();
                stolen.time_to_next()
            };
            if self.machine.stands_still.load(Ordering::Acquire) {
                // The alarms go by the host's clock, and would ring again and again.
                wait([bell.as_raw_fd()], Some(until_measurement));
                bell.silence();
                continue;
            }
            let left = self.time_left();
            if left == Some(Duration::ZERO) {
                return Ending::Timeout;
            }
            let limit = left.map_or(until_measurement, |left| left.min(until_measurement));
            let input = self.input.as_ref().filter(|_| board.wants_input());
            let input = input.map_or(NOTHING, File::as_raw_fd);

            let watched = [
                bell.as_raw_fd(),
                disk_bell,
                disk_alarm,
                board_alarm,
                reminder,
                input,
            ];
            let [rang, io_done, disks_due, board_due, round_due, has_input] =
                wait(watched, Some(limit));
            if rang {
                bell.silence();
            }
            match (io_done || disks_due).then(|| disks.poll()) {
                Some(Next::CutPower) => return Ending::PowerCut,
                Some(Next::Exit) => self.machine.kicker.kick(),
                _ => {}
            }
            if board_due {
                board.poll();
            }
            if round_due {
                self.machine.remind();
            }
            if has_input {
                self.read_input();
            }
        }
    }

    fn time_left(&self) -> Option<Duration> {
        // The clock is read first, so that a stop of the process at any point is measured.
        let now = self.machine.now();
        if now >= self.machine.deadline()? {
            lock(&self.machine.stolen).measure();
        }
        Some(self.machine.deadline()?.saturating_sub(now))
    }

    fn read_input(&mut self) {
        let Some(input) = &mut self.input else { return };
        let mut bytes = [0; 256];
        match input.read(&mut bytes) {
            Ok(count @ 1..) => {
                self.machine.had_input.store(true, Ordering::Relaxed);
                self.machine
                    .board
                    .with(|platform, _| platform.typing.add(&bytes[..count]));
                self.machine.kicker.kick();
            }
            Err(e) if matches!(e.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
            // The line goes quiet, and the guest runs on.
            Ok(0) | Err(_) => {
                self.input = None;
                self.machine.input_is_open.store(false, Ordering::Relaxed);
            }
        }
    }
}
