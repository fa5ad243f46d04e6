//! The machine's one clock. It follows the host's, but can jump ahead and stand still.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::sync::lock;

const RUNNING: u64 = u64::MAX;

/// Any thread can read it. Only the first vCPU's thread changes it. Its clones are the same clock.
#[derive(Clone)]
pub(crate) struct Clock(Arc<Shared>);

struct Shared {
    start: Instant,
    /// The processor times of the vCPUs' threads.
    vcpu_clocks: Mutex<Vec<libc::clockid_t>>,
    /// What is added to each of those two, in nanoseconds.
    lead: AtomicI64,
    guest_lead: AtomicI64,
    /// The time at which it stands, or `RUNNING`.
    stopped_at: AtomicU64,
}

/// What the clock shows at one instant.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub(crate) now: Duration,
    guest_time: Duration,
}

impl Clock {
    /// Call it on the first vCPU's thread.
    pub(crate) fn start() -> Clock {
        let clock = Clock(Arc::new(Shared {
            start: Instant::now(),
            vcpu_clocks: Mutex::default(),
            lead: AtomicI64::new(0),
            guest_lead: AtomicI64::new(0),
            stopped_at: AtomicU64::new(RUNNING),
        }));
        clock.add_this_thread();
        clock
    }

    /// Counts the calling thread's processor time as the guest's.
    pub(crate) fn add_this_thread(&self) {
        let mut clock = 0;
        // SAFETY: the calling thread is alive, and the call writes one `clockid_t`.
        let status = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &raw mut clock) };
        lock(&self.0.vcpu_clocks).extend((status == 0).then_some(clock));
    }

    /// The time since the machine started.
    pub(crate) fn now(&self) -> Duration {
        match self.0.stopped_at.load(Acquire) {
            RUNNING => plus(self.0.start.elapsed(), &self.0.lead),
            time => Duration::from_nanos(time),
        }
    }

    /// The sum for all vCPUs. Each stands still while it sleeps, or waits for a processor.
    pub(crate) fn guest_time(&self) -> Duration {
        plus(self.vcpu_time(), &self.0.guest_lead)
    }

    pub(crate) fn jump(&self, by: Duration) {
        self.0.lead.fetch_add(nanoseconds(by), Release);
    }

    /// Makes it stand still until [`go_on_from`](Self::go_on_from).
    pub(crate) fn stop(&self) -> Reading {
        let (now, guest_time) = (self.now(), self.guest_time());
        let time = nanoseconds(now).cast_unsigned();
        self.0.stopped_at.store(time, Release);
        Reading { now, guest_time }
    }

    pub(crate) fn go_on_from(&self, reading: Reading) {
        let lead = |wanted, actual| nanoseconds(wanted) - nanoseconds(actual);
        (self.0.guest_lead).store(lead(reading.guest_time, self.vcpu_time()), Release);
        (self.0.lead).store(lead(reading.now, self.0.start.elapsed()), Release);
        self.0.stopped_at.store(RUNNING, Release);
    }

    fn vcpu_time(&self) -> Duration {
        let read = |clock| {
            let mut time = libc::timespec {
                tv_sec: 0,
                tv_nsec: 0,
            };
            // SAFETY: the call writes one `timespec`. It fails if the clock's thread has ended.
            let status = unsafe { libc::clock_gettime(clock, &raw mut time) };
            let time = Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?);
            (status == 0).then_some(time)
        };
        let clocks = lock(&self.0.vcpu_clocks);
        let times = clocks.iter().copied().filter_map(read);
        (times.reduce(Duration::saturating_add)).unwrap_or_else(|| self.0.start.elapsed())
    }
}

pub(crate) fn nanoseconds(time: Duration) -> i64 {
    time.as_nanos().try_into().unwrap_or(i64::MAX)
}

fn plus(time: Duration, lead: &AtomicI64) -> Duration {
    let sum = nanoseconds(time).saturating_add(lead.load(Acquire));
    Duration::from_nanos(sum.try_into().unwrap_or(0))
}
