//! Block requests, `hd_service` and partitions.
//!
//! A [`Queue`] is the [`BlockIo`](headcrash_rt::block::BlockIo) over a set of drives. A request
//! passes through these modules in turn:
//!
//! | Module | Does |
//! | --- | --- |
//! | `queue` | Turns a device number into a drive and a position on it. |
//! | `overlap` | Holds a request until the earlier ones on its sectors are done. |
//! | `piecewise` | Cuts up a request that is too long, not in whole sectors, or out of DMA's reach. |
//! | `elevator` | Chooses the next request, and merges its neighbours with it. |
//! | `service` | `hd_service`: feeds the driver, and retries what fails. |

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod elevator;
mod lane;
mod overlap;
pub mod partition;
mod piecewise;
mod queue;
mod sectors;
mod service;
mod settings;
mod stats;

pub use queue::Queue;
pub use settings::Settings;
pub use stats::Stats;
