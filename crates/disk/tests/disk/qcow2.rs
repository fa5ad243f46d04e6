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
        let options = options(|options| {
            options.cache_bytes = 64 << 10;
            options.format = Some(Format::Qcow2);
        });
        let mut disk = Disk::open(directory.path().join("top/disk.qcow2"), &options).unwrap();
        assert_eq!(disk.files().len(), 3);
        assert!(refusal(&directory.path().join("base.raw")).contains("locked"));
        exercise(&mut disk, &mut model, seed);
        disk.close().unwrap();
        Disk::open(directory.path().join("top/disk.qcow2"), &options).unwrap();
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
        ("p.img", "qemu-img convert -O parallels data p.img"),
        ("a.qed", "qemu-img convert -O qed data a.qed"),
        ("a.qcow", "qemu-img convert -O qcow data a.qcow"),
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
        let before = fs::read(directory.path().join(name)).unwrap();
        let message = refusal(&directory.path().join(name));
        assert!(fs::read(directory.path().join(name)).unwrap() == before);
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
    assert!(message("orphan.qcow2").contains("gone.raw\", the backing file of"));
    assert!(message("secret.qcow2").contains("encryption"));
    assert!(message("a.qcow2").contains("loop"));
    assert!(message("short.qcow2").contains("qemu-img check"));
}

#[test]
#[ignore = "needs qemu-img"]
fn an_image_that_is_refused_or_only_read_keeps_every_byte() {
    for (variant, complaint) in [
        ("compat=1.1", None),
        ("backing_file=gone,backing_fmt=raw", Some("gone")),
        ("compression_type=zstd", Some("compression type")),
        ("extended_l2=on", Some("extended L2")),
        ("data_file=beside,data_file_raw=on", Some("\"beside\"")),
    ] {
        let directory = tempfile::tempdir().unwrap();
        let script = format!(
            "truncate -s 1M gone; qemu-img create -f qcow2 -o {variant} a.qcow2 1M
            qemu-img bitmap --add a.qcow2 backup; qemu-io -c 'write -P 5 0 512' a.qcow2; rm gone"
        );
        succeed(&directory, &script);
        let path = directory.path().join("a.qcow2");
        let before = fs::read(&path).unwrap();
        if let Some(complaint) = complaint {
            let message = refusal(&path);
            assert!(message.contains(complaint), "{message}");
        } else {
            let mut disk = open(&path);
            assert_eq!(read(&mut disk, 0, 512), [5; 512]);
            disk.trim(1 << 19, 1 << 19, LogPosition::default()).unwrap();
            disk.close().unwrap();
        }
        assert!(fs::read(&path).unwrap() == before, "{variant}");
    }
}

#[test]
#[ignore = "needs qemu-img"]
fn a_truncated_image_is_refused_unless_it_has_lost_only_padding() {
    let mut random = fastrand::Rng::with_seed(1);
    let data = Vec::from_iter((0..300 << 9).map(|_| random.u8(1..9)));
    for maker in [
        "qemu-img convert -O qcow2 data a.qcow2",
        "qemu-img convert -O qcow2 -o compat=0.10,cluster_size=512 data a.qcow2",
        "qemu-img convert -O qcow2 -o preallocation=metadata data a.qcow2",
        "qemu-img convert -O qcow2 -c data a.qcow2",
        "qemu-img convert -O qcow2 data a.qcow2; qemu-img snapshot -c old a.qcow2",
        "qemu-img create -f qcow2 -b data -F raw a.qcow2",
    ] {
        let directory = tempfile::tempdir().unwrap();
        file(&directory, "data", &data);
        succeed(&directory, maker);
        succeed(
            &directory,
            "qemu-img create -f qcow2 -b a.qcow2 -F qcow2 top.qcow2",
        );
        let whole = fs::read(directory.path().join("a.qcow2")).unwrap();
        let near_the_end = [0, 1, 8, 100, 300, 511, 512, 4096];
        let anywhere = std::iter::repeat_with(|| random.usize(..whole.len() - 512));
        for cut in near_the_end.into_iter().chain(anywhere.take(20)) {
            let image = file(&directory, "a.qcow2", &whole[..whole.len() - cut]);
            for path in [image, directory.path().join("top.qcow2")] {
                match Disk::open(path, &options(|_| ())) {
                    Ok(mut disk) => {
                        assert!(read(&mut disk, 0, data.len()) == data, "{maker}: {cut}")
                    }
                    Err(error) => assert!(
                        cut > 0 && error.to_string().contains("a.qcow2 is truncated"),
                        "{maker}: {cut}: {error}"
                    ),
                }
            }
        }
    }
}

#[test]
#[ignore = "needs qemu-img"]
fn an_image_whose_last_cluster_was_written_in_part_is_not_truncated() {
    let directory = tempfile::tempdir().unwrap();
    succeed(&directory, "qemu-img create -f qcow2 a.qcow2 2G");
    let path = directory.path().join("a.qcow2");
    for offset in [0, 1 << 30] {
        write(&mut open(&path), offset, &[1; 512]);
        assert_eq!(read(&mut open(&path), offset, 512), [1; 512]);
        let next = offset + (1 << 20);
        succeed(
            &directory,
            &format!(
                "qemu-io -c 'write {next} 512' -c 'write -c {} 64k' a.qcow2",
                next * 3 / 2
            ),
        );
    }
    open(&path);
}

#[test]
#[ignore = "needs qemu-img"]
fn a_backing_file_outside_the_folder_needs_the_format_stated() {
    let directory = tempfile::tempdir().unwrap();
    file(&directory, "secret", &[7; 512]);
    succeed(
        &directory,
        "mkdir -p in/below in2; cp secret in/below/base; cp secret in2/secret; ln -s in alias; cd in
        ln -s ../secret link; ln -s .. up
        over() { qemu-img create -f qcow2 -b $2 -F ${3:-raw} $1.qcow2; }
        over absolute $PWD/../secret; over relative below/../../secret; over sibling ../in2/secret
        over linked link; over through up/secret; over deep linked.qcow2 qcow2
        over inside below/base; over back $PWD/up/in/inside.qcow2 qcow2",
    );
    let path = |name| directory.path().join(format!("alias/{name}.qcow2"));
    let stated = options(|options| options.format = Some(Format::Qcow2));
    for name in [
        "absolute", "relative", "sibling", "linked", "through", "deep",
    ] {
        let message = refusal(&path(name));
        assert!(
            message.contains("/secret\"; add `,format=qcow2`"),
            "{message}"
        );
        let mut disk = Disk::open(path(name), &stated).unwrap();
        assert_eq!(read(&mut disk, 0, 512), [7; 512]);
    }
    for name in ["inside", "back"] {
        assert_eq!(read(&mut open(&path(name)), 0, 512), [7; 512]);
    }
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
