//! One task: its future, and whether it sleeps, waits for a CPU or runs.

use alloc::sync::{Arc, Weak};
use alloc::task::Wake;
use core::task::{Context, Poll, Waker};

use super::shared::Shared;
use crate::sync::Letter;
use crate::sync::atomic::Ordering::SeqCst;
use crate::sync::atomic::{AtomicU8, AtomicUsize};
use crate::{SpinLock, Task};

/// With neither bit, the task sleeps. With both, it is queued again when its turn ends.
const WOKEN: u8 = 1;
const RUNNING: u8 = 2;

/// In place of a CPU's number.
pub(super) const ANY_CPU: usize = usize::MAX;

pub(super) type Job = Letter<TaskState>;

pub(super) struct TaskState {
    /// `None` for the future given to `block_on`, which stays on CPU 0.
    pub(super) id: Option<u64>,
    future: SpinLock<Option<Task>>,
    state: AtomicU8,
    /// The CPU that has been woken to run it.
    pub(super) cpu: AtomicUsize,
    shared: Weak<Shared>,
}

impl Job {
    pub(super) fn for_main(shared: &Arc<Shared>) -> Arc<Self> {
        Self::asleep(None, Arc::downgrade(shared))
    }

    pub(super) fn for_task(id: u64, future: Task, shared: Weak<Shared>) -> Arc<Self> {
        let job = Self::asleep(Some(id), shared);
        *job.future.lock() = Some(future);
        job
    }

    fn asleep(id: Option<u64>, shared: Weak<Shared>) -> Arc<Self> {
        Arc::new(Self::new(TaskState {
            id,
            future: SpinLock::new(None),
            state: AtomicU8::new(0),
            cpu: AtomicUsize::new(ANY_CPU),
            shared,
        }))
    }

    pub(super) fn wake_up(self: &Arc<Self>) {
        if self.state.fetch_or(WOKEN, SeqCst) == 0 {
            self.enqueue();
        }
    }

    fn enqueue(self: &Arc<Self>) {
        if let Some(shared) = self.shared.upgrade() {
            shared.enqueue(self.clone());
        }
    }

    /// Runs `poll` for a task that was queued. No other CPU can start it meanwhile.
    pub(super) fn take_turn<T>(self: &Arc<Self>, poll: impl FnOnce() -> Poll<T>) -> Poll<T> {
        self.state.swap(RUNNING, SeqCst);
        let outcome = poll();
        // One that is done stays marked as running, so that nothing queues it again.
        if outcome.is_pending() && self.state.fetch_and(!RUNNING, SeqCst) & WOKEN != 0 {
            self.enqueue();
        }
        outcome
    }

    /// Polls its own future, if it has one.
    pub(super) fn poll(self: &Arc<Self>) -> Poll<()> {
        let waker = Waker::from(self.clone());
        self.take_turn(|| match &mut *self.future.lock() {
            Some(future) => future.as_mut().poll(&mut Context::from_waker(&waker)),
            None => Poll::Ready(()),
        })
    }

    /// Wakers keep the job alive, and the future must not wait for them.
    pub(super) fn drop_future(&self) {
        let future = self.future.lock().take();
        drop(future);
    }
}

impl Wake for Job {
    fn wake(self: Arc<Self>) {
        self.wake_up();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.wake_up();
    }
}
