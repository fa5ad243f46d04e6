//! Reruns a guest with one fault at each of its commands in turn.

mod confirm;
mod faults;
mod guest;
mod judge;
mod options;
mod report;
mod sweeper;

pub use crate::silence::{Difference, Sectors};
pub use faults::{Pattern, Series};
pub use options::Options;
pub use report::{Outcome, Report, Run};

use crate::shortcuts::Shortcuts;
use crate::{Control, Error, Source};
use guest::Guest;
use sweeper::Sweeper;

/// The kinds of fault that [`sweep_run`] tries unless it is given some.
pub const DEFAULT_KINDS: &str = "unc,abrt,icrc";

/// Makes `run` once without a fault, and if that passes, once with each fault.
///
/// The images are left as they are. The run's output files are those of the run without a fault.
pub fn sweep_run(
    run: &headcrash_runner::Run,
    options: &Options,
    control: &Control,
) -> Result<Report, Error> {
    let mut options = options.clone();
    options.timeout = options.timeout.or(run.timeout);
    if options.patterns.is_empty() {
        options.patterns = Pattern::parse_list(DEFAULT_KINDS).expect("these are kinds");
    }
    // Keeps writers off the images between one run and the next.
    let _locked = run.on_snapshots().open_disks()?;
    let mut run = run.clone();
    let shortcuts = &Shortcuts::new(&mut run, options.skip_idle, options.only.len(), control);
    let sweeper = Sweeper {
        guest: Guest {
            run: &run,
            shortcuts,
            options: &options,
            piped_input: Default::default(),
        },
        disks: &Source::of_disks(&run),
        shortcuts,
        options: &options,
        control,
    };
    sweeper.sweep()
}
