//! `copy` and `churn`, judged by e2fsprogs, dosfstools and mtools.

mod copying;
mod cpus;
mod ext2;
mod failures;
mod fat;
mod fat_names;
mod image;
mod profiles;

use std::os::unix::fs::symlink;

use crate::support::Sandbox;

/// Bytes that differ with their seed and their place.
fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut state = seed.wrapping_mul(0x9E37_79B9_7F4A_7C15) | 1;
    let mut next = || {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        state.to_le_bytes()
    };
    let mut bytes: Vec<u8> = (0..length.div_ceil(8)).flat_map(|_| next()).collect();
    bytes.truncate(length);
    bytes
}

/// A sandbox whose folder `tree` is to become an image's root. `tree/src` has files of awkward
/// sizes and names, and one of `large` bytes.
fn sample(large: usize) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("tree/src/large", noise(0, large));
    for size in [0, 1, 513, 4096, 12_289] {
        sandbox.write(
            &format!("tree/src/a/b/{size}.bin"),
            noise(size as u64, size),
        );
    }
    sandbox.write("tree/src/a/A long name, with Spaces.text", "long\n");
    std::fs::create_dir(sandbox.path("tree/src/empty")).unwrap();
    sandbox
}

/// Adds a link that fits in its inode and one that does not.
fn add_links(sandbox: &Sandbox) {
    symlink("a/b", sandbox.path("tree/src/short")).unwrap();
    symlink("nowhere/".repeat(20), sandbox.path("tree/src/long")).unwrap();
}

/// Adds a directory of `count` small files.
fn add_crowd(sandbox: &Sandbox, count: u64) {
    for number in 0..count {
        let name = format!("tree/src/crowd/{number} is its number");
        sandbox.write(&name, noise(number, number as usize % 3 * 20));
    }
}
