//! The built-in guest's boot image, compiled from `guest/` by this crate's build script.
//!
//! The folder `sources` links to the guest's crates, so that this crate's package holds them. A new
//! crate of the guest needs links there to its `src` and, as `Cargo.toml.in`, to its manifest.

/// The built-in guest, as a Multiboot 1 image.
pub static IMAGE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/builtin"));

/// The other binaries of `guest/kernel`, for tests and benchmarks: `a-name.rs` is `A_NAME`.
#[doc(hidden)]
pub mod test_guests {
    include!(concat!(env!("OUT_DIR"), "/test_guests.rs"));
}
