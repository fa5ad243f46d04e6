//! One run of one guest: from options to a report.

mod backend;
mod expect;
mod monitor;
mod report;
mod storage;
mod summary;
pub(crate) mod trace;
mod verdict;

use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use headcrash_disk::log::Recorder;

use crate::args::RunOptions;
use crate::files::{self, OutputFile};
use backend::Guest;
use monitor::Monitor;
use report::Setup;
use trace::Trace;
use verdict::Verdict;

pub(crate) use backend::Stop;
pub(crate) use report::Report;

/// What to run, and where its output goes.
pub(crate) struct Session<'a> {
    pub(crate) options: &'a RunOptions,
    /// Where to keep the write log.
    pub(crate) record: Option<&'a Path>,
    /// Whether the text screen counts as part of the console.
    pub(crate) screen: bool,
    pub(crate) console: Box<dyn Write + Send>,
    pub(crate) stop: &'a Stop,
}

impl Session<'_> {
    /// Runs the guest and writes the output files.
    ///
    /// An error means that the guest was not started. Later ones are in the report, as its verdict.
    pub(crate) fn run(self) -> Result<Report> {
        let options = self.options;
        let guest = Guest::load(options)?;
        let mut storage = storage::configure(options)?;
        let setup = Setup::new(options, guest.backend(), &storage);

        let mut inputs = options.inputs(storage.drives.iter().map(|drive| &drive.disk));
        inputs.push("/dev/stdin".into());
        let outputs = [
            ("--report", options.report.as_deref()),
            ("--trace", options.trace.as_deref()),
            ("--record", self.record),
        ];
        files::check_outputs(&inputs, &outputs)?;
        let [report_file, trace_file, log_file] =
            outputs.map(|(_, path)| path.map(OutputFile::create).transpose());
        let (report_file, trace_file) = (report_file?, trace_file?);

        let disks = storage.drives.iter_mut().map(|drive| &mut drive.disk);
        let recorder = log_file?
            .map(|file| Recorder::attach(File::from(file), disks))
            .transpose()
            .context("cannot read the disks to start the write log")?;
        let trace = trace_file.map(|file| Trace::start(file, &setup));
        let monitor = Monitor::new(self.console, options.expect.as_deref(), trace, recorder);
        storage.observer = Some(Box::new(monitor.clone()));

        let outcome = guest.run(options, storage, Box::new(monitor.clone()), self.stop);

        let mut watched = monitor.take();
        let mut report = match outcome {
            Ok(mut outcome) => {
                if self.screen {
                    watched.show_screen(&std::mem::take(&mut outcome.screen));
                }
                let verdict = Verdict::of(&outcome, options, watched.saw_expected_text());
                if !watched.was_silent() {
                    outcome.screen.clear();
                }
                Report::new(setup, verdict, outcome)
            }
            Err(error) => Report::of_error(setup, &error),
        };
        for error in watched.finish(&report) {
            report.fail_on_host(&error);
        }
        if let Some(Err(error)) = report_file.map(|file| file.finish_with_json(&report)) {
            report.fail_on_host(&error);
        }
        Ok(report)
    }
}
