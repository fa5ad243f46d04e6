//! Naming what some bytes hold.

use std::fs;

use crate::succeed;

fn name_of(bytes: &[u8]) -> Option<&'static str> {
    let mut read_at = |offset, into: &mut [u8]| {
        into.copy_from_slice(&bytes[offset as usize..][..into.len()]);
        true
    };
    headcrash_disk::signature(&mut read_at, bytes.len() as u64)
}

#[test]
fn ordinary_data_has_no_signature() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut bytes = vec![0; 300_000];
    assert_eq!(name_of(&bytes), None);
    random.fill(&mut bytes);
    let text = "{\"version\": 1, \"format\": \"FAT32   \"}\n".repeat(4000);
    for start in 0..100_000 {
        assert_eq!(name_of(&bytes[start..]), None, "at {start}");
    }
    for len in (0..2000).chain([text.len()]) {
        assert_eq!(name_of(&text.as_bytes()[..len]), None);
    }
}

#[test]
#[ignore = "needs qemu-img, e2fsprogs, mtools and util-linux"]
fn what_other_programs_make_is_named() {
    let directory = tempfile::tempdir().unwrap();
    for (maker, name) in [
        ("mke2fs -qt ext4 a", "ext4"),
        ("mformat -i a ::", "FAT"),
        ("mkswap a", "swap"),
        ("mkfs.minix -1 a", "Minix"),
        ("mkfs.minix -3 a", "Minix"),
        ("qemu-img create -f qcow2 a 1M", "qcow2"),
        ("qemu-img create -f qcow a 1M", "qcow version 1"),
        ("qemu-img create -f parallels a 1M", "Parallels"),
        ("qemu-img create -f vpc -o subformat=fixed a 1M", "VHD"),
    ] {
        let script = format!("PATH=$PATH:/usr/sbin; rm -f a; truncate -s 4M a; {maker}");
        succeed(&directory, &script);
        let found = name_of(&fs::read(directory.path().join("a")).unwrap());
        assert!(
            found.is_some_and(|found| found.contains(name)),
            "{maker}: {found:?}"
        );
    }
}
