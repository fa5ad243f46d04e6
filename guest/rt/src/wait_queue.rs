//! Sleep and wake-up.

use alloc::vec::Vec;
use core::mem;
use core::pin::Pin;
use core::task::{Context, Poll, Waker};

use crate::SpinLock;

/// Tasks that sleep until something changes.
///
/// A wake-up only means "look again": another task may have acted first.
#[derive(Debug, Default)]
pub struct WaitQueue {
    state: SpinLock<State>,
}

#[derive(Debug, Default)]
struct State {
    wake_ups: u64,
    /// A listener keeps its index until the next wake-up.
    sleepers: Vec<Option<Waker>>,
}

impl WaitQueue {
    /// A queue with no sleepers.
    pub const fn new() -> Self {
        Self {
            state: SpinLock::new(State {
                wake_ups: 0,
                sleepers: Vec::new(),
            }),
        }
    }

    /// A future that ends at the first wake-up after this call, even one before it is awaited.
    ///
    /// Call it before testing the condition, or under the lock that guards the condition.
    pub fn listen(&self) -> Listener<'_> {
        Listener {
            queue: self,
            seen: self.state.lock().wake_ups,
            index: None,
        }
    }

    /// Sleeps until `attempt` gives a value. It is tried at once, then after each wake-up.
    pub async fn wait_for<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        loop {
            let listener = self.listen();
            if let Some(value) = attempt() {
                return value;
            }
            listener.await;
        }
    }

    /// Sleeps until `condition` holds.
    pub async fn wait_until(&self, mut condition: impl FnMut() -> bool) {
        self.wait_for(|| condition().then_some(())).await;
    }

    /// Wakes every sleeper.
    pub fn wake_all(&self) {
        let mut sleepers = {
            let mut state = self.state.lock();
            state.wake_ups += 1;
            if state.sleepers.is_empty() {
                return;
            }
            mem::take(&mut state.sleepers)
        };
        sleepers.drain(..).flatten().for_each(Waker::wake);
        // Keep the allocation, so that sleeping is free in the steady state.
        let mut state = self.state.lock();
        if state.sleepers.capacity() == 0 {
            state.sleepers = sleepers;
        }
    }
}

/// The future of [`WaitQueue::listen`].
#[derive(Debug)]
#[must_use = "a listener does nothing unless awaited"]
pub struct Listener<'a> {
    queue: &'a WaitQueue,
    seen: u64,
    index: Option<usize>,
}

impl Future for Listener<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let mut state = self.queue.state.lock();
        if state.wake_ups != self.seen {
            self.index = None;
            return Poll::Ready(());
        }
        let sleepers = &mut state.sleepers;
        let index = *self.index.get_or_insert_with(|| {
            sleepers
                .iter()
                .position(Option::is_none)
                .unwrap_or_else(|| {
                    sleepers.push(None);
                    sleepers.len() - 1
                })
        });
        sleepers[index] = Some(context.waker().clone());
        Poll::Pending
    }
}

impl Drop for Listener<'_> {
    fn drop(&mut self) {
        if let Some(index) = self.index {
            let mut state = self.queue.state.lock();
            if state.wake_ups == self.seen {
                state.sleepers[index] = None;
            }
        }
    }
}
