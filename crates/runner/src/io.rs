//! What joins a run to the program around it.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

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
    /// Makes the run a trial, which its caller judges against other runs.
    pub trial: Option<TrialMode>,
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
            trial: None,
            start: Start::Boot,
            disks_are_copies: false,
        }
    }
}

/// How a trial is run: one of several runs that are compared with each other.
///
/// A trial differs from a plain run in these ways.
///
/// - The host's speed is kept from the guest, every mistake is looked for, each disk's activity has
///   a fingerprint, and [every command](crate::Observations::commands) is kept.
/// - After `expect` or the last prompt, the run goes on until the console and the disks have been
///   quiet for 50 ms. That wait lasts at most 500 ms, or 5 s for a command in flight. It ends as
///   [`Stopped`](headcrash_devices::Ending::Stopped), and never as a timeout.
#[derive(Clone, Debug, Default)]
pub struct TrialMode {
    /// Whether a guest that is proven stuck times out at once, even without `skip_idle`.
    pub ends_when_stuck: bool,
    /// A guest that has waited so long for what its disks will never give times out.
    pub patience: Option<Duration>,
    /// How far the machine's date is ahead of the host's.
    pub date_ahead: Duration,
    /// Whether the run goes on after `expect` or the last prompt, until the guest ends or times out.
    /// The status is then that of the pass, and the report's `ending` says what followed.
    pub waits_for_ending: bool,
    /// Whether a text of `fail_on` is only observed, and neither stops nor fails the run.
    pub outlasts_failure: bool,
    /// Whether each command's record has its [`caller`](headcrash_devices::CommandRecord::caller).
    pub tells_callers_apart: bool,
}

/// Says the warnings and notes that come before the guest starts, and keeps them for the report.
pub(crate) struct Remarks<'a> {
    pub(crate) messages: &'a mut dyn Write,
    pub(crate) said: Vec<String>,
}

impl Remarks<'_> {
    pub(crate) fn say(&mut self, remark: impl fmt::Display) {
        say(self.messages, &remark);
        self.said.push(remark.to_string());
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
