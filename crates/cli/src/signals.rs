//! Ctrl-C, SIGTERM and SIGHUP ask a command to stop, so that it can flush and report.

use std::io::{self, Read};
use std::os::fd::IntoRawFd;
use std::sync::atomic::{AtomicI32, AtomicU8, Ordering};
use std::time::{Duration, Instant};
use std::{mem, ptr, thread};

use anyhow::Context;
use headcrash_runner::{Status, Stop};

/// `timeout` and CI runners send a signal twice at once, which must not count as impatience.
const PATIENCE: Duration = Duration::from_secs(2);

static FIRST_SIGNAL: AtomicU8 = AtomicU8::new(0);
static WAKE_UP_FD: AtomicI32 = AtomicI32::new(-1);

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
    match FIRST_SIGNAL.load(Ordering::SeqCst) {
        0 => None,
        signal => Some(Status::Interrupted(signal)),
    }
}

fn install(stop: impl FnOnce(u8) + Send + 'static) -> io::Result<()> {
    let (mut reader, writer) = io::pipe()?;
    WAKE_UP_FD.store(writer.into_raw_fd(), Ordering::SeqCst);
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || -> io::Result<()> {
            let mut signal = [0];
            reader.read_exact(&mut signal)?;
            let asked = Instant::now();
            stop(signal[0]);
            while asked.elapsed() < PATIENCE {
                reader.read_exact(&mut signal)?;
            }
            crate::terminal::restore();
            // SAFETY: `_exit` takes no pointer and does not return.
            unsafe { libc::_exit(Status::Interrupted(signal[0]).code().into()) }
        })?;

    // Past `ulimit -f`, a write should fail like any other, not kill the process. A handler, unlike
    // ignoring the signal, is not handed down to checks.
    // SAFETY: the handler does nothing.
    unsafe { libc::signal(libc::SIGXFSZ, ignore as extern "C" fn(libc::c_int) as usize) };

    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: all zeros is a valid `sigaction`, both calls get pointers to that live value,
        // and `note` does only what a signal handler may.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &mut action);
            if signal == libc::SIGHUP && action.sa_sigaction == libc::SIG_IGN {
                // Under `nohup`.
                continue;
            }
            action.sa_sigaction = note as extern "C" fn(libc::c_int) as usize;
            action.sa_flags = libc::SA_RESTART;
            if libc::sigaction(signal, &action, ptr::null_mut()) != 0 {
                return Err(io::Error::last_os_error());
            }
        }
    }
    Ok(())
}

extern "C" fn ignore(_signal: libc::c_int) {}

extern "C" fn note(signal: libc::c_int) {
    let signal = u8::try_from(signal).unwrap_or_default();
    let _ = FIRST_SIGNAL.compare_exchange(0, signal, Ordering::SeqCst, Ordering::SeqCst);
    let fd = WAKE_UP_FD.load(Ordering::SeqCst);
    // SAFETY: `write` is async-signal-safe, the descriptor is never closed, and the buffer is one
    // live byte. The reader stays open too, so the call succeeds and leaves `errno` alone.
    unsafe { libc::write(fd, ptr::from_ref(&signal).cast(), 1) };
}
