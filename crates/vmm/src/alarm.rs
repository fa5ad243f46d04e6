//! The ways to wake the event thread: at a time, and at once.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::task::Wake;
use std::time::Duration;

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};
use vmm_sys_util::timerfd::TimerFd;

use crate::Error;
use crate::clock::Clock;
use crate::error::Doing;

/// A descriptor that becomes readable at a deadline.
pub(crate) struct Alarm {
    timer: TimerFd,
    clock: Clock,
    due: Option<Duration>,
}

impl Alarm {
    /// After `clock` has jumped, the alarm must be silenced and set again.
    pub(crate) fn new(clock: &Clock) -> Result<Alarm, Error> {
        Ok(Alarm {
            timer: TimerFd::new().doing("create a timer")?,
            clock: clock.clone(),
            due: None,
        })
    }

    /// Rings no later than `deadline`. An earlier setting stands, which spares a system call.
    pub(crate) fn ring_by(&mut self, deadline: Option<Duration>) {
        const LONGEST: Duration = Duration::from_secs(86_400);
        if let Some(deadline) = deadline
            && self.due.is_none_or(|due| deadline < due)
        {
            // A delay of zero would turn the timer off.
            let delay = deadline.saturating_sub(self.clock.now());
            let delay = delay.clamp(Duration::from_nanos(1), LONGEST);
            self.timer.reset(delay, None).expect("the delay is valid");
            self.due = Some(deadline);
        }
    }

    pub(crate) fn due(&self) -> Option<Duration> {
        self.due
    }

    /// Turns the alarm off, whether or not it has rung.
    pub(crate) fn silence(&mut self) {
        if self.due.take().is_some() {
            self.timer.clear().expect("the timer is open");
        }
    }
}

impl AsRawFd for Alarm {
    fn as_raw_fd(&self) -> RawFd {
        self.timer.as_raw_fd()
    }
}

/// A descriptor that any thread can make readable.
pub(crate) struct Bell(EventFd);

impl Bell {
    pub(crate) fn new() -> Result<Arc<Bell>, Error> {
        let event = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC).doing("create an eventfd")?;
        Ok(Arc::new(Bell(event)))
    }

    pub(crate) fn ring(&self) {
        // Fails only if the count is full, and then the bell is ringing already.
        let _ = self.0.write(1);
    }

    pub(crate) fn silence(&self) {
        // Fails only if the bell is silent already.
        let _ = self.0.read();
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.ring();
    }
}

impl AsRawFd for Bell {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// Which descriptors are ready. It uses `poll` because `epoll` refuses regular files.
pub(crate) fn wait<const N: usize>(descriptors: [RawFd; N], limit: Option<Duration>) -> [bool; N] {
    let mut watched = descriptors.map(|fd| libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    });
    let millis = limit.map_or(-1, |limit| {
        i32::try_from(limit.as_nanos().div_ceil(1_000_000)).unwrap_or(i32::MAX)
    });
    // SAFETY: the pointer and the count describe one live array. If a signal interrupts the call,
    // nothing is marked ready.
    unsafe { libc::poll(watched.as_mut_ptr(), N as libc::nfds_t, millis) };
    watched.map(|descriptor| descriptor.revents != 0)
}
