//! What goes into a run, and what comes out.

use std::fs::File;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Duration;

use headcrash_devices::{Ending, Summary};

use crate::Boot;
use crate::sync::lock;

/// A machine, apart from its disks.
#[derive(Debug)]
#[non_exhaustive]
pub struct Config {
    /// What the machine starts.
    pub boot: Boot,
    /// Bytes of RAM. Whatever exceeds 3 GiB lies above 4 GiB.
    pub memory: u64,
    /// Ends the run as [`Ending::Timeout`], even if the guest spins or has halted.
    pub timeout: Option<Duration>,
    /// Ends the run from another thread.
    pub stop: Stop,
    /// What the serial port receives: a terminal, a pipe or a file.
    pub input: Option<File>,
    /// Whether writes to port E9h, and the BIOS's log on port 402h, reach the console too.
    pub debug_console: bool,
    /// Whether a busy driver's register accesses may avoid exits, where KVM can do that.
    pub fast_paths: bool,
}

impl Config {
    /// A machine with 256 MiB, no timeout and no input.
    pub fn new(boot: Boot) -> Config {
        Config {
            boot,
            memory: 256 << 20,
            timeout: None,
            stop: Stop::default(),
            input: None,
            debug_console: false,
            fast_paths: true,
        }
    }
}

/// A handle that ends one run at a time. Its clones share one request.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<Mutex<StopState>>);

#[derive(Debug, Default)]
struct StopState {
    requested: bool,
    run: Option<Waker>,
}

impl Stop {
    /// Ends the run as [`Ending::Stopped`]: at once, or as soon as it starts.
    pub fn request(&self) {
        let mut state = lock(&self.0);
        state.requested = true;
        if let Some(run) = state.run.take() {
            run.wake();
        }
    }

    /// Whether a stop was requested. If not, a later request wakes `run`.
    pub(crate) fn poll(&self, run: &Waker) -> bool {
        let mut state = lock(&self.0);
        state.run = Some(run.clone());
        state.requested
    }
}

/// How a run went.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// What ended it. A crash carries its cause and the registers, on several lines.
    pub ending: Ending,
    /// What the disks saw.
    pub summary: Summary,
    /// From the start of the machine to its end.
    pub elapsed: Duration,
    /// How often the guest left KVM.
    pub exits: Exits,
    /// The VGA text screen, without trailing blanks. Empty if it shows nothing.
    pub screen: String,
    /// How much the guest wrote to the console.
    pub console_bytes: u64,
    /// What may explain a failure: where a guest was when time ran out, and this host's limits.
    pub notes: Vec<String>,
}

/// Guest accesses that left KVM for the VMM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Exits {
    /// For an I/O port.
    pub port: u64,
    /// For an address outside RAM.
    pub mmio: u64,
}
