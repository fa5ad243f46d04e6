//! ext2 and FAT32 on Headcrash's cache.
//!
//! [`Ext2`] and [`Fat`] implement [`FileSystem`], whose calls name a file by its [`Node`].
//! [`path`] finds nodes, and [`probe()`] tells what a device holds.
//!
//! ```
//! use headcrash_cache::Cache;
//! use headcrash_fs::{Ext2, Ext2Options, FileSystem, New, Result};
//! use headcrash_rt::block::DeviceId;
//!
//! async fn greet(cache: &Cache, device: DeviceId) -> Result<()> {
//!     let mut fs = Ext2::mount(cache, device, Ext2Options::default()).await?;
//!     let file = fs.create(fs.root(), b"greeting", New::File).await?;
//!     fs.write_all(file, 0, b"hello\n").await?;
//!     fs.fsync(file).await?;
//!     fs.unmount().await
//! }
//! ```

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod error;
mod ext2;
mod fat;
mod file_system;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod lru;
pub mod path;
mod probe;
#[cfg(test)]
mod tests;

pub use error::{Error, Result};
pub use ext2::{Ext2, Ext2Options};
pub use fat::{Fat, Route};
pub use file_system::{Attributes, Cursor, FileSystem, Kind, Metadata, New, Node, Special};
pub use probe::{Format, probe};
