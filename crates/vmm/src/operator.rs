//! Whoever sits at the machine: reads what the guest shows, types, and says when to stop.

use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use crate::{Checkpoint, Error};

/// Where a guest's text comes out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// A serial port: 0 is COM1.
    Serial(usize),
    /// Port E9h.
    Debug,
    /// Port 402h.
    BiosLog,
    /// What is printed through the BIOS, until COM1 is used.
    Bios,
    /// What is new on the text screen, as UTF-8. A backspace takes back the last character.
    Screen,
}

/// Takes a guest's output, and drives it. Every call is on a vCPU's thread, with that vCPU paused.
pub trait Operator: Send {
    /// Takes some output.
    fn output(&mut self, now: Duration, source: Source, bytes: &[u8]);

    /// The guest has left blanks after its last text on the screen. They are not output, since
    /// they look the same as cells that it has yet to fill.
    fn screen_ends_in_blanks(&mut self, _now: Duration) {}

    /// The guest has read these bytes of its input. It comes before any output that followed.
    fn input_read(&mut self, _bytes: &[u8]) {}

    /// Asked at the start, after output, and from time to time.
    fn orders(&mut self, now: Duration, machine: MachineStatus) -> Orders;

    /// The debugger has something to tell the user. All earlier output should be shown first.
    fn notice(&mut self, _now: Duration, _message: &str) {}

    /// The guest stands still until GDB connects to this port. The file has its symbols.
    fn waits_for_gdb(&mut self, _file: Option<&Path>, _port: u16) {}

    /// Whether the output has failed the run, which a debugger then treats as a crash.
    fn has_seen_failure(&mut self) -> bool {
        false
    }

    /// Takes a checkpoint, before any later output or event. `Break` asks for no more.
    fn keep(&mut self, _checkpoint: Checkpoint) -> ControlFlow<()> {
        ControlFlow::Break(())
    }

    /// There will be no more checkpoints, for this reason.
    fn cannot_save(&mut self, _why: Error) {}
}

/// What an [`Operator`] is told of the machine when it is asked for orders.
#[derive(Clone, Copy, Debug)]
pub struct MachineStatus {
    /// Whether the guest has read all that has been typed.
    pub is_input_read: bool,
    /// Whether any drive has a command that has not ended.
    pub has_commands_in_flight: bool,
    /// How much of the machine's time the host has taken. It is up to date whenever
    /// [`Orders::ask_again`] has come.
    pub stolen: Duration,
}

/// What an [`Operator`] wants. The default is nothing.
#[derive(Clone, Debug, Default)]
pub struct Orders {
    /// Typed after all earlier input. Each byte waits until the guest listens.
    pub input: Vec<u8>,
    /// Leaves [`Config::input`](crate::Config::input) unread for now.
    pub holds_other_input: bool,
    /// Reads the screen before each write to a disk controller, so that no command overtakes it.
    pub screen_before_disks: bool,
    /// When to ask again, at the latest.
    pub ask_again: Option<Duration>,
    /// Takes the timeout away for the rest of the run.
    pub lifts_timeout: bool,
    /// Ends the run as [`Ending::Stopped`](headcrash_devices::Ending::Stopped).
    pub stop: bool,
}
