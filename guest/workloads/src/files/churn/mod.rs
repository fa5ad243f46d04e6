//! `churn`: seeded file operations on ext2, checked against a model, with a line on the console for
//! each promise of durability that is made or withdrawn.

mod cksum;
mod content;
mod names;

use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::time::Duration;

use fastrand::Rng;
use headcrash_fs::{Error, Ext2, Ext2Options, FileSystem, Format, New, Node};
use headcrash_text::counted;

use super::{DISK, file_systems, on, unmount_after};
use crate::{CommandLine, Failure, Guest, Size, Workload};

/// The version of the console's lines, which docs/filesystems.md describes.
const FORMAT: u32 = 1;

pub(crate) struct Churn {
    operations: u64,
    seed: u64,
    max_files: usize,
    max_size: Size,
    pause: Duration,
    partition: Option<u16>,
}

#[derive(Clone, Copy)]
enum Operation {
    Create,
    Append,
    Overwrite,
    Truncate,
    Read,
    Fsync,
    Rename,
    Unlink,
    Mkdir,
    MoveDirectory,
    Rmdir,
    Symlink,
    WriteFar,
    Sync,
    DropCaches,
}

/// How many of a hundred operations are of each kind.
const MIX: [(Operation, usize); 15] = [
    (Operation::Create, 11),
    (Operation::Append, 18),
    (Operation::Overwrite, 10),
    (Operation::Truncate, 6),
    (Operation::Read, 10),
    (Operation::Fsync, 18),
    (Operation::Rename, 6),
    (Operation::Unlink, 4),
    (Operation::Mkdir, 4),
    (Operation::MoveDirectory, 2),
    (Operation::Rmdir, 2),
    (Operation::Symlink, 3),
    (Operation::WriteFar, 2),
    (Operation::Sync, 1),
    (Operation::DropCaches, 3),
];

/// A run in progress, with what its files should hold.
struct Run<'a> {
    settings: &'a Churn,
    guest: &'a Guest,
    fs: &'a mut Ext2,
    rng: Rng,
    files: Vec<File>,
    /// The first is the top one, which stays.
    directories: Vec<String>,
    /// The one symbolic link, which lies in the top directory.
    link: Option<String>,
    names_used: u64,
    fsyncs: u64,
}

struct File {
    node: Node,
    path: String,
    bytes: Vec<u8>,
    promise: Promise,
}

/// What the console has said will survive a power cut.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Promise {
    Nothing,
    Prefix,
    Exact,
}

impl Workload for Churn {
    fn parse(line: &mut CommandLine) -> Result<Self, Failure> {
        let max_size = line.bounded("size", Size(1)..=Size(1 << 30))?;
        Ok(Self {
            operations: line.setting("ops")?.unwrap_or(200),
            seed: line.setting("seed")?.unwrap_or(0),
            max_files: line.bounded("files", 1..=100_000)?.unwrap_or(24),
            max_size: max_size.unwrap_or(Size(256 << 10)),
            pause: line.setting("pause")?.unwrap_or_default(),
            partition: line.setting("partition")?,
        })
    }

    async fn run(self, guest: &Arc<Guest>) -> Result<String, Failure> {
        self.check_memory(guest)?;
        let found = file_systems(guest, self.partition).await?;
        let ext2 = found.iter().find(|(_, format)| *format == Format::Ext2);
        let (device, _) = *ext2.ok_or(failure!("churn needs ext2, and disk {DISK} has FAT"))?;
        let mounted = Ext2::mount(&guest.cache, device, Ext2Options::default()).await;
        let mut fs = mounted.map_err(on(device))?;
        let mut run = Run {
            settings: &self,
            guest,
            fs: &mut fs,
            rng: Rng::with_seed(self.seed),
            files: Vec::new(),
            directories: Vec::new(),
            link: None,
            names_used: 0,
            fsyncs: 0,
        };
        let result = run.all().await.map_err(on(device));
        unmount_after(fs, device, result).await
    }
}

impl Churn {
    fn check_memory(&self, guest: &Guest) -> Result<(), Failure> {
        // The model holds every file's bytes in the heap, which is as large as the DMA memory.
        let room = guest.machine.platform.dma().available() as u64 / 4 * 3;
        let (files, size) = (self.max_files as u64, self.max_size);
        match (files + 2) * size.0 {
            needed if needed > room => Err(failure!(
                "{} of up to {size} need {} of memory, and {} is free: lower files= or size=",
                counted(files, "file"),
                Size(needed),
                Size(room)
            )),
            _ => Ok(()),
        }
    }
}

impl Run<'_> {
    async fn all(&mut self) -> Result<String, Error> {
        let top = self.make_top_directory().await?;
        let Churn { seed, pause, .. } = *self.settings;
        let machine = &self.guest.machine;
        writeln!(machine, "churn: format {FORMAT}, seed {seed}, in {top}");
        self.directories.push(top);

        let mix: Vec<_> = MIX.iter().flat_map(|&(it, n)| vec![it; n]).collect();
        for _ in 0..self.settings.operations {
            let operation = mix[self.rng.usize(..mix.len())];
            match self.perform(operation).await {
                Err(Error::NoSpace | Error::NoInodes) if !self.files.is_empty() => {
                    let victim = self.rng.usize(..self.files.len());
                    self.unlink(victim).await?;
                }
                result => result?,
            }
            machine.runtime.sleep(pause).await;
        }

        self.sync().await?;
        self.guest.cache.drop_caches();
        for file in 0..self.files.len() {
            self.read_back(file).await?;
        }
        let bytes = self.files.iter().map(|file| file.bytes.len() as u64).sum();
        Ok(format!(
            "{} with {} left {} in {}",
            counted(self.settings.operations, "operation"),
            counted(self.fsyncs, "fsync"),
            Size(bytes),
            counted(self.files.len(), "file"),
        ))
    }

    /// Takes a new name, so that nothing of the user's or of an earlier run is touched.
    async fn make_top_directory(&mut self) -> Result<String, Error> {
        let (mut name, mut number) = (String::from("churn"), 1);
        while self
            .fs
            .lookup(self.fs.root(), name.as_bytes())
            .await?
            .is_some()
        {
            number += 1;
            name = format!("churn-{number}");
        }
        let path = format!("/{name}");
        self.create(&path, New::Directory).await.map(|_| path)
    }

    async fn perform(&mut self, operation: Operation) -> Result<(), Error> {
        let count = self.files.len();
        let file = self.rng.usize(..count.max(1));
        match operation {
            _ if count == 0 => self.create_file().await,
            Operation::Create if count < self.settings.max_files => self.create_file().await,
            Operation::Create | Operation::Unlink => self.unlink(file).await,
            Operation::Append => self.append(file).await,
            Operation::Overwrite => self.overwrite(file).await,
            Operation::Truncate => self.truncate(file).await,
            Operation::Read => self.read_back(file).await,
            Operation::Fsync => self.fsync(file).await,
            Operation::Rename => self.rename(file).await,
            Operation::Mkdir => self.mkdir().await,
            Operation::MoveDirectory => self.move_directory().await,
            Operation::Rmdir => self.rmdir().await,
            Operation::Symlink => self.symlink(file).await,
            Operation::WriteFar => self.write_far().await,
            Operation::Sync => self.sync().await,
            Operation::DropCaches => {
                // With `cache-min`, the pool shrinks too, and has to grow again.
                self.guest.cache.free_more_memory(usize::MAX);
                self.guest.cache.drop_caches();
                Ok(())
            }
        }
    }

    async fn fsync(&mut self, file: usize) -> Result<(), Error> {
        let node = self.files[file].node;
        let call = match self.rng.u8(..3) {
            0 => self.fs.fdatasync(node).await.map(|()| "fdatasync"),
            _ => self.fs.fsync(node).await.map(|()| "fsync"),
        };
        self.promise(file, call?);
        self.fsyncs += 1;
        Ok(())
    }

    async fn sync(&mut self) -> Result<(), Error> {
        self.fs.sync().await?;
        for file in 0..self.files.len() {
            if self.files[file].promise != Promise::Exact {
                self.promise(file, "sync");
            }
        }
        Ok(())
    }

    /// Says that `call` has made a file durable.
    fn promise(&mut self, file: usize, call: &str) {
        let file = &mut self.files[file];
        let (size, sum) = (file.bytes.len(), cksum::cksum(&file.bytes));
        writeln!(self.guest.machine, "{call} {} {size} {sum}", file.path);
        file.promise = Promise::Exact;
    }

    /// Says, before a change, how much of a file's promise is left.
    fn weaken(&mut self, file: usize, left: Promise) {
        let file = &mut self.files[file];
        let word = match (file.promise, left) {
            (Promise::Exact, Promise::Prefix) => "growing",
            (Promise::Exact | Promise::Prefix, Promise::Nothing) => "changing",
            _ => return,
        };
        writeln!(self.guest.machine, "{word} {}", file.path);
        file.promise = left;
    }
}

/// The error for anything that differs from the model.
fn expect(holds: bool, path: &str, what: &str) -> Result<(), Error> {
    match holds {
        true => Ok(()),
        false => Err(Error::Damaged(format!("{path} {what}"))),
    }
}
