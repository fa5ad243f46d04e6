//! A lock that may be held across an `await`.

use core::ops::{Deref, DerefMut};

use crate::{SpinLock, SpinLockGuard, WaitQueue};

/// A lock whose waiters sleep.
#[derive(Debug, Default)]
pub struct Mutex<T> {
    // Only ever taken with `try_lock`, so nobody spins on it.
    value: SpinLock<T>,
    unlocked: WaitQueue,
}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self {
            value: SpinLock::new(value),
            unlocked: WaitQueue::new(),
        }
    }

    /// Sleeps until the lock is free, and takes it.
    pub async fn lock(&self) -> MutexGuard<'_, T> {
        self.unlocked.wait_for(|| self.try_lock()).await
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        let value = self.value.try_lock()?;
        Some(MutexGuard {
            value,
            _wake: WakeOnDrop(&self.unlocked),
        })
    }
}

/// Holds a [`Mutex`] until dropped.
#[derive(Debug)]
pub struct MutexGuard<'a, T> {
    // Fields drop in order: unlock, then wake.
    value: SpinLockGuard<'a, T>,
    _wake: WakeOnDrop<'a>,
}

#[derive(Debug)]
struct WakeOnDrop<'a>(&'a WaitQueue);

impl Drop for WakeOnDrop<'_> {
    fn drop(&mut self) {
        self.0.wake_all();
    }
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
