//! Carrying a run out: from its description to its report.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::Duration;

use headcrash_devices::{Activity, Ending};
use headcrash_vmm::{Boot, EarlyEnd, Gdb, Picture};

use crate::backend::{Fittings, Guest, Outcome};
use crate::files::{self, OutputFile};
use crate::io::Remarks;
use crate::monitor::{Monitor, Watched};
use crate::observed::bytes_after_line;
use crate::script::Script;
use crate::sinks::Sinks;
use crate::{
    Error, Io, Observations, Report, Run, Setup, Start, Status, Step, Stop, Verdict, backtrace,
    conflicts, hints, overwrite, panic, storage,
};

/// More piped input than this would bury the command that repeats the run.
const MAX_REPEATED_INPUT: usize = 16 << 10;

impl Run {
    /// Runs the guest on this thread, silently, and writes the output files.
    ///
    /// An error means that the guest was not started. Later ones are in the report, as its verdict.
    pub fn execute(&self) -> Result<Report, Error> {
        self.execute_with(Io::default())
    }

    fn listen_for_gdb(&self, remarks: &mut Remarks<'_>) -> Result<Option<Gdb>, Error> {
        match self.gdb.map(Gdb::listen) {
            None => Ok(None),
            Some(Ok(mut gdb)) => {
                gdb.stops.clone_from(&self.gdb_at);
                Ok(Some(gdb))
            }
            // Makefiles give QEMU's `-s` to every run, and several may run at once.
            Some(Err(error)) if self.gdb_at.is_empty() => {
                remarks.say(format_args!("warning: {error}"));
                Ok(None)
            }
            Some(Err(error)) => Err(error.into()),
        }
    }

    /// Like [`execute`](Self::execute), with a live console, input, or a way to stop.
    pub fn execute_with(&self, mut io: Io) -> Result<Report, Error> {
        conflicts::check(self)?;
        let symbols = backtrace::symbols(self)?;
        let mut remarks = Remarks {
            messages: &mut io.messages,
            said: Vec::new(),
        };
        let gdb = self.listen_for_gdb(&mut remarks)?;
        let checkpoint = match &io.start {
            Start::Resuming(checkpoints) => checkpoints.best_for(self),
            Start::Boot | Start::Saving(_) => None,
        };
        let guest = match &checkpoint {
            Some(checkpoint) => Guest::Kvm(Boot::resume(checkpoint.machine.clone())),
            None => Guest::load(self, &mut remarks)?,
        };
        let mut storage = storage::configure(self, io.trial.is_some(), &mut remarks)?;
        let remarks = remarks.said;
        let setup = Setup::new(self, guest.backend(), &mut storage);

        if !io.disks_are_copies {
            overwrite::check(self, &mut storage.drives)?;
        }
        let inputs = self.input_files(storage.drives.iter().map(|drive| &drive.disk));
        files::check_outputs(&inputs, &self.output_files())?;
        let report_file = self.report.as_deref().map(OutputFile::create).transpose()?;
        let sinks = Sinks::open(self, &setup, &mut storage.drives, io.console, io.messages)?;
        let script = match &checkpoint {
            Some(checkpoint) => checkpoint.watch.script.resume(self, io.trial.clone()),
            None => Script::new(self, io.trial.clone()),
        };
        storage.armed = self.start_at.is_some().then(|| script.armed.clone());
        let monitor = Monitor::new(self, script, sinks, remarks);
        storage.observer = Some(Box::new(monitor.clone()));
        if let Some(checkpoint) = &checkpoint {
            monitor.restore(&checkpoint.watch);
        } else if let Start::Saving(checkpoints) = &io.start {
            checkpoints.begin(self);
            monitor.save_to(checkpoints);
            (storage.drives.iter_mut()).for_each(|drive| drive.disk.prepare_to_save());
        }

        let is_piped = io.input.as_ref().is_some_and(|input| !input.is_terminal());
        let fittings = Fittings {
            input: io.input,
            symbols: symbols.clone(),
            gdb,
            trial: io.trial,
        };
        let outcome = guest.run(self, storage, monitor.clone(), fittings, &io.stop);

        if let (
            Start::Saving(checkpoints),
            Ok(Outcome {
                had_input: true, ..
            }),
        ) = (&io.start, &outcome)
        {
            checkpoints.spoil();
        }
        let mut watched = monitor.finish(
            outcome
                .as_ref()
                .map_or(Duration::ZERO, |outcome| outcome.elapsed),
        );
        let mut report = match outcome {
            Ok(outcome) => self.judge(setup, outcome, &mut watched, is_piped, &io.stop),
            Err(error) => Report::of_error(setup, &error),
        };
        if !report.passed() || !report.findings.is_empty() {
            (symbols.complaint().iter()).for_each(|it| watched.remark(format!("note: {it}")));
        }
        report.observed.commands = watched.commands.into_vec();
        report.observed.remarks = watched.remarks;
        report.was_resumed = checkpoint.is_some();
        for error in watched.sinks.finish(report.elapsed, &report.verdict) {
            report.verdict.fail_on_host(error);
        }
        if let Some(Err(error)) = report_file.map(|file| file.finish_with_json(&report)) {
            report.verdict.fail_on_host(error);
        }
        Ok(report)
    }

    fn judge(
        &self,
        mut setup: Setup,
        mut outcome: Outcome,
        watched: &mut Watched,
        is_piped: bool,
        stop: &Stop,
    ) -> Report {
        let console = watched.sinks.tail();
        let script = &mut watched.script;
        let is_trial = script.trial.is_some();
        if script.is_winding_down() && outcome.ending == Ending::Timeout {
            // A guest that has passed is free to halt for good.
            outcome.ending = Ending::Stopped;
            (outcome.early_end, outcome.is_parked) = (None, false);
        }
        if script.typist.last_prompt().is_some()
            || script.has_failed()
            || outcome.ending != Ending::Timeout
        {
            outcome.guest.activity = Activity::Ended;
        }
        if !self.screen && script.panic.found.is_none() {
            script.panic.found = panic::on_screen(&outcome.screen, &outcome.input_read);
        }
        let undone = script.typist.undone(outcome.input_read.len());
        let mut verdict = Verdict::of(&outcome, self, script, undone.as_ref(), stop);
        let observed = observe(watched, &outcome, &console);
        outcome.screen = if self.screen {
            String::new()
        } else {
            hints::unseen_screen(&outcome.screen, &console)
        };
        outcome
            .notes
            .extend(hints::notes(self, &outcome, undone.as_ref()));
        if verdict.status == Status::Passed {
            let panic = watched.script.panic.found.as_deref();
            for doubt in hints::doubts(self, &outcome, undone.as_ref(), panic) {
                watched.remark(format!("warning: {doubt}"));
            }
        }
        // Whoever compares runs says so once for all of them.
        if self.skip_idle && !is_trial && self.is_clock_in_doubt() {
            watched.remark("note: this host's KVM cannot move rdtsc, so a guest that tells the time by it does not see the time that --skip-idle skips");
        }
        match (&self.screenshot, &outcome.picture) {
            (Some(path), Some(picture)) => write_png(path, picture).unwrap_or_else(|error| verdict.fail_on_host(error)),
            (Some(_), None) if outcome.exits.is_none() => watched.remark("warning: no screenshot: a hosted guest has no screen"),
            (Some(_), None) => watched.remark("warning: no screenshot: of the graphics modes, only 13h and linear VESA modes can be drawn"),
            (None, _) => {}
        }

        let piped = outcome
            .input_read
            .get(watched.script.typist.typed()..)
            .filter(|_| is_piped)
            .unwrap_or_default();
        let piped_input = Step::exactly(piped);
        if piped.len() > MAX_REPEATED_INPUT {
            outcome
                .notes
                .push("to repeat the run, pipe the same input to it".into());
        } else if !piped.is_empty() {
            let mut repeat = self.clone();
            repeat.steps.extend_from_slice(&piped_input);
            setup.command = repeat.command_line("run").to_string();
        }
        let backtraces = backtrace::backtraces(&outcome, &verdict, is_trial);
        let has_failed = matches!(
            verdict.status,
            Status::Failed | Status::Crashed | Status::TimedOut
        );
        let controller = (has_failed || outcome.ending == Ending::Timeout)
            .then(|| outcome.snapshot.report(&outcome.guest));
        let mut report = Report::new(setup, verdict, outcome);
        // One that only the firmware has used is beside the point, unless it explains the ending.
        report.controller = (controller.flatten())
            .filter(|it| it.cause.is_some() || !observed.buses_used.is_empty());
        (report.backtraces, report.observed) = (backtraces, observed);
        (report.console, report.piped_input) = (console, piped_input);
        report.serial_was_silent = watched.serial_was_silent;
        report
    }

    pub(crate) fn traces_registers(&self) -> bool {
        self.trace_registers && self.trace.is_some()
    }

    /// Makes it write no file but its disks.
    #[doc(hidden)]
    pub fn forget_output_files(&mut self) {
        (self.report, self.trace, self.record, self.screenshot) = (None, None, None, None);
        for port in self.com.iter_mut().chain([&mut self.e9]).flatten() {
            port.file = None;
        }
    }

    /// Each file that it may write, with the option that names it.
    #[doc(hidden)]
    pub fn output_files(&self) -> Vec<(&'static str, Option<&Path>)> {
        let mut files = vec![
            ("--report", self.report.as_deref()),
            ("--trace", self.trace.as_deref()),
            ("--record", self.record.as_deref()),
            ("--screenshot", self.screenshot.as_deref()),
        ];
        files.extend(
            self.ports()
                .map(|(flag, _, port)| (flag, port.file.as_deref())),
        );
        files
    }
}

/// All but the commands and the remarks.
fn observe(watched: &Watched, outcome: &Outcome, console: &str) -> Observations {
    let Watched { script, merger, .. } = watched;
    let crash_text = script.crash_text().or(script.panic.found.as_deref());
    Observations {
        buses_used: outcome.summary.buses_used.clone(),
        passed_at: script.passed_at.map(|at| at.time),
        console_after_pass: (script.passed_at)
            .map_or(0, |at| bytes_after_line(console, merger.newlines, at.line)),
        is_at_prompt: script.typist.last_prompt().is_some(),
        showed_failure: script.failure_text().is_some(),
        crash_text: crash_text.map(String::from),
        is_triple_fault: outcome.is_triple_fault,
        is_stuck: outcome
            .early_end
            .is_some_and(|it| !matches!(it, EarlyEnd::NoProgress(_))),
        is_polling_disks: outcome.snapshot.is_polled(&outcome.guest),
        is_parked: outcome.is_parked,
        stolen: outcome.stolen,
        ..Observations::default()
    }
}

fn write_png(path: &Path, picture: &Picture) -> Result<(), Error> {
    OutputFile::create(path)?.finish(|file| {
        let mut encoder = png::Encoder::new(file, picture.width, picture.height);
        encoder.set_color(png::ColorType::Rgb);
        let mut writer = encoder.write_header()?;
        writer.write_image_data(picture.pixels.as_flattened())?;
        writer.finish().map_err(io::Error::from)
    })
}
