//! The standard streams as a guest's console.

use std::io::{self, IsTerminal};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;

use anyhow::Context;
use headcrash_runner::{Io, Run};

use crate::output::Stream;

static ORIGINAL_MODE: OnceLock<libc::termios> = OnceLock::new();

/// Joins a guest to this process's streams. The keyboard is the guest's until it is dropped.
///
/// If standard output `is_taken` by a report, the console goes to standard error.
pub(crate) fn attach(run: &Run, is_taken: bool) -> anyhow::Result<(Io, Option<Keyboard>)> {
    let console = match is_taken {
        true => Stream::new(io::stderr().as_fd(), run.timeout),
        false => Stream::new(io::stdout().as_fd(), run.timeout),
    };
    // The built-in guest reads no input, so it leaves that to whoever comes next.
    let (keyboard, input) = (!run.is_built_in()).then(Keyboard::take).flatten().unzip();
    let mut attached = Io::default();
    attached.console = Box::new(console.context("cannot use standard output")?);
    attached.messages = Box::new(io::stderr());
    attached.input = input.map(Into::into);
    Ok((attached, keyboard))
}

/// While this lives, a terminal hands over each key as it is typed. Only Ctrl-C stays the host's.
pub(crate) struct Keyboard(());

impl Keyboard {
    /// Takes standard input, unless it is the terminal of a background job: touching that would
    /// stop the process.
    fn take() -> Option<(Keyboard, OwnedFd)> {
        let input = io::stdin().as_fd().try_clone_to_owned().ok()?;
        if input.is_terminal() {
            // SAFETY: neither call takes a pointer.
            let (foreground, own) =
                unsafe { (libc::tcgetpgrp(libc::STDIN_FILENO), libc::getpgrp()) };
            if foreground > 0 && foreground != own {
                return None;
            }
            let original = mode()?;
            set_mode(&raw(*ORIGINAL_MODE.get_or_init(|| original)));
        }
        Some((Keyboard(()), input))
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        restore();
    }
}

/// Puts the terminal back as it was found, if it was changed.
pub(crate) fn restore() {
    if let Some(original) = ORIGINAL_MODE.get() {
        set_mode(original);
    }
}

/// Output processing stays on, for the many guests that end their lines with `\n` alone.
fn raw(mut mode: libc::termios) -> libc::termios {
    mode.c_lflag &= !(libc::ICANON | libc::ECHO | libc::IEXTEN);
    mode.c_iflag &= !(libc::ICRNL | libc::INLCR | libc::IXON);
    mode.c_cc[libc::VSUSP] = libc::_POSIX_VDISABLE;
    mode.c_cc[libc::VQUIT] = libc::_POSIX_VDISABLE;
    mode.c_cc[libc::VMIN] = 1;
    mode.c_cc[libc::VTIME] = 0;
    mode
}

fn mode() -> Option<libc::termios> {
    let mut mode = MaybeUninit::zeroed();
    // SAFETY: the pointer is to a live `termios`, for which all zeros is a valid value.
    unsafe {
        (libc::tcgetattr(libc::STDIN_FILENO, mode.as_mut_ptr()) == 0).then(|| mode.assume_init())
    }
}

fn set_mode(mode: &libc::termios) {
    // SAFETY: the pointer is to a live `termios`. The call fails only if the terminal has gone.
    unsafe { libc::tcsetattr(libc::STDIN_FILENO, libc::TCSANOW, mode) };
}
