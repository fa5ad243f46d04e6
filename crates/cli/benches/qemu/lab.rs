//! The guests, their disk, and the two VMMs.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

const SECTOR: usize = 512;
/// In sectors. The plain guest reads the first half of the disk and writes the second.
pub(crate) const HALF: u64 = 131_072;
const DISK: &str = "disk.img";

#[derive(Clone, Copy)]
pub(crate) enum Vmm<'a> {
    /// With these further options.
    Headcrash(&'a [&'a str]),
    /// With this `aio` mode.
    Qemu(&'a str),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Client {
    Plain,
    Builtin,
}

#[derive(Clone, Copy)]
pub(crate) struct Work {
    pub(crate) client: Client,
    pub(crate) ide: bool,
    pub(crate) op: &'static str,
    pub(crate) sectors: u64,
    pub(crate) depth: u64,
    pub(crate) commands: u64,
}

impl Work {
    pub(crate) const fn ncq(op: &'static str, sectors: u64, depth: u64, commands: u64) -> Work {
        Work {
            client: Client::Plain,
            ide: false,
            op,
            sectors,
            depth,
            commands,
        }
    }

    pub(crate) const fn ide(op: &'static str, commands: u64) -> Work {
        Work {
            ide: true,
            ..Work::ncq(op, 8, 1, commands)
        }
    }

    pub(crate) fn command_line(self, salt: u64) -> String {
        let Work {
            op,
            sectors,
            depth,
            commands,
            ..
        } = self;
        let (driver, bytes) = (
            if self.ide { "ide" } else { "msi" },
            sectors * SECTOR as u64,
        );
        match self.client {
            Client::Plain => format!("{driver} {op} {commands} {sectors} {depth} {salt}"),
            Client::Builtin => {
                format!("bench op={op} size={bytes} depth={depth} count={commands} order=random")
            }
        }
    }
}

pub(crate) struct Lab {
    folder: TempDir,
    pristine: Vec<u8>,
    /// The built-in guest has written over the numbered sectors.
    spoilt: bool,
    runs: u64,
}

impl Lab {
    pub(crate) fn new() -> Result<Lab> {
        let mut pristine = vec![0x5A; 2 * HALF as usize * SECTOR];
        for (sector, number) in pristine.chunks_mut(SECTOR).zip(0u64..) {
            sector[..8].copy_from_slice(&number.to_le_bytes());
        }
        let lab = Lab {
            folder: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?,
            pristine,
            spoilt: false,
            runs: 0,
        };
        lab.write("plain", headcrash_builtin::test_guests::PLAIN)?;
        lab.write("builtin", headcrash_builtin::IMAGE)?;
        lab.restore_disk()?;
        Ok(lab)
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Returns the file's name, as the VMMs find it. It is synced, so that no run competes with that.
    pub(crate) fn write(&self, name: &str, content: &[u8]) -> Result<String> {
        fs::write(self.folder().join(name), content)?;
        fs::File::open(self.folder().join(name))?.sync_all()?;
        Ok(name.into())
    }

    fn restore_disk(&self) -> Result<()> {
        self.write(DISK, &self.pristine).map(drop)
    }

    pub(crate) fn command(&self, vmm: Vmm, work: Work, disk: &str, append: &str) -> Command {
        let kernel = if work.client == Client::Plain {
            "plain"
        } else {
            "builtin"
        };
        let mut command;
        match vmm {
            Vmm::Headcrash(options) => {
                let bus = if work.ide { "ide" } else { "ahci" };
                command = Command::new(env!("CARGO_BIN_EXE_headcrash"));
                command.args([
                    "run",
                    "--disk",
                    &format!("{disk},bus={bus}"),
                    "--timeout",
                    "120s",
                ]);
                command
                    .args(["--kernel", kernel, "--append", append])
                    .args(options);
            }
            Vmm::Qemu(aio) => {
                let drive = match work.ide {
                    true => "-device ide-hd,drive=disk,bus=ide.0",
                    false => "-device ich9-ahci,id=ahci -device ide-hd,drive=disk,bus=ahci.0",
                };
                let firmware = if work.client == Client::Plain {
                    "-bios qboot.rom"
                } else {
                    ""
                };
                let options = format!(
                    "-M pc -accel kvm -m 256 -nodefaults -no-reboot -display none -serial stdio {firmware} \
                     -device isa-debug-exit,iobase=0xf4,iosize=4 \
                     -drive file={disk},format=raw,if=none,id=disk,aio={aio} {drive}"
                );
                command = Command::new("qemu-system-x86_64");
                command
                    .args(options.split_whitespace())
                    .args(["-kernel", kernel, "-append", append]);
            }
        }
        command.current_dir(self.folder()).stdin(Stdio::null());
        command
    }

    /// Returns the console of a run whose guest exits with code 0.
    fn console(&self, vmm: Vmm, work: Work, append: &str) -> Result<String> {
        let mut command = self.command(vmm, work, DISK, append);
        let output = command
            .output()
            .with_context(|| format!("cannot run {command:?}"))?;
        let [console, errors] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        // QEMU turns code 0 into status 1, which is also its status when it cannot start.
        let passed = match vmm {
            Vmm::Headcrash(_) => output.status.success(),
            Vmm::Qemu(_) => {
                output.status.code() == Some(1)
                    && errors.lines().all(|line| line.contains("warning"))
            }
        };
        ensure!(passed, "{command:?} failed:\n{console}{errors}");
        Ok(console.into())
    }

    pub(crate) fn start_and_exit(&self, vmm: Vmm) -> Result<f64> {
        let start = Instant::now();
        self.console(vmm, Work::ncq("", 0, 0, 0), "")?;
        Ok(start.elapsed().as_secs_f64())
    }

    /// Returns the seconds that a command takes, and a value that must be the same in every run.
    pub(crate) fn run(&mut self, vmm: Vmm, work: Work) -> Result<(f64, String)> {
        self.runs += 1;
        let salt = self.runs << 32;
        let spoils = work.client == Client::Builtin && work.op == "write";
        if std::mem::replace(&mut self.spoilt, spoils) || spoils {
            self.restore_disk()?;
        }
        // The host may have dropped the image from its page cache since the last run.
        std::io::copy(
            &mut fs::File::open(self.folder().join(DISK))?,
            &mut std::io::sink(),
        )?;
        let console = self.console(vmm, work, &work.command_line(salt))?;
        let after = |label: &str| {
            let rest = console.split_once(label).map(|(_, rest)| rest);
            let word = rest.and_then(|rest| rest.split_whitespace().next());
            word.with_context(|| format!("no `{label}` in:\n{console}"))
        };
        let seconds = match work.client {
            Client::Plain => after("nanoseconds=")?.parse::<f64>()? / 1e9,
            Client::Builtin => after("requests in ")?.parse::<f64>()? / 1e6 / work.commands as f64,
        };
        let evidence = match (work.client, work.op) {
            // It checks what it reads itself.
            (Client::Plain, "read") => after("failed=")?.into(),
            (Client::Builtin, "read") => after("checksum ")?.into(),
            _ => self.check_writes(work, salt)?,
        };
        Ok((seconds, evidence))
    }

    fn check_writes(&self, work: Work, salt: u64) -> Result<String> {
        let image = fs::read(self.folder().join(DISK))?;
        if work.client == Client::Builtin {
            ensure!(image != self.pristine, "the built-in guest wrote nothing");
            return Ok(headcrash_disk::log::digest(0, &image).to_string());
        }
        let numbered = image.chunks(SECTOR).zip(salt..);
        let written = numbered
            .filter(|(sector, number)| sector[..8] == number.to_le_bytes())
            .count() as u64;
        ensure!(
            written == HALF.min(work.commands * work.sectors),
            "{written} sectors were written"
        );
        Ok(written.to_string())
    }

    /// The difference between a run and one of half its length, so that starting does not count.
    pub(crate) fn exits_per_command(&mut self, options: &[&str], work: Work) -> Result<f64> {
        let options = [options, &["--report", "report.json"]].concat();
        let mut exits = |commands| -> Result<f64> {
            self.run(Vmm::Headcrash(&options), Work { commands, ..work })?;
            let report: serde_json::Value =
                serde_json::from_slice(&fs::read(self.folder().join("report.json"))?)?;
            Ok(["port", "mmio"]
                .iter()
                .flat_map(|bus| report["exits"][bus].as_f64())
                .sum())
        };
        let half = work.commands / 2;
        Ok((exits(work.commands)? - exits(half)?) / half as f64)
    }
}
