//! Writing a log.

use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use byteorder::{LE, WriteBytesExt};
use xxhash_rust::xxh3::Xxh3Default;

use super::{
    Base, CHANGES, Counts, LogClock, LogPosition, MAGIC, MAX_DISKS, Standing, VERSION, kind,
};
use crate::{Disk, Durability};

/// Console output arrives a byte at a time, and is gathered into records of up to this size.
const CONSOLE_RECORD_BYTES: usize = 4096;

/// Records what some disks and a console are given. Clones share one log.
#[derive(Clone)]
pub struct Recorder {
    writer: Arc<Mutex<Writer>>,
    counts: Arc<Counts<AtomicU64>>,
}

impl Recorder {
    /// Starts a log in `output`. Reads each disk's data once, to identify it.
    pub fn attach<'a>(
        output: impl Write + Send + 'static,
        disks: impl IntoIterator<Item = &'a mut Disk>,
    ) -> io::Result<Self> {
        let mut disks: Vec<_> = disks.into_iter().collect();
        if disks.len() > MAX_DISKS {
            return Err(io::Error::other(format!(
                "a log holds at most {MAX_DISKS} disks"
            )));
        }
        let mut header = MAGIC.to_vec();
        header.write_u32::<LE>(VERSION)?;
        header.write_u32::<LE>(disks.len() as u32)?;
        for disk in &mut disks {
            let base = Base::of(disk)?;
            header.write_u64::<LE>(base.size)?;
            header.write_u32::<LE>(base.sector_size)?;
            header.write_u32::<LE>(base.physical_sector_size)?;
            header.write_u64::<LE>(base.digest)?;
        }
        let mut writer = Writer {
            output: Ok(BufWriter::with_capacity(64 << 10, Box::new(output))),
            checksum: Xxh3Default::new(),
            console: Vec::new(),
            omits_orders: false,
        };
        writer.append(&[&header]);
        let recorder = Self {
            writer: Arc::new(Mutex::new(writer)),
            counts: Arc::default(),
        };
        for (disk, number) in disks.into_iter().zip(0..) {
            disk.tap = Some(Tap {
                recorder: recorder.clone(),
                disk: number,
            });
        }
        Ok(recorder)
    }

    /// Records console output. Call it before the guest can go on.
    pub fn console(&self, bytes: &[u8]) {
        let mut writer = self.writer();
        writer.console.extend_from_slice(bytes);
        (self.counts.printed).fetch_add(bytes.len() as u64, Ordering::SeqCst);
        if writer.console.len() >= CONSOLE_RECORD_BYTES {
            writer.append_console();
        }
    }

    /// Ends the log of a run that passed.
    pub fn finish(self) -> io::Result<()> {
        self.finish_with(0, "")
    }

    /// Ends the log with the run's exit status and the reason for it. Reports the first error in
    /// writing the log, of which the guest saw nothing.
    pub fn finish_with(self, status: u8, reason: &str) -> io::Result<()> {
        let mut writer = self.writer();
        writer.append_console();
        let fields = [status.into(), reason.len() as u64, 0, 0];
        let head = record_head(kind::END, writer.omits_orders.into(), fields);
        writer.append(&[&head, reason.as_bytes()]);
        let finished = Err(io::Error::other("the log was already finished"));
        std::mem::replace(&mut writer.output, finished)?.flush()
    }

    fn writer(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Writer {
    /// After an error, that error.
    output: io::Result<BufWriter<Box<dyn Write + Send>>>,
    checksum: Xxh3Default,
    console: Vec<u8>,
    omits_orders: bool,
}

impl Writer {
    fn append(&mut self, parts: &[&[u8]]) {
        let Ok(output) = &mut self.output else { return };
        parts.iter().for_each(|part| self.checksum.update(part));
        let written = parts.iter().try_for_each(|part| output.write_all(part));
        if let Err(error) = written.and_then(|()| output.write_u64::<LE>(self.checksum.digest())) {
            self.output = Err(error);
        }
    }

    fn append_console(&mut self) {
        if !self.console.is_empty() {
            let bytes = std::mem::take(&mut self.console);
            self.append(&[
                &record_head(kind::CONSOLE, 0, [0, bytes.len() as u64, 0, 0]),
                &bytes,
            ]);
        }
    }
}

/// `fields` are the offset, the length, and the two counts at the time of issue.
fn record_head(kind: u8, disk: u8, fields: [u64; 4]) -> Vec<u8> {
    [kind, disk]
        .into_iter()
        .chain(fields.into_iter().flat_map(u64::to_le_bytes))
        .collect()
}

/// One disk's way into a log.
#[derive(Clone)]
pub struct Tap {
    recorder: Recorder,
    disk: u8,
}

impl Tap {
    /// The log's clock.
    pub fn clock(&self) -> LogClock {
        LogClock(Some(self.recorder.counts.clone()))
    }

    /// Records a change of `range`. One without `data` zeroes it. Only for a change that has
    /// completed does `durability` count.
    pub fn change(
        &self,
        range: Range<u64>,
        data: &[u8],
        (standing, durability): (Standing, Durability),
        issued: LogPosition,
    ) {
        let fits = |row: &(u8, bool, Durability, Standing)| {
            (row.1, row.3) == (!data.is_empty(), standing)
                && (row.2 == durability || standing != Standing::Completed)
        };
        let (kind, ..) = CHANGES.into_iter().find(fits).expect("a kind of record");
        self.record(kind, range.start, range.end - range.start, issued, data);
    }

    /// Records a completed flush.
    pub fn flush(&self) {
        self.record(kind::FLUSH, 0, 0, LogPosition::default(), &[]);
    }

    /// Records that queued writes could have landed in orders that the log does not hold.
    pub fn omit_orders(&self) {
        self.recorder.writer().omits_orders = true;
    }

    fn record(&self, kind: u8, offset: u64, len: u64, issued: LogPosition, data: &[u8]) {
        let mut writer = self.recorder.writer();
        let now = self.recorder.counts.load();
        (self.recorder.counts.commands).fetch_add(1, Ordering::SeqCst);
        let issued = issued.0.map_or(now, |issued| issued.min(now));
        let fields = [offset, len, issued.commands, issued.printed];
        writer.append_console();
        writer.append(&[&record_head(kind, self.disk, fields), data]);
    }
}
