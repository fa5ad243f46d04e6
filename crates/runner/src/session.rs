//! Carrying a run out: from its description to its report.

use std::fs::File;
use std::path::Path;

use headcrash_disk::log::Recorder;

use crate::backend::Guest;
use crate::files::{self, OutputFile};
use crate::monitor::Monitor;
use crate::trace::Trace;
use crate::{Error, Io, Report, Run, Setup, Verdict, storage};

impl Run {
    /// Runs the guest on this thread, silently, and writes the output files.
    ///
    /// An error means that the guest was not started. Later ones are in the report, as its verdict.
    pub fn execute(&self) -> Result<Report, Error> {
        self.execute_with(Io::default())
    }

    /// Like [`execute`](Self::execute), with a live console, input, or a way to stop.
    pub fn execute_with(&self, mut io: Io) -> Result<Report, Error> {
        let guest = Guest::load(self, &mut io.messages)?;
        let mut storage = storage::configure(self, &mut io.messages)?;
        let setup = Setup::new(self, guest.backend(), &storage);

        let mut inputs = self.input_files(storage.drives.iter().map(|drive| &drive.disk));
        inputs.push("/dev/stdin".into());
        files::check_outputs(&inputs, &self.output_files())?;
        let create = |path: Option<&Path>| path.map(OutputFile::create).transpose();
        let report_file = create(self.report.as_deref())?;
        let trace = create(self.trace.as_deref())?.map(|file| Trace::start(file, &setup));
        let disks = storage.drives.iter_mut().map(|drive| &mut drive.disk);
        let recorder = create(self.record.as_deref())?
            .map(|file| Recorder::attach(File::from(file), disks))
            .transpose()
            .map_err(Error::file("cannot read the disks to start the write log"))?;
        let expected = self.expect.as_deref();
        let monitor = Monitor::new(io.console, io.messages, expected, trace, recorder);
        storage.observer = Some(Box::new(monitor.clone()));

        let outcome = guest.run(self, storage, Box::new(monitor.clone()), io.input, &io.stop);

        let mut watched = monitor.take();
        let mut report = match outcome {
            Ok(mut outcome) => {
                if self.screen {
                    watched.show_screen(&std::mem::take(&mut outcome.screen));
                }
                let verdict = Verdict::of(&outcome, self, watched.saw_expected_text(), &io.stop);
                if !watched.was_silent() {
                    outcome.screen.clear();
                }
                Report::new(setup, verdict, outcome)
            }
            Err(error) => Report::of_error(setup, &error),
        };
        report.console = watched.tail();
        for error in watched.finish(report.elapsed, &report.verdict) {
            report.verdict.fail_on_host(error);
        }
        if let Some(Err(error)) = report_file.map(|file| file.finish_with_json(&report)) {
            report.verdict.fail_on_host(error);
        }
        Ok(report)
    }

    /// Makes it write no file but its disks.
    #[doc(hidden)]
    pub fn forget_output_files(&mut self) {
        (self.report, self.trace, self.record) = (None, None, None);
    }

    /// Each file that it may write, with the option that names it.
    #[doc(hidden)]
    pub fn output_files(&self) -> Vec<(&'static str, Option<&Path>)> {
        vec![
            ("--report", self.report.as_deref()),
            ("--trace", self.trace.as_deref()),
            ("--record", self.record.as_deref()),
        ]
    }
}
