//! What an executor's CPUs share: the tasks, the queue of those that are ready, and the timers.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::sync::{Arc, Weak};
use core::mem;
use core::task::Waker;
use core::time::Duration;

use super::task::{ANY_CPU, Job, TaskState};
use super::{EventLoop, Halt};
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::{Relaxed, SeqCst};
use crate::sync::{Inbox, deferred};
use crate::{Scheduler, SpinLock, SpinLockGuard, Task, Timer};

pub(super) struct Shared {
    this: Weak<Self>,
    events: Arc<dyn EventLoop>,
    /// Tasks on their way to the queue. Waking takes no lock, so an interrupt handler may do it.
    woken: Inbox<TaskState>,
    /// A bit for each CPU that sleeps, and that nobody has woken yet.
    idle: AtomicUsize,
    /// Idle CPUs take turns at being woken.
    last_woken: AtomicUsize,
    state: SpinLock<State>,
}

#[derive(Default)]
struct State {
    ready: VecDeque<Arc<Job>>,
    tasks: BTreeMap<u64, Arc<Job>>,
    timers: BTreeMap<Timer, Waker>,
    last_id: u64,
}

impl State {
    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

impl Shared {
    pub(super) fn new(events: Arc<dyn EventLoop>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            events,
            woken: Inbox::default(),
            idle: AtomicUsize::new(0),
            last_woken: AtomicUsize::new(0),
            state: SpinLock::default(),
        })
    }

    pub(super) fn enqueue(&self, job: Arc<Job>) {
        let is_main = job.id.is_none();
        let candidates = if is_main { 1 } else { usize::MAX };
        let chosen = self.claim_idle_cpu(candidates);
        let cpu = chosen.unwrap_or(if is_main { 0 } else { ANY_CPU });
        job.cpu.store(cpu, Relaxed);
        self.woken.post(job);
        // A CPU says that it is idle before its last look at the queue. So it finds this task, or
        // this finds it.
        if let Some(cpu) = chosen.or_else(|| self.claim_idle_cpu(candidates)) {
            self.events.wake(cpu);
        }
    }

    /// One of `candidates` that sleeps. The caller must wake it.
    fn claim_idle_cpu(&self, candidates: usize) -> Option<usize> {
        loop {
            let idle = self.idle.load(SeqCst) & candidates;
            if idle == 0 {
                return None;
            }
            let from = self.last_woken.load(Relaxed) as u32 + 1;
            let cpu = ((idle.rotate_right(from).trailing_zeros() + from) % usize::BITS) as usize;
            if self.idle.fetch_and(!(1 << cpu), SeqCst) & 1 << cpu != 0 {
                self.last_woken.store(cpu, Relaxed);
                return Some(cpu);
            }
        }
    }

    /// Sleeps until there is a task for `cpu`: the first, or with `rng` any.
    pub(super) fn next_ready(
        &self,
        cpu: usize,
        mut rng: Option<&mut fastrand::Rng>,
    ) -> Result<Arc<Job>, Halt> {
        loop {
            self.events.poll()?;
            self.fire_timers();
            if let Some(job) = self.pop_ready(cpu, rng.as_deref_mut()) {
                return Ok(job);
            }
            deferred::collect();
            self.idle.fetch_or(1 << cpu, SeqCst);
            let slept = self.sleep_unless_needed(cpu);
            self.idle.fetch_and(!(1 << cpu), SeqCst);
            slept?;
        }
    }

    /// Locks the state, with every woken task in its queue.
    fn lock_caught_up(&self) -> SpinLockGuard<'_, State> {
        let mut state = self.state.lock();
        self.woken.take_all(|job| state.ready.push_back(job));
        state
    }

    fn sleep_unless_needed(&self, cpu: usize) -> Result<(), Halt> {
        let state = self.lock_caught_up();
        let has_task = state.ready.iter().any(|job| may_run(job, cpu));
        let next_timer = state.timers.keys().next().map(|timer| timer.deadline);
        drop(state);
        match has_task {
            true => Ok(()),
            false => self.events.idle(next_timer),
        }
    }

    fn pop_ready(&self, cpu: usize, rng: Option<&mut fastrand::Rng>) -> Option<Arc<Job>> {
        let ready = &mut self.lock_caught_up().ready;
        if let Some(rng) = rng.filter(|_| ready.len() > 1) {
            let drawn = rng.usize(..ready.len());
            if may_run(&ready[drawn], cpu) {
                return ready.swap_remove_front(drawn);
            }
        }
        ready.remove(ready.iter().position(|job| may_run(job, cpu))?)
    }

    pub(super) fn run(&self, job: Arc<Job>) {
        if job.poll().is_ready() {
            job.drop_future();
            job.id.and_then(|id| self.state.lock().tasks.remove(&id));
            // An interrupt handler may still be using one of its wakers.
            deferred::collect();
            deferred::drop_last(job);
        }
    }

    /// Tasks hold the runtime, which holds them: this breaks the cycle.
    pub(super) fn drop_tasks(&self) {
        loop {
            // Dropping one may spawn another.
            let tasks = mem::take(&mut self.state.lock().tasks);
            if tasks.is_empty() {
                return;
            }
            tasks.values().for_each(|job| job.drop_future());
        }
    }

    /// Wakes the timers that are due, and returns the next deadline.
    pub(super) fn fire_timers(&self) -> Option<Duration> {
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

fn may_run(job: &Job, cpu: usize) -> bool {
    [cpu, ANY_CPU].contains(&job.cpu.load(Relaxed))
}

impl Scheduler for Shared {
    fn spawn(&self, task: Task) {
        let mut state = self.state.lock();
        let id = state.new_id();
        let job = Job::for_task(id, task, self.this.clone());
        state.tasks.insert(id, job.clone());
        drop(state);
        job.wake_up();
    }

    fn now(&self) -> Duration {
        self.events.now()
    }

    /// The caller's CPU sees the timer before it next sleeps, so no other needs waking.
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
        let _waker = self.state.lock().timers.remove(&timer);
    }

    fn cpu_count(&self) -> usize {
        self.events.cpu_count()
    }

    fn current_cpu(&self) -> usize {
        self.events.current_cpu()
    }
}
