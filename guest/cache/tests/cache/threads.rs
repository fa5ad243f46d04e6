//! The model test again, with a real thread for each task and several CPUs.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use headcrash_rt::{Runtime, Scheduler, Task, Timer};

use crate::model::scenario;
use crate::rig::{PROFILES, Rig};

const CPUS: usize = 4;

thread_local! {
    static CPU: usize = {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        THREADS.fetch_add(1, Ordering::Relaxed) % CPUS
    };
    static TIMERS: RefCell<Vec<Instant>> = const { RefCell::new(Vec::new()) };
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Polls only after a wake-up or a timer, so that a lost wake-up is a hang.
fn block_on<F: Future>(future: F) -> F::Output {
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = pin!(future);
    loop {
        let polled_at = Instant::now();
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        let next = TIMERS.with_borrow_mut(|timers| {
            timers.retain(|&timer| timer >= polled_at);
            timers.iter().min().copied()
        });
        match next {
            Some(timer) => thread::park_timeout(timer.saturating_duration_since(Instant::now())),
            None => thread::park(),
        }
    }
}

struct Threads {
    start: Instant,
    /// Receives `false` when a task panics.
    verdict: mpsc::Sender<bool>,
}

impl Scheduler for Threads {
    fn spawn(&self, task: Task) {
        let verdict = self.verdict.clone();
        thread::spawn(move || {
            catch_unwind(AssertUnwindSafe(|| block_on(task))).or_else(|_| verdict.send(false))
        });
    }

    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    fn set_timer(&self, deadline: Duration, _waker: Waker) -> Timer {
        TIMERS.with_borrow_mut(|timers| timers.push(self.start + deadline));
        Timer { deadline, id: 0 }
    }

    fn cpu_count(&self) -> usize {
        CPUS
    }

    fn current_cpu(&self) -> usize {
        CPU.with(|cpu| *cpu)
    }
}

#[test]
fn the_locks_hold_under_real_threads() {
    for (seed, profile) in (0..).zip(PROFILES) {
        let (verdict, done) = mpsc::channel();
        let runtime = Runtime::new(Arc::new(Threads {
            start: Instant::now(),
            verdict: verdict.clone(),
        }));
        let words = format!("profile={profile} buffers=5 flush-interval=2ms dirty-expire=2ms");
        let rig = Rig::new(runtime, seed, &words);
        // Half complete within `submit`, and half on a thread of their own.
        rig.disks.state().latency = 0..2;
        rig.disks.state().error_rate = 0.02;
        rig.spawn(async move |rig| {
            verdict.send(
                scenario(rig, seed, 300, None, Arc::default())
                    .await
                    .evictions
                    > 0,
            )
        });
        assert_eq!(done.recv_timeout(Duration::from_secs(120)), Ok(true));
    }
}
