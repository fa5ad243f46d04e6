//! qcow2 images and locks, against QEMU's tools.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use headcrash_disk::{Disk, Format, LogPosition};

use crate::{exercise, file, open, options, read, refusal, shell, succeed, write};

#[test]
#[ignore = "needs qemu-img"]
fn qemu_agrees_with_what_was_written_over_backing_files() {
    for (seed, variant) in (0..).zip([
        "compat=1.1",
        "compat=0.10",
        "cluster_size=512",
        "lazy_refcounts=on",
    ]) {
        let directory = tempfile::tempdir().unwrap();
        let base: Vec<u8> = (0..1u32 << 20).map(|index| (index / 1000) as u8).collect();
        file(&directory, "base.raw", &base);
        succeed(
            &directory,
            &format!(
                "mkdir top
             head -c 300000 /dev/zero | cat - base.raw | head -c 2M > middle.raw
             qemu-img convert -c -O qcow2 -B base.raw -F raw middle.raw middle
             qemu-img create -f qcow2 -o {variant} -b ../middle -F qcow2 top/disk.qcow2 3M
             qemu-img convert top/disk.qcow2 before.raw
             sha256sum base.raw middle > sums"
            ),
        );
        let mut model = fs::read(directory.path().join("before.raw")).unwrap();
        let options = options(|options| options.cache_bytes = 64 << 10);
        let mut disk = Disk::open(directory.path().join("top/disk.qcow2"), &options).unwrap();
        assert_eq!(disk.files().len(), 3);
        assert!(refusal(&directory.path().join("base.raw")).contains("locked"));
        exercise(&mut disk, &mut model, seed);
        disk.close().unwrap();
        file(&directory, "model.raw", &model);
        succeed(
            &directory,
            "qemu-img check top/disk.qcow2; qemu-img compare top/disk.qcow2 model.raw; sha256sum -c sums",
        );
    }
}

#[test]
#[ignore = "needs qemu-img"]
fn a_huge_image_costs_its_data_and_keeps_its_internal_snapshot() {
    let directory = tempfile::tempdir().unwrap();
    succeed(
        &directory,
        "qemu-img create -f qcow2 disk.img 10T; qemu-io -c 'write -P 5 9T 64k' disk.img; qemu-img snapshot -c old disk.img",
    );
    let path = directory.path().join("disk.img");
    let mut disk = Disk::open(
        &path,
        &options(|options| options.format = Some(Format::Qcow2)),
    )
    .unwrap();
    assert_eq!(read(&mut disk, 9 << 40, 512), [5; 512]);
    write(&mut disk, 9 << 40, &[6; 512]);
    disk.trim(0, 10 << 40, LogPosition::default()).unwrap();
    disk.close().unwrap();
    assert!(fs::metadata(&path).unwrap().len() < 2 << 20);
    succeed(
        &directory,
        "qemu-img check disk.img; qemu-io -c 'read -P 0 9T 64k' disk.img
        qemu-img snapshot -a old disk.img; qemu-io -c 'read -P 5 9T 64k' disk.img",
    );
}

#[test]
#[ignore = "needs qemu-img"]
fn the_last_4k_sector_of_an_odd_image_holds_all_its_bytes() {
    let directory = tempfile::tempdir().unwrap();
    succeed(
        &directory,
        "qemu-img create -f qcow2 disk.qcow2 4608; qemu-io -c 'write -P 5 0 4608' disk.qcow2",
    );
    let options = options(|options| options.sector_size = 4096);
    let mut disk = Disk::open(directory.path().join("disk.qcow2"), &options).unwrap();
    assert_eq!(
        read(&mut disk, 4096, 4096),
        [vec![5; 512], vec![0; 3584]].concat()
    );
    write(&mut disk, 4096, &[6; 4096]);
    disk.close().unwrap();
    succeed(
        &directory,
        "qemu-img check disk.qcow2; qemu-io -c 'read -P 6 4k 4k' disk.qcow2",
    );
}

#[test]
#[ignore = "needs qemu-img"]
fn the_advice_for_a_refused_image_works() {
    let makers = [
        ("a.vmdk", "qemu-img convert -O vmdk data a.vmdk"),
        ("a.vdi", "qemu-img convert -O vdi data a.vdi"),
        (
            "a.vhd",
            "qemu-img convert -O vpc -o subformat=fixed data a.vhd",
        ),
        ("a.vhdx", "qemu-img convert -O vhdx data a.vhdx"),
        ("a b.gz", "gzip < data > 'a b.gz'"),
        (
            "a.qcow2",
            "qemu-img convert -O qcow2 -c -o compression_type=zstd data a.qcow2",
        ),
        (
            "a.qcow2",
            "qemu-img convert -O qcow2 -o extended_l2=on data a.qcow2",
        ),
        (
            "a.qcow2",
            "qemu-img convert -O qcow2 -o data_file=outside data a.qcow2",
        ),
    ];
    for (name, maker) in makers {
        let directory = tempfile::tempdir().unwrap();
        file(&directory, "data", &[7; 65536]);
        succeed(&directory, maker);
        let message = refusal(&directory.path().join(name));
        let advice = message
            .split('`')
            .find(|part| part.contains(" -O ") || part.contains('>'))
            .unwrap();
        succeed(&directory, advice);
        let converted = directory.path().join(
            advice
                .rsplit(['/', ' '])
                .next()
                .unwrap()
                .replace("b.raw'", "a b.raw"),
        );
        assert!(
            read(&mut open(&converted), 0, 65536) == [7; 65536],
            "{message}"
        );
    }
}

#[test]
#[ignore = "needs qemu-img"]
fn unusable_images_are_explained() {
    let directory = tempfile::tempdir().unwrap();
    succeed(
        &directory,
        "qemu-img create -f qcow2 -u -b gone.raw -F raw orphan.qcow2 1M
        qemu-img create -f qcow2 -u -b b.qcow2 -F qcow2 a.qcow2 1M
        qemu-img create -f qcow2 -u -b a.qcow2 -F qcow2 b.qcow2 1M
        qemu-img create -f qcow2 --object secret,id=key,data=x -o encrypt.format=aes,encrypt.key-secret=key secret.qcow2 1M
        head -c 80 a.qcow2 > short.qcow2",
    );
    let message = |name| {
        let options = options(|options| options.read_only = true);
        Disk::open(directory.path().join(name), &options)
            .unwrap_err()
            .to_string()
    };
    assert!(message("orphan.qcow2").contains("gone.raw, the backing file of"));
    assert!(message("secret.qcow2").contains("encryption"));
    assert!(message("a.qcow2").contains("loop"));
    assert!(message("short.qcow2").contains("qemu-img check"));
}

#[test]
#[ignore = "needs qemu-io"]
fn qemu_and_headcrash_see_each_others_locks() {
    let directory = tempfile::tempdir().unwrap();
    let path = file(&directory, "disk.img", &[0; 4096]);
    let disk = open(&path);
    let output = shell(&directory, "qemu-io -f raw -c 'write 0 512' disk.img");
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("lock"),
        "{output:?}"
    );
    drop(disk);

    let mut qemu = Command::new("qemu-io");
    let qemu = qemu
        .args(["-f", "raw"])
        .arg(&path)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut qemu = qemu.spawn().unwrap();
    qemu.stdin.as_ref().unwrap().write_all(b"length\n").unwrap();
    BufReader::new(qemu.stdout.as_mut().unwrap())
        .read_line(&mut String::new())
        .unwrap();
    assert!(refusal(&path).contains("locked"));
    assert!(headcrash_disk::is_locked(&fs::File::open(&path).unwrap()));
    qemu.wait().unwrap();
}
