//! `headcrash sweep`.

use std::num::{NonZeroU64, NonZeroUsize};
use std::sync::Arc;

use anyhow::Result;
use headcrash_explore::sweep::{self, Pattern};
use headcrash_faults::Rule;
use headcrash_runner::Status;

use crate::args::RunOptions;
use crate::piped;
use crate::progress::Goal;
use crate::work::{CHECKING, WorkOptions};

const SWEEP: &str = "Sweeping";
const EXAMPLES: &str = "\
Examples:
  headcrash sweep --kernel os.elf --disk fs.img
  headcrash sweep --kernel os.elf --disk fs.img --kinds hang,lost-irq --timeout 20s
  headcrash sweep --prompt '$ ' --input 'cat README' --crash-on panic --qemu -hda os.img -nographic
  headcrash sweep --disk fs.img --append 'copy /a /b' --burst 10 --check 'e2fsck -fn {}'
  headcrash sweep --kernel os.elf --disk fs.img --shard 2/4 --junit sweep.xml";

/// Rerun a guest with one fault at each command in turn
///
/// Wrong data, a swallowed error, a hang, a crash or a failed check fails the sweep; an error that
/// the guest reports does not. If some runs cannot be decided, the status is 5.
/// The images are left as they are. --timeout is for each run; by default it follows from the
/// time of the clean run and the kind of fault.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    run: RunOptions,

    /// The kinds of fault to try, each with its settings and perhaps disk= and op=; repeatable
    #[arg(long, value_name = "KIND[,...]", default_value = sweep::DEFAULT_KINDS,
          value_parser = Pattern::parse_list, help_heading = SWEEP)]
    kinds: Vec<std::vec::Vec<Pattern>>,

    /// Strike this many commands of the class in a row, to outlast a driver's retries
    #[arg(long, value_name = "N", default_value = "1", help_heading = SWEEP)]
    burst: NonZeroU64,

    /// Try a sample of at most this many faults, spread over every kind, disk and class of command
    #[arg(long, value_name = "N", help_heading = SWEEP)]
    max_runs: Option<NonZeroUsize>,

    /// Try only this fault rule; repeatable
    #[arg(long, value_name = "RULE", conflicts_with_all = ["kinds", "burst", "max_runs"], help_heading = SWEEP)]
    only: Vec<Rule>,

    /// Fail the sweep if the guest reports an error
    #[arg(long, help_heading = SWEEP)]
    fail_on_error: bool,

    #[command(flatten)]
    work: WorkOptions,

    /// Run the check after an exit code of failure too
    #[arg(long, requires = "check", help_heading = CHECKING)]
    check_errors: bool,
}

pub(crate) fn execute(mut args: Args) -> Result<Status> {
    let mut options = sweep::Options {
        waived: args.run.take_waivers(),
        skip_idle: !args.run.no_skip_idle,
        ..sweep::Options::default()
    };
    let incomplete = args.run.take_incomplete();
    let mut run = args.run.into_run()?;
    args.work.prepare(&mut run, None, &[])?;
    piped::take_lines_as_inputs(&mut run)?;

    options.patterns = args.kinds.concat();
    options.input = piped::input(&run).map(Arc::new);
    options.only = args.only;
    options.max_runs = args.max_runs;
    options.burst = args.burst;
    options.check = args.work.check()?;
    options.check_errors = args.check_errors;
    options.fail_on_error = args.fail_on_error;

    args.work.supervise(Goal::All("runs"), |control| {
        say!("running the guest without a fault, to count its commands");
        let report = sweep::sweep_run(&run, &options, control)?;
        report.remarks.iter().for_each(|remark| say!("{remark}"));
        args.work.publish(&report, || report.junit())?;
        Ok(match report.status() {
            Status::Incomplete => incomplete,
            status => status,
        })
    })
}
