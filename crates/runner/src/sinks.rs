//! Everything that a run writes as it goes: the console, our messages, the trace and the logs.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use headcrash_devices::{DriveConfig, Event, Frame};
use headcrash_disk::log::Recorder;
use headcrash_vmm::Source;

use crate::files::{OutputFile, unless_reader_left};
use crate::io::say;
use crate::trace::Trace;
use crate::{Error, Run, Setup, Verdict};

/// How much of the end of the console is kept.
const TAIL_BYTES: usize = 1 << 20;
/// A run that has written this much takes no more checkpoints.
const MAX_PAST_BYTES: usize = 64 << 20;

pub(crate) struct Sinks {
    console: Box<dyn Write + Send>,
    /// After a failed write the guest runs on, so that its verdict still counts.
    console_result: io::Result<()>,
    messages: Box<dyn Write + Send>,
    /// A message of ours has already ended the console's unfinished line.
    line_is_broken: bool,
    tail: VecDeque<u8>,
    trace: Option<Trace>,
    recorder: Option<Recorder>,
    /// Each port's file, and how writing it has gone.
    ports: BTreeMap<Source, (OutputFile, io::Result<()>)>,
    /// Present while checkpoints are taken: what was written up to the last, and since.
    past: Option<(SavedSinks, Written)>,
}

/// What a stretch of a run has written.
#[derive(Default)]
struct Written {
    console: Vec<u8>,
    messages: Vec<u8>,
    trace: Vec<u8>,
}

impl Written {
    fn len(&self) -> usize {
        self.console.len() + self.messages.len() + self.trace.len()
    }
}

/// What a run has written up to a checkpoint, which a run from there writes again.
#[derive(Clone, Default)]
pub(crate) struct SavedSinks {
    stretches: Vec<Arc<Written>>,
    bytes: usize,
    line_is_broken: bool,
    /// The console's unfinished line in the trace, and its time.
    open_line: (Vec<u8>, Duration),
}

impl Sinks {
    /// Creates the run's files. The write log covers the disks, since a CD is never written.
    pub(crate) fn open(
        run: &Run,
        setup: &Setup,
        drives: &mut [DriveConfig],
        console: Box<dyn Write + Send>,
        messages: Box<dyn Write + Send>,
    ) -> Result<Sinks, Error> {
        let trace = run.trace.as_deref().map(OutputFile::create).transpose()?;
        let images = drives.iter().flat_map(|drive| drive.disk.files());
        let images = Vec::from_iter(images.cloned());
        let log = (run.record.as_deref()).map(|path| OutputFile::create_like(path, &images));
        let log = log.transpose()?;
        let disks = drives[..run.disks.len()]
            .iter_mut()
            .map(|drive| &mut drive.disk);
        let recorder = log
            .map(|file| Recorder::attach(File::from(file), disks))
            .transpose();
        let mut ports = BTreeMap::new();
        for (_, source, port) in run.ports() {
            if let Some(path) = &port.file {
                ports.insert(source, (OutputFile::open(path, port.append)?, Ok(())));
            }
        }
        Ok(Sinks {
            console,
            console_result: Ok(()),
            messages,
            line_is_broken: false,
            tail: VecDeque::new(),
            trace: trace.map(|file| Trace::start(file, setup)),
            recorder: recorder
                .map_err(Error::file("cannot read the disks to start the write log"))?,
            ports,
            past: None,
        })
    }

    /// Makes [`save`](Self::save) possible, or stops remembering for it.
    pub(crate) fn remember(&mut self, is_wanted: bool) {
        self.past = is_wanted.then(Default::default);
        if let Some(trace) = &mut self.trace {
            trace.copy = is_wanted.then(Vec::new);
        }
    }

    /// `None` if too much has been written.
    pub(crate) fn save(&mut self) -> Option<SavedSinks> {
        let (saved, written) = self.past.as_mut()?;
        if let Some(trace) = &mut self.trace {
            written.trace = trace.copy.replace(Vec::new())?;
            saved.open_line = (trace.console_line.clone(), trace.console_time);
        }
        (saved.bytes, saved.line_is_broken) = (saved.bytes + written.len(), self.line_is_broken);
        if written.len() > 0 {
            saved.stretches.push(std::mem::take(written).into());
        }
        (saved.bytes <= MAX_PAST_BYTES).then(|| saved.clone())
    }

    pub(crate) fn restore(&mut self, saved: &SavedSinks) {
        for written in &saved.stretches {
            self.write_console(&written.console);
            self.write_messages(&written.messages);
        }
        self.line_is_broken = saved.line_is_broken;
        if let Some(trace) = &mut self.trace {
            (saved.stretches.iter()).for_each(|written| trace.write_lines(&written.trace));
            (trace.console_line, trace.console_time) = saved.open_line.clone();
        }
    }

    pub(crate) fn is_tracing(&self) -> bool {
        self.trace.is_some()
    }

    /// A port's file is written at once, so that it can be followed.
    pub(crate) fn port_output(&mut self, source: Source, bytes: &[u8]) {
        if let Some((file, result @ Ok(()))) = self.ports.get_mut(&source) {
            *result = file.writer().get_mut().write_all(bytes);
        }
    }

    fn write_console(&mut self, bytes: &[u8]) {
        self.tail.extend(bytes);
        self.tail
            .drain(..self.tail.len().saturating_sub(TAIL_BYTES));
        self.line_is_broken = false;
        if self.console_result.is_ok() {
            self.console_result = self.console.write_all(bytes);
        }
        if let Some((_, written)) = &mut self.past {
            written.console.extend(bytes);
            if written.len() > MAX_PAST_BYTES {
                self.remember(false);
            }
        }
    }

    /// A failure has nowhere to go.
    fn write_messages(&mut self, bytes: &[u8]) {
        let _ = self.messages.write_all(bytes);
        if let Some((_, written)) = &mut self.past {
            written.messages.extend(bytes);
        }
    }

    pub(crate) fn console_output(&mut self, now: Duration, bytes: &[u8]) {
        self.write_console(bytes);
        if let Some(recorder) = &self.recorder {
            recorder.console(bytes);
        }
        if let Some(trace) = &mut self.trace {
            trace.console(now, bytes);
        }
    }

    pub(crate) fn event(&mut self, event: &Event) {
        if let Some(trace) = &mut self.trace {
            trace.event(event);
        }
        match event {
            Event::Finding(finding) => {
                let level = if finding.advice { "advice" } else { "warning" };
                self.say(&format!("{level}: {finding}"));
                Frame::lines(&finding.backtrace).for_each(|line| self.say(&line));
            }
            Event::HostError { disk, message, .. } => {
                self.say(&format!(
                    "host error on disk {disk}, not an injected fault: {message}"
                ));
            }
            _ => {}
        }
    }

    pub(crate) fn say(&mut self, message: &str) {
        self.break_line();
        let mut line = Vec::new();
        say(&mut line, message);
        self.write_messages(&line);
    }

    /// Makes our next message start a line, without adding to the guest's own output.
    fn break_line(&mut self) {
        let is_mid_line = self.tail.back().is_some_and(|&byte| byte != b'\n');
        if is_mid_line && !std::mem::replace(&mut self.line_is_broken, true) {
            self.write_messages(b"\n");
        }
    }

    /// The end of the console.
    pub(crate) fn tail(&mut self) -> String {
        String::from_utf8_lossy(self.tail.make_contiguous()).into_owned()
    }

    /// Completes the files. Returns what could not be written.
    pub(crate) fn finish(mut self, elapsed: Duration, verdict: &Verdict) -> Vec<Error> {
        self.break_line();
        let log = self.recorder.map_or(Ok(()), |recorder| {
            recorder.finish_with(verdict.status.code(), &verdict.reason)
        });
        let results = [
            unless_reader_left(self.console_result)
                .map_err(Error::file("cannot write the guest's console")),
            log.map_err(Error::file("cannot write the write log")),
            self.trace
                .map_or(Ok(()), |trace| trace.finish(elapsed, verdict)),
        ];
        let ports = self
            .ports
            .into_values()
            .map(|(file, result)| file.finish(|_| result));
        results
            .into_iter()
            .chain(ports)
            .filter_map(Result::err)
            .collect()
    }
}
