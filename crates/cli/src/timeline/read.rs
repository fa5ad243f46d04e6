//! Reading a trace, a line at a time.

use std::io::{BufRead, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use headcrash_runner::trace::{FORMAT, VERSION};
use serde::Deserialize;

use super::{Row, Shape, Timeline};

/// The longest line is the first, which lists the rules.
const MAX_LINE_BYTES: u64 = 64 << 20;
/// A browser needs some 200 bytes for each, and gives a page only a few GiB.
const MAX_ROWS: usize = 5_000_000;
const NOT_A_TRACE: &str = "this is not a trace; make one with `headcrash run --trace FILE`";

/// The first line.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Start {
    format: String,
    version: u64,
    command: String,
}

/// Any other line. Events and keys that a later release adds are skipped.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Line {
    event: String,
    time_ns: u64,
    start_ns: u64,
    end_ns: u64,
    disk: Option<u8>,
    name: String,
    op: String,
    lba: Option<u64>,
    sectors: Option<u64>,
    tag: Option<u8>,
    fua: bool,
    result: String,
    /// The status register of a command, or the verdict of the run.
    status: serde_json::Value,
    error: Option<u8>,
    error_lba: Option<u64>,
    faults: Vec<Fault>,
    kind: String,
    up: bool,
    mistake: String,
    what: String,
    message: String,
    text: String,
    place: String,
    register: String,
    write: bool,
    value: u32,
    bits: Vec<String>,
    count: u64,
}

#[derive(Deserialize)]
struct Fault {
    kind: String,
}

impl Timeline {
    /// `path` names the trace in errors and on the page.
    pub(crate) fn read(path: &Path, mut trace: impl BufRead) -> Result<Timeline> {
        let name = path.file_name().unwrap_or_default();
        let mut timeline = Timeline {
            title: name.to_string_lossy().into_owned(),
            ..Timeline::default()
        };
        let mut has_started = false;
        let mut bytes = Vec::new();
        for number in 1u64.. {
            bytes.clear();
            let length = (trace.by_ref().take(MAX_LINE_BYTES))
                .read_until(b'\n', &mut bytes)
                .with_context(|| format!("cannot read {}", path.display()))?;
            if length == 0 {
                break;
            }
            let text = String::from_utf8_lossy(&bytes);
            let line = text.trim_start_matches('\u{feff}').trim();
            let was_cut_off = !text.ends_with('\n') && (length as u64) < MAX_LINE_BYTES;
            let result = match line {
                "" => continue,
                _ if !has_started => timeline.start(line),
                _ => match serde_json::from_str(line) {
                    Ok(line) => timeline.take(line),
                    Err(error) if error.is_eof() && was_cut_off => break,
                    Err(error) => Err(error).context("this line is not an event"),
                },
            };
            result.with_context(|| format!("{}:{number}", path.display()))?;
            has_started = true;
        }
        ensure!(has_started, "{} is empty: {NOT_A_TRACE}", path.display());
        Ok(timeline)
    }

    fn start(&mut self, line: &str) -> Result<()> {
        let start: Start = serde_json::from_str(line).unwrap_or_default();
        ensure!(start.format == FORMAT, NOT_A_TRACE);
        ensure!(
            start.version == u64::from(VERSION),
            "the trace has format version {}, and this release reads version {VERSION}",
            start.version
        );
        self.command = start.command;
        Ok(())
    }

    fn take(&mut self, line: Line) -> Result<()> {
        ensure!(
            self.rows.len() < MAX_ROWS,
            "a page holds at most {MAX_ROWS} events; draw the start with `head -n {MAX_ROWS}`"
        );
        let access_name;
        let (kind, name, result, trouble) = match line.event.as_str() {
            "command" => {
                self.add_command(line);
                return Ok(());
            }
            "end" => {
                self.outcome = line.status.as_str().map(|word| word.replace('-', " "));
                if line.status == "timed-out" {
                    self.add_stall(line.time_ns);
                }
                return Ok(());
            }
            "start" => bail!("a second trace starts here; draw each by itself"),
            "console" => ("console", "console", line.text, false),
            "access" => {
                access_name = line.access_name();
                ("other", &*access_name, line.access_in_words(), false)
            }
            "finding" => ("finding", &*line.mistake, line.what, true),
            "reset" => ("reset", "reset", line.kind, false),
            "link" if line.up => ("reset", "link up", String::new(), false),
            "link" => ("reset", "link down", String::new(), true),
            "power-cut" => ("reset", "power cut", String::new(), true),
            "host-error" => ("other", "host error", line.message, true),
            _ => return Ok(()),
        };
        let shape = Shape {
            kind,
            name: name.to_owned(),
            result,
            fault: String::new(),
            trouble,
        };
        let row = Row {
            start_ns: line.time_ns,
            disk: line.disk,
            ..Row::default()
        };
        self.add(shape, row);
        Ok(())
    }

    /// Shows the time from the last thing that happened to the run's end.
    fn add_stall(&mut self, end_ns: u64) {
        let unfinished = Vec::from_iter(
            (self.shapes.iter())
                .filter_map(|(shape, &number)| (shape.result == "unfinished").then_some(number)),
        );
        let last_event = |row: &Row| match unfinished.contains(&row.shape) {
            true => row.start_ns,
            false => row.start_ns.saturating_add(row.latency_ns.unwrap_or(0)),
        };
        let start_ns = self.rows.iter().map(last_event).max().unwrap_or(0);
        let shape = Shape {
            kind: "stall",
            name: "stall".into(),
            result: "until the run timed out".into(),
            fault: String::new(),
            trouble: true,
        };
        let row = Row {
            start_ns,
            latency_ns: Some(end_ns.saturating_sub(start_ns)),
            ..Row::default()
        };
        self.add(shape, row);
    }

    fn add_command(&mut self, line: Line) {
        let mut kinds = ["read", "write", "flush", "trim"].into_iter();
        let faults: Vec<&str> = line.faults.iter().map(|fault| &*fault.kind).collect();
        let shape = Shape {
            kind: kinds.find(|kind| *kind == line.op).unwrap_or("other"),
            trouble: line.result != "ok" || !faults.is_empty(),
            result: line.result_in_words(),
            fault: faults.join(", "),
            name: line.name + if line.fua { " (FUA)" } else { "" },
        };
        let row = Row {
            start_ns: line.start_ns,
            latency_ns: Some(line.end_ns.saturating_sub(line.start_ns)),
            lba: line.lba.filter(|_| line.disk.is_some()),
            sectors: line.sectors.filter(|&sectors| sectors > 0),
            disk: line.disk,
            tag: line.tag,
            ..Row::default()
        };
        self.add(shape, row);
    }
}

impl Line {
    fn access_name(&self) -> String {
        let verb = if self.write { "write" } else { "read" };
        format!("{verb} {}", self.register)
    }

    fn access_in_words(&self) -> String {
        let value = format!("{:02X}h {}", self.value, self.bits.join(" "));
        let (value, place) = (value.trim_end(), &self.place);
        match self.count {
            bytes if self.register == "Data" => format!("{bytes} bytes, {place}"),
            1 => format!("{value}, {place}"),
            times => format!("{value}, {times} times, {place}"),
        }
    }

    fn result_in_words(&self) -> String {
        let (Some(status), Some(error), "error") =
            (self.status.as_u64(), self.error, &*self.result)
        else {
            return self.result.clone();
        };
        let place = self.error_lba.map(|lba| format!(" at LBA {lba}"));
        let place = place.unwrap_or_default();
        format!("error{place}: status {status:02X}h, error {error:02X}h")
    }
}
