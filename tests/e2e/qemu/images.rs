//! What a guest that writes and trims does to the user's images.

use std::collections::BTreeMap;
use std::ffi::OsString;

use crate::support::{Cmd, HEADCRASH, Sandbox, project_path, qemu_img};

static FILLING: [u8; 128 << 10] = [0x55; _];
const MACHINE: &str = "-kernel writer.elf -display none -serial stdio -nic none -no-reboot \
                       -device isa-debug-exit,iobase=0xf4";

/// The guest in `writer.c`, and the raw images `a` and `b`.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    let recipe = project_path("images/boot");
    (sandbox.tool("gcc", "gcc"))
        .words("-o writer.elf -m32 -O1 -DMULTIBOOT -ffreestanding -fno-pie -fno-stack-protector")
        .words("-mgeneral-regs-only -nostdlib -static -Wl,-n,--build-id=none,--defsym=OFFSET=0")
        .args(["-I".into(), recipe.clone(), "-T".into()])
        .args([recipe.join("kernel.ld"), recipe.join("entry.S")])
        .arg(project_path("tests/e2e/qemu/writer.c"))
        .passes();
    sandbox.write("a", FILLING);
    sandbox.write("b", FILLING);
    sandbox
}

fn writer(sandbox: &Sandbox, command: &str, drives: &str) -> Cmd {
    let command = sandbox.headcrash(command).arg("--qemu");
    command.words(MACHINE).words(drives)
}

fn files(sandbox: &Sandbox) -> BTreeMap<OsString, Vec<u8>> {
    let entries = sandbox.root().read_dir().unwrap().map(Result::unwrap);
    let read =
        |entry: std::fs::DirEntry| Some((entry.file_name(), std::fs::read(entry.path()).ok()?));
    entries.filter_map(read).collect()
}

#[test]
#[ignore = "needs KVM, gcc and QEMU"]
fn kvm_a_guest_finds_the_drives_and_leaves_the_images_that_it_does_on_qemu() {
    let sandbox = sandbox();
    qemu_img(&sandbox, "convert -O qcow2 a q.qcow2");
    qemu_img(&sandbox, "create -f qcow2 -b b -F raw top.qcow2");
    let before = files(&sandbox);
    // For each image: whether its file has changed, and what its disk holds.
    let images_after = |run: Cmd, status| {
        for (name, bytes) in &before {
            sandbox.write(name.to_str().unwrap(), bytes);
        }
        let console = run.exits(status).stdout;
        let images = ["a", "b", "q.qcow2", "top.qcow2"].map(|name| {
            if sandbox.read(name) == before[&OsString::from(name)] {
                return None;
            }
            qemu_img(&sandbox, &format!("convert -O raw {name} disk"));
            Some(sandbox.read("disk"))
        });
        (console, images)
    };
    for (drives, console) in [
        ("-hda a", "0 disk\n1 empty\n2 CD-ROM\n3 empty\n"),
        ("-drive file=q.qcow2,node-name=n -hdb top.qcow2", "1 disk\n"),
        (
            "-drive file=a,discard=unmap -drive file=q.qcow2,discard=on",
            "1 disk\n",
        ),
        ("-drive file=a,cache=writethrough", "0 disk, cache off\n"),
        ("-snapshot -drive file=a,snapshot=off -hdb b", "1 disk\n"),
        ("-drive media=cdrom -drive file=a", "0 CD-ROM\n1 disk\n"),
        (
            "-drive file=a,if=none,id=d -device ide-hd,drive=d,write-cache=off",
            "2 disk, cache off\n",
        ),
    ] {
        let ours = images_after(writer(&sandbox, "run", drives), 0);
        let qemu = sandbox.tool("qemu-system-x86_64", "qemu-system-x86");
        let qemu = qemu.words(MACHINE).words(drives);
        let theirs = images_after(qemu.env("TMPDIR", sandbox.root()), 1);
        assert_eq!(ours.0, theirs.0, "{drives}");
        assert!(ours.0.contains(console), "{drives}: {}", ours.0);
        assert!(ours.1.iter().any(Option::is_some), "{drives}");
        assert!(ours.1 == theirs.1, "{drives}: the images differ");
    }
}

#[test]
#[ignore = "needs gcc, tar and qemu-img"]
fn a_line_that_is_refused_changes_no_file() {
    let sandbox = sandbox();
    let foreign = ["parallels", "qcow", "qed", "vdi", "vhdx", "vmdk", "vpc"];
    for format in foreign {
        qemu_img(&sandbox, &format!("convert -O {format} a {format}.img"));
    }
    qemu_img(
        &sandbox,
        "convert -O qcow2 -o compression_type=zstd a zstd.qcow2",
    );
    qemu_img(&sandbox, "bitmap --add zstd.qcow2 backup");
    qemu_img(&sandbox, "convert -O qcow2 a q.qcow2");
    sandbox.write("cut.qcow2", sandbox.read_at("q.qcow2", 0, 400 << 10));
    qemu_img(&sandbox, "create -f qcow2 -b a -F raw top.img");
    sandbox.write("lfs.img", "version https://git-lfs.github.com/spec/v1\n");
    sandbox.tool("tar", "tar").words("-cf a.tar a").passes();
    let before = files(&sandbox);
    let refuses = |drives: &str, complaint: &str| {
        writer(&sandbox, "run", drives)
            .exits(2)
            .stderr_has(complaint);
    };
    for format in foreign {
        refuses(
            &format!("-hda {format}.img"),
            &format!("convert -f {format} "),
        );
    }
    for (drives, complaint) in [
        ("-drive file=a,snapshoot=on", "'snapshoot'"),
        ("-drive file=a,file.read-only=on", "read-only"),
        (
            "-drive file=a,if=none,id=d,media=cdrom -device ide-hd,drive=d",
            "read-only",
        ),
        (
            "-drive file=top.img,format=qcow2,backing.file.filename=b",
            "'backing.file.filename'",
        ),
        ("-hda top.img", "-drive file=FILE,format="),
        ("-hda q.qcow2 -hdb zstd.qcow2", "compression type"),
        ("-hda cut.qcow2", "truncated"),
        ("-hda lfs.img", "Git LFS pointer"),
        ("-hda a.tar", "tar archive"),
    ] {
        refuses(drives, complaint);
    }
    assert!(files(&sandbox) == before);
}

#[test]
#[ignore = "needs qemu-img"]
fn backing_files_are_named_and_one_outside_the_folder_needs_the_format() {
    let sandbox = Sandbox::new();
    sandbox.write("private", FILLING);
    std::fs::create_dir(sandbox.path("downloads")).unwrap();
    qemu_img(
        &sandbox,
        "create -f qcow2 -b ../private -F raw downloads/a.qcow2",
    );
    for command in ["run", "sweep --max-runs 1 --kinds icrc"] {
        let scan = |disk| {
            sandbox
                .headcrash(command)
                .words("--backend hosted --append scan --disk")
                .arg(disk)
        };
        (scan("downloads/a.qcow2").exits(2)).stderr_has("/private\"; add `,format=qcow2`");
        let run = scan("downloads/a.qcow2,format=qcow2").passes();
        run.stderr_has("disk 0 reads the backing file \"downloads/../private\"");
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_trials_and_the_lines_that_repeat_them_keep_the_drives_settings() {
    let sandbox = sandbox();
    for command in [
        "sweep --kinds abrt --strict",
        "audit --only abrt,op=write,nth=1",
        "crash --reboot --reboot-expect never",
    ] {
        let drives = "-drive file=a,cache=writethrough";
        let run = writer(&sandbox, command, drives).exits(1);
        run.stdout_has("--empty-cdrom ide.2");
        for line in run.stdout.lines().filter(|line| line.contains(" --disk ")) {
            assert!(line.contains(",write-cache=off,discard=off "), "{line}");
            let has_guest = line.contains("--kernel");
            assert_eq!(line.contains("--empty-cdrom ide.2"), has_guest, "{line}");
        }
        // This one shows the whole console of a trial.
        if command.starts_with("crash") {
            run.stdout_has("0 disk, cache off");
        }
    }
    assert!(sandbox.read("a") == FILLING);
}

#[test]
fn a_disk_that_a_quirk_grows_says_which_writes_are_not_kept() {
    let sandbox = Sandbox::new();
    sandbox.image("a", 1 << 20);
    let verify = |disk| {
        let run = "run --backend hosted --quirk large-disk --append verify --disk";
        sandbox.headcrash(run).arg(disk).passes()
    };
    verify("a,snapshot").never_says("is not kept");
    verify("a").stderr_has("from LBA 2048 on is not kept");
    assert_eq!(sandbox.read("a").len(), 1 << 20);
}

#[test]
#[ignore = "needs unshare, and the right to make namespaces"]
fn unshare_a_full_tmpdir_is_named() {
    let sandbox = Sandbox::new();
    sandbox.image("a", 8 << 20);
    std::fs::create_dir(sandbox.path("small")).unwrap();
    let script = r#"mount -t tmpfs -o size=64k none small && TMPDIR=small exec "$@""#;
    for disk in ["a,snapshot", "size=8M"] {
        (sandbox.tool("unshare", "util-linux"))
            .args([
                "--map-root-user",
                "--mount",
                "sh",
                "-c",
                script,
                "sh",
                HEADCRASH,
            ])
            .words("run --backend hosted --append verify --disk")
            .arg(disk)
            .exits(2)
            .stderr_has("in $TMPDIR, small: No space left");
    }
}
