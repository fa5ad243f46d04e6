//! Seeded drive lines, given to QEMU and to Headcrash. A line means the same to both, or Headcrash
//! refuses it. `HEADCRASH_QEMU_SEEDS` sets how many are tried.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use headcrash_devices::Bus;
use headcrash_disk::Format;
use headcrash_runner::{DiskSpec, parse_place};
use serde_json::{Value, json};

use super::lines;
use crate::support::{Sandbox, qemu_img, require};

/// Every byte of every disk.
const FILLING: u8 = 0x55;

/// Lines from real projects and manuals, which both must accept.
const ORDINARY: &[&str] = &[
    "-drive file=a,index=1,media=disk,format=raw -drive file=b,index=0,media=disk,format=raw -smp 2",
    "-drive format=raw,file=a",
    "-drive id=disk,file=a,if=none -device ahci,id=ahci -device ide-hd,drive=disk,bus=ahci.0",
    "-M q35 -device piix3-ide,id=ide -drive id=disk,file=a,format=raw,if=none -device ide-hd,drive=disk,bus=ide.0",
    "-M q35 -device piix4-ide,bus=pcie.0,id=piix4-ide -drive file=a,if=none,format=raw,id=boot \
     -device ide-hd,drive=boot,bus=piix4-ide.0 -drive file=b,if=none,format=raw,id=main \
     -device ide-hd,drive=main,bus=ide.0",
    "-drive file=a,format=raw,if=ide -device ich9-ahci,id=ahci -drive file=b,format=raw,if=none,id=b \
     -device ide-hd,drive=b,bus=ahci.0",
    "-hda a -hdb b -hdc c -hdd q",
    "-M q35 -cdrom iso -boot d -hda q",
    "a -hdb top.qcow2 -snapshot -global PIIX4_PM.disable_s3=1",
    "-drive file=q,node-name=n",
    "-snapshot -drive file=a,snapshot=off -drive file=b,cache=writethrough,discard=unmap",
    "-drive file=a,if=none,id=d -device ide-hd,drive=d,write-cache=off",
    "-drive media=cdrom -drive file=a -drive file=iso,media=cdrom,readonly=on",
    "-nodefaults -drive file=a,if=ide,format=raw,cache=unsafe,aio=threads,werror=report",
    r#"-blockdev {"driver":"file","filename":"q","node-name":"s","auto-read-only":true,"discard":"unmap"}
       -blockdev {"node-name":"f","read-only":false,"driver":"qcow2","file":"s","backing":null}
       -device {"driver":"ide-hd","bus":"ide.0","unit":0,"drive":"f","id":"d","bootindex":1}"#,
];

/// What a guest finds at one place. A CD-ROM drive with no disc has the default.
#[derive(Debug, Default, PartialEq)]
struct Drive {
    file: String,
    is_qcow2: bool,
    /// `None` for a CD-ROM drive.
    disk: Option<Disk>,
}

#[derive(Debug, PartialEq)]
struct Disk {
    read_only: bool,
    snapshot: bool,
    write_cache: bool,
    discard: bool,
    has_4k_sectors: bool,
}

/// By whether the controller is AHCI, and the port.
type Drives = BTreeMap<(bool, usize), Drive>;

#[test]
#[ignore = "needs KVM, SeaBIOS and QEMU"]
fn kvm_a_drive_line_means_what_it_does_to_qemu_or_is_refused() {
    let seeds = std::env::var("HEADCRASH_QEMU_SEEDS").map_or(120, |it| it.parse().unwrap());
    let sandbox = Sandbox::new();
    let images = make_images(&sandbox);
    let mut wrong = Vec::new();
    let mut compare = |line: &str| {
        for (name, bytes) in &images {
            sandbox.write(name, bytes);
        }
        let ours = ask_headcrash(&sandbox, line);
        for (name, bytes) in &images {
            assert!(sandbox.read(name) == *bytes, "{line}: {name} has changed");
        }
        let theirs = ask_qemu(&sandbox, line);
        if ours.is_ok() && ours != theirs {
            wrong.push(format!("{line}\n  ours: {ours:?}\n  QEMU: {theirs:?}"));
        }
        (ours.map(drop), theirs.is_ok())
    };
    for line in ORDINARY {
        assert_eq!(compare(line), (Ok(()), true), "{line}");
    }
    let (mut by_both, mut by_qemu) = (0, 0);
    for line in (0..seeds).map(lines::generate) {
        let (ours, qemu_accepts) = compare(&line);
        if let (Err(why), true) = (&ours, qemu_accepts) {
            println!("only QEMU accepts {line}\n  {why}");
        }
        by_both += u64::from(ours.is_ok());
        by_qemu += u64::from(qemu_accepts);
    }
    println!("of {seeds} lines, QEMU accepts {by_qemu}, and both {by_both}");
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(by_both * 3 > seeds && by_both * 4 > by_qemu * 3);
    assert!(by_qemu * 5 < seeds * 4, "too few lines have a mistake");
}

fn make_images(sandbox: &Sandbox) -> Vec<(&'static str, Vec<u8>)> {
    for name in ["a", "b", "c", "d,e", "base", "iso", "x.dmg"] {
        sandbox.write(name, [FILLING; 64 << 10]);
    }
    sandbox.write_at("iso", 0x8001, b"CD001");
    qemu_img(sandbox, "convert -O qcow2 -o cluster_size=4k a q");
    qemu_img(sandbox, "convert -O qcow2 -o cluster_size=4k a r.qcow2");
    qemu_img(
        sandbox,
        "create -f qcow2 -o cluster_size=4k -b base -F raw top.qcow2",
    );
    qemu_img(sandbox, "convert -O parallels -o cluster_size=4k a p");
    let names = lines::IMAGES.iter().chain(&lines::ODD_IMAGES);
    names.map(|&name| (name, sandbox.read(name))).collect()
}

/// Reads the drives from the command that repeats the run.
fn ask_headcrash(sandbox: &Sandbox, line: &str) -> Result<Drives, String> {
    let run = sandbox.headcrash("run --timeout 1ms --report run.json --qemu -m 16");
    let run = run.words(line).run();
    if run.status == 2 {
        return Err(run.stderr);
    }
    let report = sandbox.json("run.json");
    std::fs::remove_file(sandbox.path("run.json")).unwrap();
    let words = shlex::split(report["command"].as_str().unwrap()).unwrap();
    let mut drives = Drives::new();
    for pair in words.windows(2) {
        let spec = match &*pair[0] {
            "--disk" => DiskSpec::parse(&pair[1]).unwrap(),
            "--cdrom" => DiskSpec::parse_cdrom(&pair[1]).unwrap(),
            "--empty-cdrom" => {
                let place = parse_place(&pair[1]).unwrap();
                drives
                    .entry((place.bus == Bus::Ahci, place.port))
                    .or_default();
                continue;
            }
            _ => continue,
        };
        let file = spec.path().unwrap().to_str().unwrap().to_owned();
        let drive = Drive {
            is_qcow2: (spec.format).map_or(file.ends_with(".qcow2"), |it| it == Format::Qcow2),
            file,
            disk: (pair[0] == "--disk").then(|| Disk {
                read_only: spec.read_only,
                snapshot: spec.snapshot,
                write_cache: spec.write_cache,
                discard: spec.discard,
                has_4k_sectors: pair[1].contains("sector=512e"),
            }),
        };
        drives.insert((spec.bus == Bus::Ahci, spec.port.unwrap()), drive);
    }
    Ok(drives)
}

/// A drive in the output of QEMU's `info qtree`.
struct Listed {
    place: (bool, usize),
    is_disk: bool,
    /// A drive's id, a node's name, or nothing.
    backend: String,
    has_4k_sectors: bool,
}

/// It shows each controller, then its buses from the last to the first, each with its drives.
fn parse_tree(tree: &str) -> Vec<Listed> {
    let (mut drives, mut is_ahci, mut bus) = (Vec::new(), false, 0);
    for device in tree.split("dev: ").skip(1) {
        let property = |name: &str| {
            let rest = device.split_once(&format!(" {name} = ")).unwrap().1;
            rest.split_whitespace().next().unwrap().trim_matches('"')
        };
        match device.split(',').next().unwrap() {
            "ich9-ahci" => (is_ahci, bus) = (true, 6),
            "piix3-ide" | "piix4-ide" => (is_ahci, bus) = (false, 2),
            "isa-ide" => (is_ahci, bus) = (false, 1),
            kind @ ("ide-hd" | "ide-cd") => {
                let unit: usize = property("unit").parse().unwrap();
                drives.push(Listed {
                    place: (is_ahci, if is_ahci { bus } else { bus * 2 + unit }),
                    is_disk: kind == "ide-hd",
                    backend: property("drive").into(),
                    has_4k_sectors: property("physical_block_size") == "4096",
                });
            }
            _ => {}
        }
        bus -= device.matches("type IDE").count();
    }
    drives
}

/// Starts QEMU with its CPU stopped, and asks over QMP on its standard streams.
fn ask_qemu(sandbox: &Sandbox, line: &str) -> Result<Drives, String> {
    let mut qemu = Command::new(require("qemu-system-x86_64", "qemu-system-x86"))
        .args("-S -qmp stdio -display none -vga none -nic none -m 16".split(' '))
        .args(line.split_whitespace())
        .current_dir(sandbox.root())
        .env("TMPDIR", sandbox.root())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = qemu.stdin.take().unwrap();
    let mut output = BufReader::new(qemu.stdout.take().unwrap()).lines();
    // The command `qemu-io` prints to the same stream, whenever its buffer is flushed.
    let mut printed = String::new();
    let mut ask = |command: &str, arguments: Value| {
        writeln!(
            input,
            "{}",
            json!({"execute": command, "arguments": arguments})
        )
        .ok()?;
        loop {
            let text = output.next()?.unwrap();
            match serde_json::from_str::<Value>(&text) {
                Ok(reply) if reply.get("error").is_some() => panic!("{line}: {reply}"),
                Ok(reply) if reply.get("return").is_some() => return Some(reply["return"].clone()),
                _ => printed += &text,
            }
        }
    };
    let monitor = |command: &str| json!({"command-line": command});
    let Some(tree) = ask("qmp_capabilities", json!({}))
        .and_then(|_| ask("human-monitor-command", monitor("info qtree")))
    else {
        return Err(String::from_utf8_lossy(&qemu.wait_with_output().unwrap().stderr).into());
    };
    let listed = parse_tree(tree.as_str().unwrap());
    let blocks = ask("query-block", json!({})).unwrap();
    let block_of = |drive: &Listed| {
        let is_its_block = |block: &&Value| {
            block.get("qdev").is_some()
                && block.get("inserted").is_some()
                && !drive.backend.is_empty()
                && [&block["device"], &block["inserted"]["node-name"]]
                    .contains(&&json!(drive.backend))
        };
        blocks.as_array().unwrap().iter().find(is_its_block)
    };
    // Each disk is filled, trimmed, and then read at an offset of its own, which a mismatch prints.
    for (number, drive) in listed.iter().enumerate().filter(|(_, it)| it.is_disk) {
        let block = block_of(drive).unwrap();
        let size = &block["inserted"]["image"]["virtual-size"];
        for request in [
            format!("write -q -P {FILLING} 0 {size}"),
            format!("discard -q 0 {size}"),
            format!("read -q -P {FILLING} {} 512", number * 512),
        ] {
            let device = block["qdev"].as_str().unwrap();
            let command = format!("qemu-io -d {device} \"{request}\"");
            let complaint = ask("human-monitor-command", monitor(&command));
            assert_eq!(complaint, Some(json!("")), "{line}");
        }
    }
    ask("quit", json!({}));
    printed.extend(output.map(Result::unwrap));
    qemu.wait().unwrap();

    let mut drives = Drives::new();
    for (number, drive) in listed.iter().enumerate() {
        let Some(inserted) = block_of(drive).map(|block| &block["inserted"]) else {
            drives.entry(drive.place).or_default();
            continue;
        };
        let top = &inserted["image"];
        let snapshot = top["filename"].as_str().unwrap().contains("/vl.");
        let image = if snapshot { &top["backing-image"] } else { top };
        let is_qcow2 = image["format"] == "qcow2";
        let mut file = image["filename"].as_str().unwrap().to_owned();
        if let Some(options) = file.strip_prefix("json:") {
            let options: Value = serde_json::from_str(options).unwrap();
            file = options["file"]["filename"].as_str().unwrap().into();
        }
        if !is_qcow2 && image["format"] != "raw" && image["format"] != "file" {
            file += &format!(" as {}", image["format"]);
        }
        let disk = drive.is_disk.then(|| Disk {
            read_only: inserted["ro"] == true,
            snapshot,
            write_cache: inserted["cache"]["writeback"] == true,
            discard: printed.contains(&format!("failed at offset {},", number * 512)),
            has_4k_sectors: drive.has_4k_sectors,
        });
        // Two controllers of one kind may both have a disk here, which Headcrash must refuse.
        let rival = drives.remove(&drive.place).unwrap_or_default();
        file += &rival.file;
        drives.insert(
            drive.place,
            Drive {
                file,
                is_qcow2,
                disk,
            },
        );
    }
    Ok(drives)
}
