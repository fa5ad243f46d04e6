//! The handle through which tasks spawn, sleep and read the clock.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::fmt;
use core::future::poll_fn;
use core::pin::{Pin, pin};
use core::task::{Context, Poll, Waker};
use core::time::Duration;

use crate::oneshot::Oneshot;

/// A task, as a [`Scheduler`] receives it.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Names a wake-up that a [`Scheduler`] owes. Timers order by deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timer {
    /// When it is due.
    pub deadline: Duration,
    /// Whatever else the scheduler needs to find it.
    pub id: u64,
}

/// What a kernel provides to run this code. [`Executor`](crate::Executor) has one.
pub trait Scheduler: Send + Sync {
    /// Runs `task` in the background. It must not be polled within this call.
    fn spawn(&self, task: Task);

    /// The time on a monotonic clock.
    fn now(&self) -> Duration;

    /// Wakes `waker` once `deadline` has come.
    fn set_timer(&self, deadline: Duration, waker: Waker) -> Timer;

    /// Forgets a timer, which may have fired. Optional: a stray wake-up does no harm.
    fn cancel_timer(&self, _timer: Timer) {}

    /// The number of CPUs that run tasks.
    fn cpu_count(&self) -> usize {
        1
    }

    /// The caller's CPU, below [`cpu_count`](Self::cpu_count).
    fn current_cpu(&self) -> usize {
        0
    }
}

/// A cloneable handle to a [`Scheduler`].
#[derive(Clone)]
pub struct Runtime(Arc<dyn Scheduler>);

impl Runtime {
    /// A handle to `scheduler`.
    pub fn new(scheduler: Arc<dyn Scheduler>) -> Self {
        Self(scheduler)
    }

    /// Starts a task. Dropping the handle leaves it running.
    pub fn spawn<T: Send + 'static>(
        &self,
        future: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        let output = Arc::new(Oneshot::new());
        let handle = JoinHandle(output.clone());
        self.0
            .spawn(Box::pin(async move { output.send(future.await) }));
        handle
    }

    /// The time on a monotonic clock.
    pub fn now(&self) -> Duration {
        self.0.now()
    }

    /// The number of CPUs that run tasks.
    pub fn cpu_count(&self) -> usize {
        self.0.cpu_count()
    }

    /// The caller's CPU, below [`cpu_count`](Self::cpu_count).
    #[inline]
    pub fn current_cpu(&self) -> usize {
        self.0.current_cpu()
    }

    /// Sleeps for `duration`.
    pub async fn sleep(&self, duration: Duration) {
        self.sleep_until(self.now().saturating_add(duration)).await;
    }

    /// Sleeps until [`now`](Self::now) reaches `deadline`.
    pub async fn sleep_until(&self, deadline: Duration) {
        Sleep {
            scheduler: &*self.0,
            deadline,
            timer: None,
        }
        .await;
    }

    /// Runs `future` for `limit` at most, then drops it.
    pub async fn timeout<F: Future>(
        &self,
        limit: Duration,
        future: F,
    ) -> Result<F::Output, TimedOut> {
        self.timeout_at(self.now().saturating_add(limit), future)
            .await
    }

    /// Runs `future` until `deadline` at most, then drops it.
    pub async fn timeout_at<F: Future>(
        &self,
        deadline: Duration,
        future: F,
    ) -> Result<F::Output, TimedOut> {
        let mut future = pin!(future);
        let mut sleep = pin!(self.sleep_until(deadline));
        poll_fn(|context| match future.as_mut().poll(context) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => sleep.as_mut().poll(context).map(|()| Err(TimedOut)),
        })
        .await
    }

    /// Lets other tasks run.
    pub async fn yield_now(&self) {
        let mut yielded = false;
        poll_fn(|context| {
            if core::mem::replace(&mut yielded, true) {
                return Poll::Ready(());
            }
            context.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime").finish_non_exhaustive()
    }
}

/// A future for a task's output.
pub struct JoinHandle<T>(Arc<Oneshot<T>>);

impl<T> Future for JoinHandle<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        self.0.poll(context)
    }
}

/// The time ran out first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimedOut;

impl fmt::Display for TimedOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("timed out")
    }
}

impl core::error::Error for TimedOut {}

struct Sleep<'a> {
    scheduler: &'a dyn Scheduler,
    deadline: Duration,
    timer: Option<(Timer, Waker)>,
}

impl Sleep<'_> {
    fn cancel(&mut self) {
        if let Some((timer, _)) = self.timer.take() {
            self.scheduler.cancel_timer(timer);
        }
    }
}

impl Future for Sleep<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if self.scheduler.now() >= self.deadline {
            return Poll::Ready(());
        }
        let waker = context.waker();
        if !matches!(&self.timer, Some((_, set)) if set.will_wake(waker)) {
            self.cancel();
            let timer = self.scheduler.set_timer(self.deadline, waker.clone());
            self.timer = Some((timer, waker.clone()));
        }
        Poll::Pending
    }
}

impl Drop for Sleep<'_> {
    fn drop(&mut self) {
        self.cancel();
    }
}
