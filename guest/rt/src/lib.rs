//! What the guest's code runs on: tasks, sleep and wake-up, locks, DMA memory and block requests.
//!
//! Tasks are futures, which an [`Executor`] runs, or with [`Blocking`] a kernel's own threads.
//! Interrupt handlers only wake tasks and complete requests. Neither waits for a [`SpinLock`], so
//! one needs no interrupt masking. It must never be held across an `await`.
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
#[cfg(shuttle)]
extern crate std;

mod arena;
pub mod block;
mod blocking;
mod dma;
mod executor;
mod mutex;
mod oneshot;
mod platform;
mod runtime;
#[doc(hidden)]
pub mod sync;
mod wait_queue;

pub use arena::DmaArena;
pub use blocking::{Blocking, Threads};
pub use dma::DmaBuffer;
pub use executor::{EventLoop, Executor, Halt, Helper, Order};
pub use mutex::{Mutex, MutexGuard};
pub use platform::{InterruptHandler, Irq, Machine, MsiMessage, Platform};
pub use runtime::{JoinHandle, Runtime, Scheduler, Task, TimedOut, Timer};
#[doc(inline)]
pub use sync::{SpinLock, SpinLockGuard};
pub use wait_queue::{Listener, WaitQueue};
