//! An executor for one CPU.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::sync::{Arc, Weak};
use alloc::task::Wake;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering};
use core::task::{Context, Poll, Waker};
use core::time::Duration;
use core::{fmt, mem};

use crate::{Runtime, Scheduler, SpinLock, Task, Timer};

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
}

/// Why an executor gave up before its future was done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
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
#[non_exhaustive]
pub enum Order {
    /// The one that has waited longest.
    Fifo,
    /// Any, chosen repeatably from this seed.
    Seeded(u64),
}

/// Runs tasks on the calling CPU. Dropping it drops them.
pub struct Executor {
    shared: Arc<Shared>,
    rng: Option<fastrand::Rng>,
    tasks: BTreeMap<TaskId, (Task, Waker)>,
}

type TaskId = u64;

/// Stands for the future given to `block_on`.
const MAIN: TaskId = 0;

struct Shared {
    events: Arc<dyn EventLoop>,
    state: SpinLock<State>,
}

#[derive(Default)]
struct State {
    ready: VecDeque<Arc<TaskWaker>>,
    spawned: Vec<(TaskId, Task)>,
    timers: BTreeMap<Timer, Waker>,
    last_id: u64,
}

struct TaskWaker {
    task: TaskId,
    queued: AtomicBool,
    shared: Weak<Shared>,
}

impl Executor {
    /// An executor driven by `events`.
    pub fn new(events: Arc<dyn EventLoop>, order: Order) -> Self {
        let rng = match order {
            Order::Fifo => None,
            Order::Seeded(seed) => Some(fastrand::Rng::with_seed(seed)),
        };
        let shared = Arc::new(Shared {
            events,
            state: SpinLock::default(),
        });
        Self {
            shared,
            rng,
            tasks: BTreeMap::new(),
        }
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

    /// Runs `future`, and the spawned tasks beside it, until it is done.
    /// Unfinished tasks go on in the next call.
    pub fn block_on<F: Future>(&mut self, future: F) -> Result<F::Output, Halt> {
        let mut future = core::pin::pin!(future);
        let waker = self.schedule(MAIN);
        loop {
            match self.next_ready()? {
                MAIN => {
                    if let Poll::Ready(output) =
                        future.as_mut().poll(&mut Context::from_waker(&waker))
                    {
                        return Ok(output);
                    }
                }
                id => self.poll_task(id),
            }
        }
    }

    fn schedule(&self, task: TaskId) -> Waker {
        let shared = Arc::downgrade(&self.shared);
        let waker = Waker::from(Arc::new(TaskWaker {
            task,
            queued: AtomicBool::new(false),
            shared,
        }));
        waker.wake_by_ref();
        waker
    }

    fn poll_task(&mut self, id: TaskId) {
        if let Some((task, waker)) = self.tasks.get_mut(&id)
            && task
                .as_mut()
                .poll(&mut Context::from_waker(waker))
                .is_ready()
        {
            self.tasks.remove(&id);
        }
    }

    fn next_ready(&mut self) -> Result<TaskId, Halt> {
        let spawned = mem::take(&mut self.shared.state.lock().spawned);
        for (id, task) in spawned {
            let waker = self.schedule(id);
            self.tasks.insert(id, (task, waker));
        }
        loop {
            self.shared.events.poll()?;
            let next_timer = self.shared.fire_timers();
            match self.pop_ready() {
                Some(waker) => {
                    waker.queued.store(false, Ordering::SeqCst);
                    return Ok(waker.task);
                }
                None => self.shared.events.idle(next_timer)?,
            }
        }
    }

    fn pop_ready(&mut self) -> Option<Arc<TaskWaker>> {
        let ready = &mut self.shared.state.lock().ready;
        match &mut self.rng {
            Some(rng) if ready.len() > 1 => ready.swap_remove_front(rng.usize(..ready.len())),
            _ => ready.pop_front(),
        }
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        // Tasks hold the runtime, which holds those not yet started: break the cycle.
        self.tasks.clear();
        let spawned = mem::take(&mut self.shared.state.lock().spawned);
        drop(spawned);
    }
}

impl Shared {
    /// Wakes the timers that are due, and returns the next deadline.
    fn fire_timers(&self) -> Option<Duration> {
        loop {
            let mut state = self.state.lock();
            let first = state.timers.first_entry()?;
            let deadline = first.key().deadline;
            if deadline > self.events.now() {
                return Some(deadline);
            }
            let waker = first.remove();
            drop(state);
            waker.wake();
        }
    }
}

impl State {
    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

impl Scheduler for Shared {
    fn spawn(&self, task: Task) {
        let mut state = self.state.lock();
        let id = state.new_id();
        state.spawned.push((id, task));
    }

    fn now(&self) -> Duration {
        self.events.now()
    }

    fn set_timer(&self, deadline: Duration, waker: Waker) -> Timer {
        let mut state = self.state.lock();
        let timer = Timer {
            deadline,
            id: state.new_id(),
        };
        state.timers.insert(timer, waker);
        timer
    }

    fn cancel_timer(&self, timer: Timer) {
        self.state.lock().timers.remove(&timer);
    }
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        if !self.queued.swap(true, Ordering::SeqCst)
            && let Some(shared) = self.shared.upgrade()
        {
            shared.state.lock().ready.push_back(self);
        }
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
