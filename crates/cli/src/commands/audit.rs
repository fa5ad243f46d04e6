//! `headcrash audit`.

use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use headcrash_devices::Mistake;
use headcrash_explore::Waiver;
use headcrash_explore::audit::{self, Trial};
use headcrash_runner::Status;
use headcrash_runner::files::OutputFile;
use headcrash_text::{choose, format_duration};

use crate::args::{OUTPUT, RebootOptions, RunOptions, parse_timeout};
use crate::progress::Goal;
use crate::work::WorkOptions;
use crate::{audit_page, piped};

const AUDIT: &str = "Auditing";
const EXAMPLES: &str = "\
Examples:
  headcrash audit --kernel os.elf --disk fs.img
  headcrash audit --cdrom os.iso --disk fs.img --prompt '$ ' --input 'cat README' --html audit.html
  headcrash audit --prompt '$ ' --input 'mkdir d' --reboot --qemu -hda os.img -nographic
  headcrash audit --kernel os.elf --disk fs.img --allow native-ide,read-error --junit audit.xml

Exit status:
  0 no problem    1 a problem    2 no trial could be made    5 incomplete";

/// Find what will break on real hardware
///
/// Takes the options of a run that passes. Tries the guest on other hardware, with slow commands
/// and stray interrupts, and with errors at each place in its driver; with --check or --reboot, on crash
/// states too. Lists the distinct problems, the worst first. The images are left as they are.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Stop after this long; the widest spread of trials comes first [default: make every trial]
    #[arg(long, value_name = "TIME", value_parser = parse_timeout,
          help_heading = AUDIT)]
    budget: Option<Duration>,

    /// Make only this trial, or this class of trials; repeatable
    ///
    /// A trial is quirks and a fault rule, joined by +. A class is a problem's name, such as
    /// read-error, or one of errors, quirks, slow-commands and stray-interrupts.
    #[arg(long, value_name = "TRIAL", help_heading = AUDIT)]
    only: Vec<Selection>,

    /// Make each trial of --only up to N times, until it fails
    #[arg(long, value_name = "N", default_value = "1", requires = "only", help_heading = AUDIT)]
    repeat: NonZeroUsize,

    /// Strike every command, and try each quirk alone [default: strike each place in the driver]
    #[arg(long, help_heading = AUDIT)]
    exhaustive: bool,

    /// Also try what rare parts do against the specification
    #[arg(long, help_heading = AUDIT)]
    defects: bool,

    #[command(flatten)]
    run: RunOptions,

    #[command(flatten)]
    work: WorkOptions,

    #[command(flatten)]
    reboot: RebootOptions,

    /// Write one self-contained page: every trial, and each problem with its console and timeline
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    html: Option<PathBuf>,
}

/// A value of `--only`.
#[derive(Clone, Debug)]
enum Selection {
    Trial(Box<Trial>),
    Class(Waiver),
}

impl FromStr for Selection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, classes) = (text.trim().replace(' ', "-"), Waiver::classes());
        text.parse().map(Box::new).map(Self::Trial).or_else(|error| {
            match choose("class of trials", &name, &classes, Waiver::name) {
                Ok(class) => Ok(Self::Class(class)),
                Err(_) if Mistake::ALL.iter().any(|it| it.name() == name) => Err(format!(
                    "'{name}' is a finding, which any trial can show; give the trial in its problem's Cause, or 'unchanged'"
                )),
                Err(_) if text.contains(['+', ',']) => Err(error),
                Err(_) => {
                    let names = Vec::from_iter(classes.iter().map(|it| it.name())).join(", ");
                    Err(format!("{error}\nThe classes of trials are {names}."))
                }
            }
        })
    }
}

pub(crate) fn execute(mut args: Args) -> Result<Status> {
    let mut options = audit::Options {
        waived: args.run.take_waivers(),
        skip_idle: !args.run.no_skip_idle,
        is_exhaustive: args.exhaustive,
        tries_defects: args.defects,
        ..audit::Options::default()
    };
    let incomplete = args.run.take_incomplete();
    let mut run = args.run.into_run()?;
    (args.work).prepare(&mut run, None, &[("--html", args.html.as_deref())])?;
    piped::take_lines_as_inputs(&mut run)?;
    (options.budget, options.repeats) = (args.budget, args.repeat);
    for selection in args.only {
        match selection {
            Selection::Trial(trial) => options.only.push(*trial),
            Selection::Class(class) => options.only_classes.push(class),
        }
    }
    options.input = piped::input(&run).map(Arc::new);
    options.check = args.work.check()?;
    options.reboot = args.reboot.is_wanted().then(|| args.reboot.guest(&run));

    let goal = args
        .budget
        .map_or(Goal::All("trials"), |it| Goal::Within("trials", it));
    args.work.supervise(goal, |control| {
        let time = args
            .budget
            .map(|it| format!(" for up to {}", format_duration(it)));
        say!(
            "running the guest as it is, and then trials{}",
            time.unwrap_or_default()
        );
        let report = audit::audit_run(&run, &options, control)?;
        args.work.publish(&report, || report.junit())?;
        if let Some(path) = &args.html {
            let page = audit_page::render(&report)?;
            OutputFile::create(path)?.finish(|file| file.write_all(page.as_bytes()))?;
        }
        Ok(match report.status() {
            Status::Incomplete => incomplete,
            status => status,
        })
    })
}
