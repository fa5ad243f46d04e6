//! A spin lock that Shuttle can see.

use core::fmt;

/// Holds a [`SpinLock`].
pub type SpinLockGuard<'a, T> = shuttle::sync::MutexGuard<'a, T>;

/// Stands in for the spin lock.
#[derive(Default)]
pub struct SpinLock<T>(shuttle::sync::Mutex<T>);

impl<T> SpinLock<T> {
    /// An unlocked one.
    pub const fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    /// Waits for it.
    pub fn lock(&self) -> SpinLockGuard<'_, T> {
        self.0.lock().expect("no holder has panicked")
    }

    /// Takes it if it is free.
    pub fn try_lock(&self) -> Option<SpinLockGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}

impl<T> fmt::Debug for SpinLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SpinLock")
    }
}
