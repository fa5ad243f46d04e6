//! What the guest's code runs on: tasks, sleep and wake-up, locks, DMA memory and block requests.
//!
//! Tasks are futures. Interrupt handlers only wake tasks, so a [`SpinLock`] needs no interrupt
//! masking; it must never be held across an `await`.
//!
//! ```
//! use core::time::Duration;
//! use headcrash_rt::Executor;
//!
//! let mut executor = Executor::simulated(7);
//! let runtime = executor.runtime();
//! let sleeper = runtime.clone();
//! let task = runtime.spawn(async move {
//!     sleeper.sleep(Duration::from_secs(30)).await;
//!     sleeper.now()
//! });
//! assert_eq!(executor.block_on(task), Ok(Duration::from_secs(30)));
//! ```

#![no_std]

extern crate alloc;

mod arena;
pub mod block;
mod dma;
mod executor;
mod mutex;
mod oneshot;
mod platform;
mod runtime;
mod wait_queue;

pub use arena::DmaArena;
pub use dma::DmaBuffer;
pub use executor::{EventLoop, Executor, Halt, Order};
pub use mutex::{Mutex, MutexGuard};
pub use platform::{InterruptHandler, Irq, Machine, MsiMessage, Platform};
pub use runtime::{JoinHandle, Runtime, Scheduler, Task, TimedOut, Timer};
pub use spin::mutex::{SpinMutex as SpinLock, SpinMutexGuard as SpinLockGuard};
pub use wait_queue::{Listener, WaitQueue};
