//! For a kernel that has threads, and no executor.

use alloc::sync::Arc;
use alloc::task::Wake;
use core::pin::{Pin, pin};
use core::task::{Context, Poll, Waker};
use core::time::Duration;

use crate::sync::{Once, deferred};
use crate::{EventLoop, Executor, Halt, Order, Runtime};

/// What such a kernel provides: sleep, wake-up and a clock.
pub trait Threads: Send + Sync + 'static {
    /// Names a thread.
    type Thread: Send + Sync;

    /// The calling thread.
    fn current(&self) -> Self::Thread;

    /// Sleeps until [`wake`](Self::wake), or for `limit`, which may be [`Duration::MAX`].
    ///
    /// It must return at once if the thread was woken since its last sleep, as a semaphore does.
    /// It may return early.
    fn sleep(&self, limit: Duration);

    /// Wakes a thread. It is called wherever a request is completed, so perhaps in an interrupt.
    fn wake(&self, thread: &Self::Thread);

    /// The time on a monotonic clock.
    fn now(&self) -> Duration;

    /// The number of CPUs.
    fn cpu_count(&self) -> usize {
        1
    }

    /// The caller's CPU, below [`cpu_count`](Self::cpu_count). The thread may move at any time.
    fn current_cpu(&self) -> usize {
        0
    }
}

/// Runs futures on a kernel's own threads.
pub struct Blocking<T: Threads> {
    kernel: Arc<Kernel<T>>,
    /// Keeps the background tasks and the timers.
    executor: Executor,
}

struct Kernel<T: Threads> {
    threads: T,
    server: Once<T::Thread>,
}

struct Sleeper<T: Threads> {
    kernel: Arc<Kernel<T>>,
    thread: T::Thread,
}

impl<T: Threads> Blocking<T> {
    /// It starts no thread.
    pub fn new(threads: T) -> Self {
        let server = Once::new();
        let kernel = Arc::new(Kernel { threads, server });
        Self {
            executor: Executor::new(kernel.clone(), Order::Fifo),
            kernel,
        }
    }

    /// The handle to give to a cache or a queue.
    pub fn runtime(&self) -> Runtime {
        self.executor.runtime()
    }

    /// Runs `future` on the calling thread, which sleeps while it waits.
    #[inline]
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        let mut future = pin!(future);
        // Most calls need not wait, and so need no waker.
        let mut context = Context::from_waker(Waker::noop());
        match future.as_mut().poll(&mut context) {
            Poll::Ready(output) => output,
            Poll::Pending => self.sleep_on(future),
        }
    }

    #[cold]
    fn sleep_on<F: Future>(&self, mut future: Pin<&mut F>) -> F::Output {
        let sleeper = Arc::new(Sleeper {
            kernel: self.kernel.clone(),
            thread: self.kernel.threads.current(),
        });
        let waker = Waker::from(sleeper.clone());
        let output = loop {
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => break output,
                Poll::Pending => self
                    .kernel
                    .sleep_until(self.executor.helper().fire_timers()),
            }
        };
        // An interrupt handler may still be using the waker.
        drop(waker);
        deferred::collect();
        deferred::drop_last(sleeper);
        output
    }

    /// Gives the calling thread to the background tasks, such as a cache's flushers and a queue's
    /// `hd_service`. They do not run without it.
    ///
    /// # Panics
    ///
    /// If another thread serves them already.
    pub fn serve(&self) -> ! {
        let Kernel { threads, server } = &*self.kernel;
        let mut current = Some(threads.current());
        server.call_once(|| current.take().expect("this runs once"));
        assert!(current.is_none(), "one thread serves the background tasks");
        let halt = self.executor.helper().run(0);
        unreachable!("{halt}")
    }
}

impl<T: Threads> Kernel<T> {
    fn sleep_until(&self, deadline: Option<Duration>) {
        let limit = deadline.map(|deadline| deadline.saturating_sub(self.threads.now()));
        self.threads.sleep(limit.unwrap_or(Duration::MAX));
    }
}

impl<T: Threads> EventLoop for Kernel<T> {
    fn now(&self) -> Duration {
        self.threads.now()
    }

    fn idle(&self, deadline: Option<Duration>) -> Result<(), Halt> {
        self.sleep_until(deadline);
        Ok(())
    }

    fn wake(&self, _cpu: usize) {
        if let Some(server) = self.server.get() {
            self.threads.wake(server);
        }
    }

    fn cpu_count(&self) -> usize {
        self.threads.cpu_count()
    }

    fn current_cpu(&self) -> usize {
        self.threads.current_cpu()
    }
}

impl<T: Threads> Wake for Sleeper<T> {
    fn wake(self: Arc<Self>) {
        self.kernel.threads.wake(&self.thread);
    }
}
