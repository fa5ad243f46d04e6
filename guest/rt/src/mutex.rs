//! A lock that may be held across an `await`.

use alloc::collections::BTreeMap;
use core::future::poll_fn;
use core::ops::{Deref, DerefMut};
use core::task::{Poll, Waker};

use crate::{SpinLock, SpinLockGuard};

/// A lock whose waiters sleep, and get it in the order in which they came.
#[derive(Debug, Default)]
pub struct Mutex<T> {
    // Only the task whose turn it is takes this, so nobody spins on it.
    value: SpinLock<T>,
    line: SpinLock<Line>,
}

#[derive(Debug, Default)]
struct Line {
    /// By number. The first has its turn: it holds the mutex, or has been woken to take it.
    tasks: BTreeMap<u64, Option<Waker>>,
    last_number: u64,
}

/// A task's place in the line, which it leaves when this is dropped.
#[derive(Debug)]
struct Place<'a> {
    line: &'a SpinLock<Line>,
    number: u64,
}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self {
            value: SpinLock::new(value),
            line: SpinLock::new(Line {
                tasks: BTreeMap::new(),
                last_number: 0,
            }),
        }
    }

    /// Sleeps until every earlier task has had the lock, and takes it.
    pub async fn lock(&self) -> MutexGuard<'_, T> {
        let place = self.join(&mut self.line.lock());
        poll_fn(|context| place.poll_turn(context.waker())).await;
        self.enter(place)
    }

    /// Takes the lock if it is free, and no task waits for it.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        let mut line = self.line.lock();
        let place = line.tasks.is_empty().then(|| self.join(&mut line))?;
        Some(self.enter(place))
    }

    fn join(&self, line: &mut Line) -> Place<'_> {
        line.last_number += 1;
        line.tasks.insert(line.last_number, None);
        Place {
            line: &self.line,
            number: line.last_number,
        }
    }

    fn enter<'a>(&'a self, place: Place<'a>) -> MutexGuard<'a, T> {
        MutexGuard {
            value: self.value.lock(),
            _place: place,
        }
    }
}

impl Place<'_> {
    fn poll_turn(&self, waker: &Waker) -> Poll<()> {
        let mut line = self.line.lock();
        if line.tasks.keys().next() == Some(&self.number) {
            return Poll::Ready(());
        }
        line.tasks.insert(self.number, Some(waker.clone()));
        Poll::Pending
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut line = self.line.lock();
        let _own = line.tasks.remove(&self.number);
        let next = line.tasks.values_mut().next().and_then(Option::take);
        drop(line);
        if let Some(next) = next {
            next.wake();
        }
    }
}

/// Holds a [`Mutex`] until dropped.
#[derive(Debug)]
pub struct MutexGuard<'a, T> {
    // Fields drop in order: unlock, then wake the next task.
    value: SpinLockGuard<'a, T>,
    _place: Place<'a>,
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
