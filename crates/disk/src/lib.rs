//! What a Headcrash drive stores: images, snapshots, the volatile write cache and the write log.
//!
//! A [`Disk`] is addressed in bytes and knows nothing of ATA.
//!
//! ```
//! use headcrash_disk::{Disk, Durability, LogPosition};
//!
//! let mut disk = Disk::in_memory(1 << 20);
//! disk.write(512, &[7; 512], Durability::Cached, LogPosition::default())?;
//! assert!(disk.has_unflushed_writes());
//! disk.flush()?;
//! # Ok::<(), std::io::Error>(())
//! ```

mod cache;
mod cut;
mod disk;
mod error;
mod extents;
mod fingerprint;
mod image;
pub mod log;
mod scatter;
mod signature;

pub use cut::{CutSummary, Keep, atomic_parts};
#[doc(hidden)]
pub use disk::{CacheLoss, SavedDisk};
pub use disk::{Disk, Durability, OpenOptions};
pub use error::OpenError;
pub use extents::ExtentMap;
#[doc(hidden)]
pub use fingerprint::{BlockDifference, Fingerprint};
pub use image::{Content, Format, is_locked, probe};
pub use log::{LogClock, LogPosition};
pub use signature::{is_iso, signature};
