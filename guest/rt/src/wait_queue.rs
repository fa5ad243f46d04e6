//! Sleep and wake-up.

use alloc::collections::VecDeque;
use core::pin::Pin;
use core::task::{Context, Poll, Waker};

use crate::SpinLock;
use crate::sync::atomic::Ordering::SeqCst;
use crate::sync::atomic::{AtomicBool, AtomicUsize, fence};

/// Tasks that sleep until something changes.
///
/// A wake-up only means "look again": another task may have acted first.
#[derive(Debug, Default)]
pub struct WaitQueue {
    wake_ups: AtomicUsize,
    /// The listeners that have been polled and not dropped.
    listeners: AtomicUsize,
    /// Some sleepers may have missed a wake-up, because their list was locked.
    is_owed: AtomicBool,
    sleepers: SpinLock<Sleepers>,
}

#[derive(Debug, Default)]
struct Sleepers {
    /// By number, and so those from before a wake-up come first.
    list: VecDeque<Sleeper>,
    last_number: u64,
}

#[derive(Debug)]
struct Sleeper {
    number: u64,
    seen: usize,
    waker: Waker,
}

impl Sleepers {
    fn remove(&mut self, number: u64) -> Option<Sleeper> {
        let place = self.list.binary_search_by_key(&number, |it| it.number);
        self.list.remove(place.ok()?)
    }
}

impl WaitQueue {
    /// A queue with no sleepers.
    pub const fn new() -> Self {
        Self {
            wake_ups: AtomicUsize::new(0),
            listeners: AtomicUsize::new(0),
            is_owed: AtomicBool::new(false),
            sleepers: SpinLock::new(Sleepers {
                list: VecDeque::new(),
                last_number: 0,
            }),
        }
    }

    /// A future that ends at the first wake-up after this call, even one before it is awaited.
    ///
    /// Call it before testing the condition, or under the lock that guards the condition.
    pub fn listen(&self) -> Listener<'_> {
        Listener {
            queue: self,
            seen: self.wake_ups.load(SeqCst),
            number: None,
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

    /// Wakes every sleeper. An interrupt handler may call it: it waits for no lock, and does not
    /// use the heap.
    pub fn wake_all(&self) {
        self.wake_ups.fetch_add(1, SeqCst);
        if self.listeners.load(SeqCst) > 0 {
            self.is_owed.store(true, SeqCst);
            self.deliver();
        }
    }

    /// Wakes those who have missed a wake-up. If the list is locked, its holder does that next.
    fn deliver(&self) {
        loop {
            // Either the holder sees what is owed after it unlocks, or we see the lock free.
            fence(SeqCst);
            let lock = self.is_owed.load(SeqCst).then(|| self.sleepers.try_lock());
            let Some(mut sleepers) = lock.flatten() else {
                return;
            };
            self.is_owed.store(false, SeqCst);
            let wake_ups = self.wake_ups.load(SeqCst);
            let sleeper = sleepers.list.pop_front_if(|it| it.seen != wake_ups);
            if sleeper.is_some() && !sleepers.list.is_empty() {
                self.is_owed.store(true, SeqCst);
            }
            drop(sleepers);
            if let Some(sleeper) = sleeper {
                sleeper.waker.wake();
            }
        }
    }

    fn with_sleepers<T>(&self, action: impl FnOnce(&mut Sleepers) -> T) -> T {
        let value = action(&mut self.sleepers.lock());
        self.deliver();
        value
    }
}

/// The future of [`WaitQueue::listen`].
#[derive(Debug)]
#[must_use = "a listener does nothing unless awaited"]
pub struct Listener<'a> {
    queue: &'a WaitQueue,
    seen: usize,
    /// Its sleeper's, once it has been polled.
    number: Option<u64>,
}

impl Listener<'_> {
    fn has_heard(&self) -> bool {
        self.queue.wake_ups.load(SeqCst) != self.seen
    }
}

impl Future for Listener<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if self.has_heard() {
            return Poll::Ready(());
        }
        let queue = self.queue;
        let (poll, _replaced) = queue.with_sleepers(|sleepers| {
            sleepers.last_number += 1;
            let number = sleepers.last_number;
            let replaced = match self.number.replace(number) {
                Some(earlier) => sleepers.remove(earlier),
                None => {
                    queue.listeners.fetch_add(1, SeqCst);
                    None
                }
            };
            // Again, now that a wake-up would see this listener.
            if self.has_heard() {
                return (Poll::Ready(()), replaced);
            }
            sleepers.list.push_back(Sleeper {
                number,
                seen: self.seen,
                waker: context.waker().clone(),
            });
            (Poll::Pending, replaced)
        });
        poll
    }
}

impl Drop for Listener<'_> {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            self.queue.with_sleepers(|sleepers| sleepers.remove(number));
            self.queue.listeners.fetch_sub(1, SeqCst);
        }
    }
}
