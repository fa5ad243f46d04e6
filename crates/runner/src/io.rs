//! What joins a run to the program around it.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use crate::Start;

/// Where a run's words go, and what can reach it. The default is silent, and has no input.
pub struct Io {
    /// Takes what the guest prints, as it does.
    pub console: Box<dyn Write + Send>,
    /// Takes Headcrash's own notes and warnings, a line at a time.
    pub messages: Box<dyn Write + Send>,
    /// A terminal, pipe or file for the guest to read.
    pub input: Option<File>,
    /// Ends the run from another thread.
    pub stop: Stop,
    /// Whether it takes checkpoints, or starts from one.
    #[doc(hidden)]
    pub start: Start,
    /// Whether the run's images are private copies, which it may destroy.
    #[doc(hidden)]
    pub disks_are_copies: bool,
}

impl Default for Io {
    fn default() -> Io {
        Io {
            console: Box::new(io::sink()),
            messages: Box::new(io::sink()),
            input: None,
            stop: Stop::default(),
            start: Start::Boot,
            disks_are_copies: false,
        }
    }
}

/// Writes one message on one line, whatever names are in it. A failure has nowhere to go.
pub fn say(messages: &mut dyn Write, message: impl fmt::Display) {
    let message = headcrash_text::printable(&message.to_string());
    // One write, so that parallel jobs do not mix their lines.
    let _ = messages.write_all(format!("headcrash: {message}\n").as_bytes());
}

/// Asks one run at a time to stop, on either backend. Its clones share one request.
#[derive(Clone, Debug, Default)]
pub struct Stop {
    pub(crate) kvm: headcrash_vmm::Stop,
    pub(crate) hosted: Arc<AtomicBool>,
    signal: Arc<OnceLock<u8>>,
}

impl Stop {
    /// Ends the run as [interrupted](crate::Status::Interrupted) by this signal, such as 2 for
    /// Ctrl-C. The drives' caches are written back, and the output files completed.
    pub fn request(&self, signal: u8) {
        self.signal.get_or_init(|| signal);
        self.hosted.store(true, Ordering::Relaxed);
        self.kvm.request();
    }

    pub(crate) fn signal(&self) -> Option<u8> {
        self.signal.get().copied()
    }
}
