//! The options that make up a guest's console, and type on it.

use std::ffi::OsString;

use clap::ValueHint;
use clap::builder::NonEmptyStringValueParser;
use headcrash_runner::{Port, Run};

use super::steps::Steps;

const CONSOLE: &str = "The console";
pub(super) const TYPING: &str = "Typing";

#[derive(Clone, Debug, clap::Args)]
pub(super) struct ConsoleOptions {
    /// Add the VGA text screen to the console
    #[arg(long, help_heading = CONSOLE)]
    screen: bool,

    /// Add what the guest writes to port 0xE9, and the BIOS's log, to the console
    #[arg(long, help_heading = CONSOLE)]
    debugcon: bool,

    /// Where COM1 leads: `console`, FILE or FILE,append; give two for both [default: console]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = CONSOLE)]
    com1: Vec<OsString>,

    /// Add COM2, which leads there
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = CONSOLE)]
    com2: Vec<OsString>,

    /// Add COM3
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = CONSOLE)]
    com3: Vec<OsString>,

    /// Add COM4
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = CONSOLE)]
    com4: Vec<OsString>,

    /// Where port 0xE9 leads, as for --com1
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = CONSOLE)]
    e9: Vec<OsString>,

    #[command(flatten)]
    steps: Steps,

    /// Each input waits for this text; without --expect, its return after the last passes the run
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new(),
          allow_hyphen_values = true, help_heading = TYPING)]
    prompt: Option<String>,

    /// Type on the PS/2 keyboard, and not on a serial port
    #[arg(long, help_heading = TYPING)]
    keyboard: bool,
}

impl ConsoleOptions {
    pub(super) fn apply(self, run: &mut Run) {
        run.screen |= self.screen;
        run.debugcon = self.debugcon;
        let given = [self.com1, self.com2, self.com3, self.com4, self.e9];
        for (port, values) in run.com.iter_mut().chain([&mut run.e9]).zip(given) {
            if !values.is_empty() {
                let port = port.insert(Port::default());
                values.iter().for_each(|value| port.connect(value));
            }
        }
        run.steps = self.steps.steps;
        run.other_inputs.extend(self.steps.files);
        run.prompt = self.prompt;
        run.keyboard |= self.keyboard;
    }
}
