//! A `no_std` buffer and page cache.
//!
//! One pool of 4 KiB pages holds devices' blocks ([`Cache::bread`], [`Superblock::sb_bread`]) and
//! files' pages ([`AddressSpace`]). Replacement, write-back and read-ahead are [`Settings`], with
//! a [`Profile`] for each of four classic kernels.
//!
//! # The caller's contract
//!
//! - A [`Buffer`] or [`LockedPage`] is locked until it drops. A task waits for ever if it asks
//!   again for what it holds, or syncs while it holds something that it has marked dirty.
//! - Tasks that hold several at once take them in one order, and leave a page of the pool free.
//! - A change is written only if it is marked: [`Buffer::mark_dirty`].
//! - A file system keeps writes and truncation of a file apart from its other calls on that file.
//!   [`AddressSpace::dirty_page`] is a write.
//!
//! In return, a disk block is cached in one place only, whether a file or its device asks for it;
//! a failed write stays dirty, and the next sync reports it; every waiter gets its turn; and a
//! future or a request that is dropped leaves no stale data, lost error or stuck block.
//!
//! # In another kernel
//!
//! The cache needs a heap, a [`BlockIo`](headcrash_rt::block::BlockIo) for its devices, and a
//! [`Runtime`](headcrash_rt::Runtime): three methods of [`Scheduler`](headcrash_rt::Scheduler)
//! over the kernel's own tasks, or the executor used here. A kernel that has only threads uses
//! [`BlockingCache`] instead.
//!
//! ```
//! use std::sync::Arc;
//!
//! use headcrash_cache::{Cache, Error, Settings};
//! use headcrash_rt::block::{BlockIo, DeviceId, Geometry, Op, Request};
//! use headcrash_rt::{Executor, SpinLock};
//!
//! const RAM0: DeviceId = DeviceId(0);
//!
//! struct RamDisk(SpinLock<Vec<u8>>);
//!
//! impl BlockIo for RamDisk {
//!     fn geometry(&self, device: DeviceId) -> Option<Geometry> {
//!         let sectors = self.0.lock().len() as u64 / 512;
//!         (device == RAM0).then_some(Geometry { sector_size: 512, sectors })
//!     }
//!
//!     fn submit(&self, mut request: Request) {
//!         let bytes = request.position as usize..request.position as usize + request.buffer.len();
//!         match request.op {
//!             Op::Read => request.buffer.copy_from_slice(&self.0.lock()[bytes]),
//!             Op::Write => self.0.lock()[bytes].copy_from_slice(&request.buffer),
//!             Op::Flush => {}
//!         }
//!         request.complete(Ok(())); // A real driver does this after its interrupt.
//!     }
//! }
//!
//! let disk = Arc::new(RamDisk(SpinLock::new(vec![0; 1 << 20])));
//! let mut executor = Executor::simulated(0);
//! let cache = Cache::new(disk.clone(), executor.runtime(), Settings::parse([("cache", "256K")])?)?;
//!
//! executor.block_on(async {
//!     let mut buffer = cache.bread(RAM0, 3).await?;
//!     buffer[..5].copy_from_slice(b"hello");
//!     buffer.bdwrite().await;
//!
//!     assert_eq!(&cache.bread(RAM0, 3).await?[..5], b"hello");
//!     cache.sync().await?;
//!     Ok::<(), Error>(())
//! })??;
//!
//! assert_eq!(&disk.0.lock()[3 * 4096..][..5], b"hello");
//! assert_eq!((cache.stats().hits, cache.stats().misses), (1, 1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![no_std]
#![deny(unsafe_code)]

extern crate alloc;

mod block_map;
mod blocking;
mod buffer;
mod cache;
mod direct;
mod error;
mod flushers;
mod hits;
mod hold;
mod mailroom;
mod memory;
mod operations;
mod page;
mod policy;
mod pool;
mod read_ahead;
mod sectors;
mod settings;
mod slab;
mod space;
mod stats;
mod superblock;
mod sync;
mod truncate;
mod write_super;
mod writeback;

pub use block_map::{Allocation, BlockMap};
pub use blocking::BlockingCache;
pub use buffer::{Buffer, BufferRef, Change};
pub use cache::Cache;
pub use error::Error;
pub use operations::{FileSize, PageIo, PageOperations};
pub use page::{LockedPage, Page};
pub use sectors::{BlockSize, PAGE_SIZE};
pub use settings::{Buckets, Flushers, Policy, Profile, Settings, SettingsError, Writes};
pub use space::AddressSpace;
pub use stats::Stats;
pub use superblock::{SuperOperations, Superblock};
pub use writeback::{OnLocked, WritebackControl, WritebackReport};
