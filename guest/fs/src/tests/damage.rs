use alloc::vec::Vec;

use crate::{Error, fuzz};

/// Where the fuzzer's image has its structures: the superblock, the descriptor, the bitmaps, the
/// inodes, and the directory and indirect blocks.
const TARGETS: [(u16, u16); 6] = [
    (1024, 104),
    (2048, 18),
    (3072, 8),
    (4096, 4),
    (5120, 2816),
    (9216, 14 * 1024),
];

#[test]
fn the_undamaged_image_gives_no_error() {
    assert_eq!(fuzz::ext2(&[]), Ok(()));
}

#[test]
fn damage_gives_errors_and_never_a_panic_or_a_hang() {
    let mut noticed = 0;
    for seed in 0..1500 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut damage = Vec::new();
        for _ in 0..rng.u8(1..12) {
            let (start, length) = TARGETS[rng.usize(..TARGETS.len())];
            let position = match start + rng.u16(..length) {
                // Records and pointers crowd the start of their blocks.
                position @ 9216.. => position & !0x3C0,
                position => position,
            };
            damage.extend(position.to_le_bytes());
            damage.push([rng.u8(..), rng.u8(..40), 0xFF][rng.usize(..3)]);
        }
        noticed += u32::from(matches!(fuzz::ext2(&damage), Err(Error::Damaged(_))));
    }
    assert!(noticed > 500, "only {noticed} images were found damaged");
}
