//! Opening raw images, and refusing what is not one.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use headcrash_disk::{Disk, Durability, Format, LogPosition, OpenError};

use crate::{file, open, options, read, refusal, write};

#[test]
fn refusals_say_what_to_do() {
    let directory = tempfile::tempdir().unwrap();
    assert!(refusal(&directory.path().join("a b.img")).contains("`truncate -s 64M '"));
    assert!(refusal(directory.path()).contains("is a directory"));
    assert!(refusal("/dev/null".as_ref()).contains("character device"));
    assert!(refusal(&file(&directory, "empty.img", b"")).contains("is empty"));
    assert!(refusal(&file(&directory, "raw.qcow2", &[0; 512])).contains("format=raw"));
}

#[test]
fn readers_share_an_image_and_a_writer_does_not() {
    let directory = tempfile::tempdir().unwrap();
    let path = file(&directory, "disk.img", &[0; 512]);
    let is_locked = |options| matches!(Disk::open(&path, options), Err(OpenError::Locked(_)));
    let writing = options(|_| ());
    let reading = options(|options| options.read_only = true);
    let snapshot = options(|options| options.snapshot = true);
    let is_held = || headcrash_disk::is_locked(&File::open(&path).unwrap());

    let writer = open(&path);
    assert!(is_held());
    assert!(is_locked(&writing) && is_locked(&reading) && is_locked(&snapshot));
    drop(writer);
    let reader = Disk::open(&path, &reading).unwrap();
    assert!(is_locked(&writing) && !is_locked(&reading) && !is_locked(&snapshot));
    assert!(is_held());
    drop(reader);
    assert!(!is_locked(&writing) && !is_held());
}

#[test]
fn a_header_in_a_raw_image_is_named_and_never_followed() {
    let directory = tempfile::tempdir().unwrap();
    let cases: [(usize, &[u8], &str); 12] = [
        (0, b"QFI\xfb\0\0\0\x03", "format=qcow2"),
        (0, b"KDMV", "qemu-img convert -f vmdk"),
        (0x40, b"\x7f\x10\xda\xbe", "qemu-img convert -f vdi"),
        (0xFE00, b"conectix", "qemu-img convert -f vpc"),
        (0, b"WithouFreSpacExt", "qemu-img convert -f parallels"),
        (0, b"Bochs Virtual HD Image", "qemu-img convert -f bochs"),
        (0, b"LUKS\xba\xbe\0\x01", "LUKS"),
        (
            0,
            b"version https://git-lfs.github.com/spec/v1",
            "git lfs pull",
        ),
        (0x8001, b"CD001", "ISO"),
        (0, b"\x1f\x8b\x08", "gzip -dc"),
        (0, b"\xfd7zXZ\0", "xz -dc"),
        (0, b"BZh91AY&SY", "bzip2 -dc"),
    ];
    for (offset, magic, advice) in cases {
        let mut content = vec![0; 0x10000];
        content[offset..][..magic.len()].copy_from_slice(magic);
        let path = file(&directory, "disk.raw", &content);
        let message = refusal(&path);
        assert!(
            message.contains(advice) && !message.contains("disk.raw`"),
            "{message}"
        );
        let mut disk = Disk::open(
            &path,
            &options(|options| options.format = Some(Format::Raw)),
        )
        .unwrap();
        assert!(read(&mut disk, 0, content.len()) == content);
    }
}

#[test]
#[ignore = "needs tar"]
fn an_archive_is_named() {
    let directory = tempfile::tempdir().unwrap();
    for (member, format, name) in [
        ("a.img", "gnu", "is a tar archive"),
        ("a.img", "pax", "is a tar archive"),
        ("a.img", "v7", "is a tar archive"),
        ("a.ovf", "ustar", "is an OVA"),
    ] {
        let script = format!("echo > {member}; tar --format={format} -cf disk {member}");
        crate::succeed(&directory, &script);
        let message = refusal(&directory.path().join("disk"));
        assert!(message.contains(name), "{message}");
    }
}

#[test]
fn a_hybrid_iso_is_a_disk() {
    let directory = tempfile::tempdir().unwrap();
    let mut content = vec![0; 0x10000];
    content[0x8001..][..5].copy_from_slice(b"CD001");
    content[510..512].copy_from_slice(&[0x55, 0xAA]);
    let mut disk = open(&file(&directory, "os.iso", &content));
    assert!(read(&mut disk, 0, content.len()) == content);
}

#[test]
fn an_odd_size_is_padded_and_grows_only_by_a_write() {
    let directory = tempfile::tempdir().unwrap();
    let path = file(&directory, "disk.img", &[7; 700]);
    let mut disk = open(&path);
    assert_eq!(disk.size(), 1024);
    assert_eq!(
        read(&mut disk, 0, 1024),
        [vec![7; 700], vec![0; 324]].concat()
    );
    write(&mut disk, 0, &[1; 512]);
    disk.flush().unwrap();
    assert_eq!(fs::metadata(&path).unwrap().len(), 700);
    write(&mut disk, 512, &[1; 512]);
    disk.flush().unwrap();
    assert_eq!(read(&mut disk, 0, 1024), [1; 1024]);
    assert_eq!(fs::read(&path).unwrap(), [1; 1024]);
}

#[test]
fn nothing_reaches_outside_the_disk_or_into_a_read_only_one() {
    let directory = tempfile::tempdir().unwrap();
    let path = file(&directory, "disk.img", &[7; 1024]);
    let now = LogPosition::default();
    for (read_only, offset) in [
        (true, 0),
        (false, 1024),
        (false, 1),
        (false, u64::MAX - 511),
    ] {
        let mut disk =
            Disk::open(&path, &options(|options| options.read_only = read_only)).unwrap();
        assert!(
            disk.write(offset, &[1; 512], Durability::Durable, now)
                .is_err()
        );
        assert!(disk.trim(offset, 512, now).is_err());
        assert!(!disk.try_write(offset, &[[1; 512].as_mut_slice().into()]));
        assert_eq!(
            disk.read(1000, &mut [0; 25]).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
    }
    assert_eq!(fs::read(&path).unwrap(), [7; 1024]);
}

#[test]
fn a_huge_sparse_image_is_read_without_waiting_and_trimmed_to_holes() {
    const SIZE: u64 = 3 << 40;
    // The second is tmpfs, which has no reads that refuse to wait.
    for directory in [tempfile::tempdir(), tempfile::tempdir_in("/dev/shm")] {
        let directory = directory.unwrap();
        let path = directory.path().join("disk.img");
        File::create(&path).unwrap().set_len(SIZE).unwrap();
        let mut disk = open(&path);
        write(&mut disk, SIZE - (1 << 20), &vec![1; 1 << 20]);
        disk.flush().unwrap();
        for (offset, expected) in [(SIZE - 4096, 1), (SIZE / 2, 0)] {
            let mut data = [9; 4096];
            assert!(
                disk.try_read(offset, &[data.as_mut_slice().into()])
                    .unwrap()
            );
            assert_eq!(data, [expected; 4096]);
        }
        disk.trim(0, SIZE, LogPosition::default()).unwrap();
        disk.close().unwrap();
        let metadata = fs::metadata(&path).unwrap();
        assert!(metadata.len() == SIZE && metadata.blocks() < 64);
    }
}
