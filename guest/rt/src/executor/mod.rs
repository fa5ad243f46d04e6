//! An executor, for one CPU or several.

mod shared;
mod task;

use alloc::sync::Arc;
use core::fmt;
use core::task::{Context, Poll};
use core::time::Duration;

use self::shared::Shared;
use self::task::Job;
use crate::sync::deferred;
use crate::{Runtime, SpinLock};

/// An [`Executor`]'s clock, and its source of wake-ups from outside.
pub trait EventLoop: Send + Sync {
    /// The time on a monotonic clock.
    fn now(&self) -> Duration;

    /// Delivers pending events. Called between tasks, so it must be cheap.
    fn poll(&self) -> Result<(), Halt> {
        Ok(())
    }

    /// No task is ready: sleeps until an event or `deadline`. It may return early.
    fn idle(&self, deadline: Option<Duration>) -> Result<(), Halt>;

    /// Makes that CPU's [`idle`](Self::idle) return: the present call, or else its next. It is
    /// needed only where a task can be woken while the CPU sleeps, as from another CPU.
    fn wake(&self, _cpu: usize) {}

    /// The number of CPUs that run tasks, real or simulated.
    fn cpu_count(&self) -> usize {
        1
    }

    /// The caller's CPU, below [`cpu_count`](Self::cpu_count).
    fn current_cpu(&self) -> usize {
        0
    }
}

/// Why an executor gave up before its future was done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// Every task sleeps, and nothing can wake one.
    Deadlock,
    /// The event loop ended the run.
    Stopped,
}

impl fmt::Display for Halt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Deadlock => "every task sleeps, and nothing can wake one",
            Self::Stopped => "the run was stopped",
        })
    }
}

impl core::error::Error for Halt {}

/// Which ready task runs next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The one that has waited longest.
    Fifo,
    /// Any, chosen repeatably from this seed.
    Seeded(u64),
}

/// Runs tasks on the calling CPU, which is number 0, and on any that have a [`Helper`].
/// Dropping it drops them.
///
/// A task that wakes goes to an idle CPU if there is one. An interrupt handler may wake it.
pub struct Executor {
    shared: Arc<Shared>,
    rng: Option<fastrand::Rng>,
}

/// Lets another CPU run an [`Executor`]'s tasks.
#[derive(Clone)]
pub struct Helper(Arc<Shared>);

impl Executor {
    /// An executor driven by `events`.
    pub fn new(events: Arc<dyn EventLoop>, order: Order) -> Self {
        let rng = match order {
            Order::Fifo => None,
            Order::Seeded(seed) => Some(fastrand::Rng::with_seed(seed)),
        };
        let shared = Shared::new(events);
        Self { shared, rng }
    }

    /// An executor in seeded order, whose clock starts at zero and jumps to the next timer
    /// whenever every task sleeps.
    pub fn simulated(seed: u64) -> Self {
        Self::new(Arc::new(SimulatedClock::default()), Order::Seeded(seed))
    }

    /// The handle for this executor's tasks.
    pub fn runtime(&self) -> Runtime {
        Runtime::new(self.shared.clone())
    }

    /// The handle for the other CPUs.
    pub fn helper(&self) -> Helper {
        Helper(self.shared.clone())
    }

    /// Runs `future`, and the spawned tasks beside it, until it is done.
    /// Unfinished tasks go on in the next call.
    pub fn block_on<F: Future>(&mut self, future: F) -> Result<F::Output, Halt> {
        let main = Job::for_main(&self.shared);
        let outcome = self.run_until(future, &main);
        // An interrupt handler may still be using one of its wakers.
        deferred::drop_last(main);
        outcome
    }

    fn run_until<F: Future>(&mut self, future: F, main: &Arc<Job>) -> Result<F::Output, Halt> {
        let mut future = core::pin::pin!(future);
        let waker = main.clone().into();
        main.wake_up();
        loop {
            let job = self.shared.next_ready(0, self.rng.as_mut())?;
            if !Arc::ptr_eq(&job, main) {
                self.shared.run(job);
            } else if let Poll::Ready(output) =
                job.take_turn(|| future.as_mut().poll(&mut Context::from_waker(&waker)))
            {
                return Ok(output);
            }
        }
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.shared.drop_tasks();
        deferred::collect();
    }
}

impl Helper {
    /// The most CPUs that can run one executor's tasks.
    pub const MAX_CPUS: usize = usize::BITS as usize;

    /// Runs tasks on the calling CPU, until the event loop halts it.
    ///
    /// # Panics
    ///
    /// If `cpu` is not below [`MAX_CPUS`](Self::MAX_CPUS).
    pub fn run(&self, cpu: usize) -> Halt {
        assert!(cpu < Self::MAX_CPUS, "there can be no CPU {cpu}");
        loop {
            match self.0.next_ready(cpu, None) {
                Ok(job) => self.0.run(job),
                Err(halt) => return halt,
            }
        }
    }

    /// Wakes the timers that are due, and returns the next deadline.
    pub(crate) fn fire_timers(&self) -> Option<Duration> {
        self.0.fire_timers()
    }
}

#[derive(Default)]
struct SimulatedClock(SpinLock<Duration>);

impl EventLoop for SimulatedClock {
    fn now(&self) -> Duration {
        *self.0.lock()
    }

    fn idle(&self, deadline: Option<Duration>) -> Result<(), Halt> {
        *self.0.lock() = deadline.ok_or(Halt::Deadlock)?;
        Ok(())
    }
}
