//! The guest's ext2, on an image that the input damages.

#![no_main]

libfuzzer_sys::fuzz_target!(|damage: &[u8]| drop(headcrash_fs::fuzz::ext2(damage)));
