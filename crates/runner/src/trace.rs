//! The file of `--trace`: one JSON object a line. `docs/formats.md` describes it.

use std::io::{self, Write};
use std::time::Duration;

use headcrash_devices::Event;
use serde::Serialize;

use super::report::{Setup, nanoseconds};
use super::verdict::Verdict;
use crate::Error;
use crate::files::OutputFile;

pub const FORMAT: &str = "headcrash-trace";
pub const VERSION: u32 = 1;

/// A longer console line is split, so that a guest cannot make us hoard its output.
const MAX_LINE_BYTES: usize = 4096;

/// The lines that are not the devices' events.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
enum Line<'a> {
    Start {
        format: &'static str,
        version: u32,
        #[serde(flatten)]
        setup: &'a Setup,
    },
    Console {
        time_ns: u64,
        text: &'a str,
    },
    End {
        time_ns: u64,
        #[serde(flatten)]
        verdict: &'a Verdict,
    },
}

pub(super) struct Trace {
    file: OutputFile,
    /// The first error, after which nothing more is written.
    result: io::Result<()>,
    pub(super) console_line: Vec<u8>,
    pub(super) console_time: Duration,
    /// If present, it gets every line too.
    pub(super) copy: Option<Vec<u8>>,
}

impl Trace {
    pub(super) fn start(file: OutputFile, setup: &Setup) -> Trace {
        let mut trace = Trace {
            file,
            result: Ok(()),
            console_line: Vec::new(),
            console_time: Duration::ZERO,
            copy: None,
        };
        trace.write(&Line::Start {
            format: FORMAT,
            version: VERSION,
            setup,
        });
        trace
    }

    pub(super) fn event(&mut self, event: &Event) {
        self.write(event);
    }

    pub(super) fn console(&mut self, now: Duration, bytes: &[u8]) {
        self.console_time = now;
        for &byte in bytes {
            match byte {
                b'\r' => {}
                b'\n' => self.end_console_line(),
                _ if self.console_line.len() < MAX_LINE_BYTES => self.console_line.push(byte),
                _ => {
                    self.end_console_line();
                    self.console_line.push(byte);
                }
            }
        }
    }

    pub(super) fn finish(mut self, elapsed: Duration, verdict: &Verdict) -> Result<(), Error> {
        if !self.console_line.is_empty() {
            self.end_console_line();
        }
        self.write(&Line::End {
            time_ns: nanoseconds(elapsed),
            verdict,
        });
        self.file.finish(|_| self.result)
    }

    fn end_console_line(&mut self) {
        let line = std::mem::take(&mut self.console_line);
        self.write(&Line::Console {
            time_ns: nanoseconds(self.console_time),
            text: &String::from_utf8_lossy(&line),
        });
    }

    fn write(&mut self, line: &impl Serialize) {
        match serde_json::to_vec(line) {
            Ok(mut text) => {
                text.push(b'\n');
                self.write_lines(&text);
            }
            Err(error) => self.result = Err(error.into()),
        }
    }

    pub(super) fn write_lines(&mut self, lines: &[u8]) {
        if self.result.is_ok() {
            self.result = self.file.writer().write_all(lines);
        }
        if let Some(copy) = &mut self.copy {
            copy.extend(lines);
        }
    }
}
