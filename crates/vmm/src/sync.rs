//! Sharing state between the vCPUs' threads and the event thread.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A panic on another thread ends the run and is raised again there, so poison adds nothing.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
