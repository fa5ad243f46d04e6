//! The options of `crash` and `audit` that make a second boot the check.

use headcrash_explore::Check;
use headcrash_runner::{Report, Run, Step};

const REBOOT: &str = "Rebooting";

#[derive(Debug, clap::Args)]
pub(crate) struct RebootOptions {
    /// Boot the guest on each state, without faults; the state fails unless that run passes
    ///
    /// A --check then sees the disks that the guest has left, and its console in the file
    /// $HEADCRASH_REBOOT_CONSOLE.
    #[arg(long, help_heading = REBOOT)]
    reboot: bool,

    /// The guest's command line for that boot, in place of --append
    #[arg(long, value_name = "TEXT", requires = "reboot", allow_hyphen_values = true,
          conflicts_with_all = ["boot", "bios"], help_heading = REBOOT)]
    reboot_append: Option<String>,

    /// A line to type then, in place of every --input and --wait; repeatable
    #[arg(long = "reboot-input", value_name = "TEXT", requires = "reboot",
          value_parser = Step::input, allow_hyphen_values = true, help_heading = REBOOT)]
    reboot_steps: Vec<Step>,

    /// The text that passes that boot, in place of --expect; '' for none
    #[arg(long, value_name = "TEXT", requires = "reboot", allow_hyphen_values = true,
          help_heading = REBOOT)]
    reboot_expect: Option<String>,
}

impl RebootOptions {
    pub(crate) fn is_wanted(&self) -> bool {
        self.reboot
    }

    /// `check`, after a reboot if one is wanted. There must be one or the other.
    /// `recorded` is the report of `run`, if it has been made here.
    pub(crate) fn check(
        &self,
        check: Option<Check>,
        run: &Run,
        recorded: Option<&Report>,
    ) -> Check {
        match check {
            Some(check) if !self.reboot => check,
            Some(check) => check.after_reboot(&self.run(run, recorded)),
            None => Check::reboot(&self.run(run, recorded)),
        }
    }

    fn run(&self, run: &Run, recorded: Option<&Report>) -> Run {
        let mut run = self.guest(run);
        if self.reboot_steps.is_empty() {
            let piped = recorded.into_iter().flat_map(|report| &report.piped_input);
            run.steps.extend(piped.cloned());
        }
        run
    }

    /// `run`, with what these options replace.
    pub(crate) fn guest(&self, run: &Run) -> Run {
        let mut run = run.clone();
        run.append = self.reboot_append.clone().or(run.append);
        if let Some(text) = &self.reboot_expect {
            run.expect = Some(text.clone()).filter(|text| !text.is_empty());
        }
        if !self.reboot_steps.is_empty() {
            run.steps.clone_from(&self.reboot_steps);
        }
        run
    }
}
