//! The standard streams as a guest's console.

use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;

use anyhow::Context;
use headcrash_runner::{Io, Run};
use rustix::termios::{self, InputModes, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

use crate::output::Stream;

static ORIGINAL_MODE: OnceLock<Termios> = OnceLock::new();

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
    let attached = Io {
        console: Box::new(console.context("cannot use standard output")?),
        messages: Box::new(io::stderr()),
        input: input.map(Into::into),
        ..Io::default()
    };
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
            if termios::tcgetpgrp(&input).is_ok_and(|group| group != rustix::process::getpgrp()) {
                return None;
            }
            let original = termios::tcgetattr(&input).ok()?;
            set_mode(&raw(ORIGINAL_MODE.get_or_init(|| original).clone()));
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
fn raw(mut mode: Termios) -> Termios {
    const DISABLED: u8 = 0;
    mode.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::IEXTEN;
    mode.input_modes -= InputModes::ICRNL | InputModes::INLCR | InputModes::IXON;
    mode.special_codes[SpecialCodeIndex::VSUSP] = DISABLED;
    mode.special_codes[SpecialCodeIndex::VQUIT] = DISABLED;
    mode.special_codes[SpecialCodeIndex::VMIN] = 1;
    mode.special_codes[SpecialCodeIndex::VTIME] = 0;
    mode
}

fn set_mode(mode: &Termios) {
    // It fails only if the terminal has gone.
    let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, mode);
}
