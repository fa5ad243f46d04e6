//! The built-in guest's boot image, compiled from `guest/` by this crate's build script.

/// The built-in guest, as a Multiboot 1 image.
pub static IMAGE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/builtin"));

/// The other binaries of `guest/kernel`, for tests and benchmarks: `a-name.rs` is `A_NAME`.
#[doc(hidden)]
pub mod test_guests {
    include!(concat!(env!("OUT_DIR"), "/test_guests.rs"));
}
