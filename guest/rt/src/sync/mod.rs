//! What Headcrash's own crates share CPUs with. It is no part of the public interface.
//!
//! Under `--cfg shuttle` the locks and atomics are Shuttle's, which then chooses the interleaving.

pub mod deferred;
mod inbox;
#[cfg(shuttle)]
mod model;

#[cfg(not(shuttle))]
pub use core::sync::atomic;

pub use inbox::{Inbox, Letter};
#[cfg(shuttle)]
pub use model::{SpinLock, SpinLockGuard};
#[cfg(shuttle)]
pub use shuttle::sync::atomic;
pub use spin::Once;
#[cfg(not(shuttle))]
pub use spin::mutex::{SpinMutex as SpinLock, SpinMutexGuard as SpinLockGuard};
