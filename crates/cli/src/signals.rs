//! Ctrl-C, SIGTERM and SIGHUP ask a command to stop, so that it can flush and report.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{io, mem, ptr, thread};

use anyhow::Context;
use headcrash_runner::{Status, Stop};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use signal_hook::{flag, low_level};

/// `timeout` and CI runners send a signal twice at once, which must not count as impatience.
const PATIENCE: Duration = Duration::from_secs(2);

/// The number of the latest signal, or 0.
static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

/// Calls `stop` on another thread with the first signal. Call this once in a process.
///
/// If the command is still running some seconds later, a further signal ends it at once.
pub(crate) fn on_interrupt(stop: impl FnOnce(u8) + Send + 'static) -> anyhow::Result<()> {
    install(stop).context("cannot set up signal handling")
}

/// A way to stop a run, which the first signal takes. Call this in place of [`on_interrupt`].
pub(crate) fn stop_on_interrupt() -> anyhow::Result<Stop> {
    let stop = Stop::default();
    let tripped = stop.clone();
    on_interrupt(move |signal| tripped.request(signal))?;
    Ok(stop)
}

/// The status to end with, if a signal has arrived.
pub(crate) fn interrupted() -> Option<Status> {
    match SIGNAL.load(Ordering::SeqCst) {
        0 => None,
        signal => Some(Status::Interrupted(signal as u8)),
    }
}

fn install(stop: impl FnOnce(u8) + Send + 'static) -> io::Result<()> {
    // Past `ulimit -f`, a write should fail like any other, not kill the process. A handler, unlike
    // ignoring the signal, is not handed down to checks.
    flag::register(SIGXFSZ, Arc::default())?;

    let mut wanted = vec![SIGINT, SIGTERM];
    wanted.extend((!is_under_nohup()).then_some(SIGHUP));
    for &signal in &wanted {
        flag::register_usize(signal, SIGNAL.clone(), signal.unsigned_abs() as usize)?;
    }
    let mut signals = Signals::new(wanted)?;
    let wait = move || {
        let mut arrivals = signals.forever().flat_map(u8::try_from);
        stop(arrivals.next()?);
        let asked = Instant::now();
        let signal = arrivals.find(|_| asked.elapsed() >= PATIENCE)?;
        crate::terminal::restore();
        low_level::exit(Status::Interrupted(signal).code().into())
    };
    let thread = thread::Builder::new().name("signals".into());
    thread.spawn::<_, Option<()>>(wait).map(drop)
}

/// `signal-hook` cannot tell whether a signal is ignored.
fn is_under_nohup() -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and the call only fills that live value.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(SIGHUP, ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}
