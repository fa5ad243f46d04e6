//! A write log together with the disks on which it was recorded.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use headcrash_disk::log::{Base, LogError, LogReader, Record, Standing, Trailer};
use headcrash_disk::{Disk, Durability};
use headcrash_runner::{Finder, Status};
use serde::Serialize;

use crate::{Control, Error, Source};

const CHUNK_BYTES: u64 = 256 << 10;
/// How much of the reason for a run's status is read.
const REASON_BYTES: u64 = 8 << 10;

/// What a log holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[allow(missing_docs, reason = "each counts the commands that it names")]
pub struct Totals {
    pub writes: u64,
    pub trims: u64,
    pub flushes: u64,
}

/// What a log shows of one disk's cache.
#[derive(Clone, Copy, Default)]
struct Caching {
    was_written: bool,
    was_flushed: bool,
}

/// A verified log and its base images, which stay locked against writers.
pub struct Recording {
    path: PathBuf,
    log: File,
    sources: Vec<Source>,
    bases: Vec<Base>,
    totals: Totals,
    /// By disk: whether it has no cache, whatever the log says.
    pub(super) lacks_cache: Vec<bool>,
    /// By disk: what the log shows of its cache.
    caching: Vec<Caching>,
    /// The most commands that completed while one change was in flight.
    max_in_flight_commands: u64,
    trailer: Trailer,
    locked: Vec<Disk>,
}

impl Recording {
    /// Reads the whole log and the disks' data, and refuses disks that are not the log's own.
    pub fn open(path: &Path, sources: &[Source], control: &Control) -> Result<Self, Error> {
        let invalid = |cause| Error::Log {
            path: path.to_owned(),
            cause,
        };
        let mut recording = Self {
            path: path.to_owned(),
            log: File::open(path).map_err(|error| invalid(LogError::Io(error)))?,
            sources: sources.to_vec(),
            bases: Vec::new(),
            totals: Totals::default(),
            lacks_cache: vec![false; sources.len()],
            caching: Vec::new(),
            max_in_flight_commands: 0,
            trailer: Trailer::default(),
            locked: Vec::new(),
        };
        let mut reader = recording.reader()?;
        let bases = reader.bases().to_vec();
        if bases.len() != sources.len() {
            return Err(invalid(LogError::DiskCount {
                recorded: bases.len(),
                given: sources.len(),
            }));
        }
        let (mut totals, mut max_in_flight_commands) = (Totals::default(), 0);
        let (mut caching, mut position) = (vec![Caching::default(); bases.len()], 0);
        for record in &mut reader {
            control.go_on()?;
            match record.map_err(invalid)? {
                Record::Change(change) => {
                    max_in_flight_commands = max_in_flight_commands.max(position - change.issued);
                    let is_completed = change.standing == Standing::Completed;
                    caching[change.disk].was_written |=
                        is_completed && change.durability == Durability::Cached;
                    let count = change
                        .data_at
                        .map_or(&mut totals.trims, |_| &mut totals.writes);
                    *count += u64::from(is_completed || change.standing == Standing::Doubtful);
                }
                Record::Flush(disk) => {
                    totals.flushes += 1;
                    caching[disk].was_flushed = true;
                }
                Record::Console(_) => continue,
            }
            position += 1;
        }
        let mut disks = open_all(sources, &bases)?;
        reader.check_bases(&mut disks).map_err(invalid)?;
        recording.trailer = reader.trailer().clone();
        (recording.bases, recording.locked) = (bases, disks);
        (recording.totals, recording.max_in_flight_commands) = (totals, max_in_flight_commands);
        recording.caching = caching;
        Ok(recording)
    }

    /// All that the guest printed.
    pub(super) fn console(&self, control: &Control) -> Result<String, Error> {
        let mut console = Vec::new();
        for record in self.reader()? {
            control.go_on()?;
            if let Record::Console(bytes) = record.map_err(|cause| self.invalid(cause))? {
                self.read(bytes, 0, |_, output| console.write_all(output))?;
            }
        }
        Ok(String::from_utf8_lossy(&console).into())
    }

    /// The log and the base images, from which every state takes its data.
    pub(super) fn files(&self) -> Vec<PathBuf> {
        let images = self.locked.iter().flat_map(Disk::files);
        images.chain([&self.path]).cloned().collect()
    }

    /// What the log holds.
    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// The recorded run's status, unless it passed or lost power as planned.
    pub fn failed_status(&self) -> Option<Status> {
        let code = self.trailer.status;
        let known = [Status::CouldNotRun, Status::Crashed, Status::TimedOut];
        match known.into_iter().find(|status| status.code() == code) {
            _ if code == Status::Passed.code() || code == Status::PowerCut.code() => None,
            None if code > 128 => Some(Status::Interrupted(code - 128)),
            status => status.or(Some(Status::Failed)),
        }
    }

    /// Why the recorded run ended as it did. A log can hold any text here.
    pub fn reason(&self) -> Result<String, Error> {
        let Range { start, end } = self.trailer.reason;
        let mut text = vec![0; REASON_BYTES.min(end - start) as usize];
        self.log.read_exact_at(&mut text, start)?;
        Ok(String::from_utf8_lossy(&text).into())
    }

    /// Whether queued writes could have landed in orders that the log does not hold.
    pub(super) fn omits_orders(&self) -> bool {
        self.trailer.omits_orders
    }

    /// The length of the console when it first showed `text`.
    pub(super) fn console_length_at(&self, text: &str, control: &Control) -> Result<u64, Error> {
        let (mut finder, mut length) = (Finder::new(text), 0);
        for record in self.reader()? {
            control.go_on()?;
            if let Record::Console(bytes) = record.map_err(|cause| self.invalid(cause))? {
                self.read(bytes, 0, |_, output| {
                    for byte in output.chunks(1) {
                        length += u64::from(!finder.has_found());
                        finder.feed(byte);
                    }
                    Ok(())
                })?;
            }
            if finder.has_found() {
                return Ok(length);
            }
        }
        Err(Error::NeverStarted(text.into()))
    }

    /// Whether this disk had writes in its cache, and never a flush.
    pub(super) fn was_never_flushed(&self, disk: usize) -> bool {
        let caching = self.caching[disk];
        caching.was_written && !caching.was_flushed && !self.lacks_cache[disk]
    }

    pub(super) fn bases(&self) -> &[Base] {
        &self.bases
    }

    pub(super) fn max_in_flight_commands(&self) -> u64 {
        self.max_in_flight_commands
    }

    /// Snapshots of the base images.
    pub(super) fn snapshots(&self) -> Result<Vec<Disk>, Error> {
        open_all(&self.sources, &self.bases)
    }

    pub(super) fn reader(&self) -> Result<Reader<'_>, Error> {
        let input = BufReader::with_capacity(
            64 << 10,
            ReadAt {
                file: &self.log,
                offset: 0,
            },
        );
        LogReader::new(input).map_err(|cause| self.invalid(cause))
    }

    /// The error for a log that cannot be read.
    pub(super) fn invalid(&self, cause: LogError) -> Error {
        Error::Log {
            path: self.path.clone(),
            cause,
        }
    }

    /// Passes `visit` the data for `range`, in chunks. It lies `shift` bytes further on in the log.
    pub(super) fn read(
        &self,
        range: Range<u64>,
        shift: u64,
        mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut buffer = Vec::new();
        for offset in range.clone().step_by(CHUNK_BYTES as usize) {
            buffer.resize(CHUNK_BYTES.min(range.end - offset) as usize, 0);
            self.log
                .read_exact_at(&mut buffer, offset.wrapping_add(shift))?;
            visit(offset, &buffer)?;
        }
        Ok(())
    }
}

fn open_all(sources: &[Source], bases: &[Base]) -> Result<Vec<Disk>, Error> {
    sources
        .iter()
        .zip(bases)
        .map(|(source, base)| Ok(source.open(base.sector_size)?))
        .collect()
}

pub(super) type Reader<'a> = LogReader<BufReader<ReadAt<'a>>>;

/// Reads a shared file from a position of its own.
pub(super) struct ReadAt<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read_at(buffer, self.offset)?;
        self.offset += len as u64;
        Ok(len)
    }
}
