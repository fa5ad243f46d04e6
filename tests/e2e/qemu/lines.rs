//! Seeded QEMU command lines about drives. Most parts are sound, and some are mistakes.

use fastrand::Rng;

/// The files that a line may name. Those that start with `q`, `r` or `t` are qcow2 images.
pub(super) const IMAGES: [&str; 8] = ["a", "b", "c", "d,e", "iso", "q", "r.qcow2", "top.qcow2"];
/// A Parallels image, and a raw one with a misleading name.
pub(super) const ODD_IMAGES: [&str; 2] = ["p", "x.dmg"];

/// Words to choose from: those that are mostly sound, and those that are mostly not.
type Choices = [&'static str; 2];

const PLACES: Choices = [
    "index=0 index=1 index=2 index=3 index=0x1 bus=1 unit=1 bus=1,unit=0 bus=0,index=1 if=ide media=disk",
    "index=4 index=010 index=-1 index=one bus=2 unit=2 bus=1,index=1 if=IDE if=scsi media=dvd id=1x id=d0",
];
const DRIVE_KEYS: Choices = [
    "snapshot=on snapshot=off snapshot snapshot=yes cache=writeback cache=writethrough cache=unsafe \
     cache=directsync cache=none cache.writeback=off cache.writeback=on cache.no-flush=on discard=unmap \
     discard=on discard=ignore discard=off discard=unmap,file.discard=ignore file.discard=unmap \
     readonly=off read-only=false detect-zeroes=on aio=threads werror=stop rerror=report node-name=n \
     file.node-name=m file.locking=off file.driver=file iops=100 throttling.bps-read=900000 \
     copy-on-read=off auto-read-only=off cache=none,aio=native",
    "snapshoot=on snapshot=1 snapshot=ON nosnapshot readonly readonly=on read-only=on file.read-only=on \
     readonly=off,read-only=off cache=on discard=yes detect-zeroes=unmap aio=native aio=fast serial=S \
     werror=ignore rerror=enospc copy-on-read=on offset=512 size=512 backing.file.filename=c backing= \
     cyls=1 locking=off file.filename=c filename=c driver=raw driver=file format=file format=vdi format= \
     file.driver=qcow2 file.driver=host_device file.snapshot=on force-share=on iops=1,iops_rd=1 id=x,id=y",
];
const NODE_KEYS: Choices = [
    "discard=unmap discard=unmap discard=ignore read-only=off cache.no-flush=on auto-read-only=on detect-zeroes=on",
    "read-only=on readonly=on read-only snapshot=on cache=none cache.writeback=off discard=on id=x \
     format=raw offset=512 backing= locking=off aio=native detect-zeroes=unmap node-name=d0",
];
const DEVICE_KEYS: Choices = [
    "bus=ide.0 bus=ide.1 bus=ide.0,unit=1 bus=ide.1,unit=0 unit=0 write-cache=off write-cache=on \
     write-cache=auto bootindex=1 bootindex=-1 serial=S model=M physical_block_size=4096 \
     physical_block_size=4k logical_block_size=512 share-rw=on werror=report wwn=0x5000 id=x",
    "bus=ide.7 bus=ide bus=pci.0 unit=2 write-cache=no write-cache logical_block_size=4096 rotation_rate=1 \
     physical_block_size=1000 readonly=on snapshot=on drive=none0 drive=n drive=m drive= discard_granularity=0 \
     cyls=1,heads=1,secs=1 bootindex=first",
];
const MACHINES: Choices = [
    "-M=q35 -M=q35 -M=pc -snapshot -snapshot -nodefaults -global=ICH9-LPC.noreboot=on",
    "-M=q35,sata=off -global=ide-hd.write-cache=off -global=ide-device.physical_block_size=4096 \
     -global=driver=ide-hd,property=unit,value=1 -set=drive.d0.snapshot=on -device=ide-drive -device=ide-hd",
];
const CONTROLLERS: Choices = [
    "ahci,id=s ich9-ahci,id=s ahci ahci,id=ide piix3-ide,id=s piix4-ide,id=ide piix3-ide",
    "isa-ide,id=s ahci,id=s,ports=2",
];

struct Line {
    random: Rng,
    unused: Vec<&'static str>,
    flags: Vec<String>,
}

pub(super) fn generate(seed: u64) -> String {
    let mut line = Line {
        random: Rng::with_seed(seed),
        unused: IMAGES.into(),
        flags: Vec::new(),
    };
    line.random.shuffle(&mut line.unused);
    for _ in 0..line.random.u8(..3) {
        let flag = line.choose(MACHINES).replacen('=', " ", 1);
        line.flags.push(flag);
    }
    let has_controller = line.one_in(3);
    if has_controller {
        let controller = line.choose(CONTROLLERS);
        line.flags.push(format!("-device {controller}"));
    }
    for number in 0..line.random.u8(1..4) {
        line.add_drive(number);
    }
    if line.one_in(5) {
        line.random.shuffle(&mut line.flags);
    }
    line.flags.join(" ")
}

impl Line {
    fn one_in(&mut self, count: u8) -> bool {
        self.random.u8(..count) == 0
    }

    fn choose(&mut self, choices: Choices) -> &'static str {
        let words = choices[usize::from(self.one_in(12))].split_whitespace();
        self.random.choice(Vec::from_iter(words)).unwrap()
    }

    /// Up to `most` settings, each after a comma.
    fn some(&mut self, choices: Choices, most: u8) -> String {
        String::from_iter(
            (0..self.random.u8(..=most)).map(|_| format!(",{}", self.choose(choices))),
        )
    }

    fn add_drive(&mut self, number: u8) {
        let path = match self.one_in(25) {
            true => self
                .random
                .choice(["a", "q", "p", "x.dmg", "missing"])
                .unwrap(),
            false => self.unused.pop().unwrap(),
        };
        let format = match path.starts_with(['q', 'r', 't']) != self.one_in(15) {
            true => "qcow2",
            false => "raw",
        };
        let (file, name) = (path.replace(',', ",,"), format!("d{number}"));
        let image = match self.random.u8(..12) {
            0 => format!("file.filename={file}"),
            1 => format!("driver={format},file.driver=file,file.filename={file}"),
            2 => format!("file=file:{file}"),
            3..7 => format!("format={format},file={file}"),
            _ => format!("file={file}"),
        } + &self.some(DRIVE_KEYS, 3);
        let (upper, lower) = (self.some(NODE_KEYS, 2), self.some(NODE_KEYS, 1));
        let place = self.some(PLACES, 1);
        let kind = self.random.u8(..20);
        let flag = match kind {
            0..3 => {
                let flags = ["-hda", "-hdb", "-hdc", "-hdd", "-cdrom", ""];
                format!("{} {path}", self.random.choice(flags).unwrap())
            }
            3..9 => format!("-drive {image}{place}"),
            9 => format!("-drive {image}{place},media=cdrom"),
            10 => format!("-drive media=cdrom{place}{}", self.some(DRIVE_KEYS, 1)),
            11..16 => {
                let key = if self.one_in(6) { "node-name" } else { "id" };
                let media = if self.one_in(10) { ",media=cdrom" } else { "" };
                format!("-drive {image}{place},if=none,{key}={name}{media}")
            }
            16 => format!("-blockdev file,node-name={name},filename={file}{upper}"),
            17 => format!(
                "-blockdev {format},node-name={name}{upper},file.driver=file,file.filename={file}{}",
                lower.replace(',', ",file.")
            ),
            _ => {
                self.push_either_syntax(
                    "-blockdev",
                    &format!("driver=file,node-name=f{name},filename={file}{lower}"),
                );
                self.push_either_syntax(
                    "-blockdev",
                    &format!("driver={format},node-name={name},file=f{name}{upper}"),
                );
                String::new()
            }
        };
        self.flags.push(flag);
        // Now and then, a drive that needs a device has none, or the other way round.
        if (kind > 10) != self.one_in(25) {
            let driver = if self.one_in(5) { "ide-cd" } else { "ide-hd" };
            let has_named_bus = self.flags.iter().any(|flag| flag.contains("id=s"));
            let bus = match has_named_bus && !self.one_in(3) {
                true => format!(",bus=s.{}", self.random.u8(..3)),
                false => String::new(),
            };
            let keys = self.some(DEVICE_KEYS, 2);
            self.push_either_syntax(
                "-device",
                &format!("driver={driver},drive={name}{keys}{bus}"),
            );
        }
    }

    fn push_either_syntax(&mut self, flag: &str, settings: &str) {
        let member = |setting: &str| {
            let (key, value) = setting.split_once('=').unwrap_or((setting, "on"));
            let value = match value {
                "on" | "off" if key.contains("only") => (value == "on").into(),
                _ => value
                    .parse::<i64>()
                    .map_or(value.into(), serde_json::Value::from),
            };
            (key.to_owned(), value)
        };
        let json = serde_json::Value::Object(settings.split(',').map(member).collect());
        let is_json = self.one_in(5) && !settings.contains(",,");
        self.flags.push(match is_json {
            true => format!("{flag} {json}"),
            false => format!("{flag} {settings}"),
        });
    }
}
