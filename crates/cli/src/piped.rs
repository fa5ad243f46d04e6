//! Standard input that is a pipe or a file.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use headcrash_runner::{Run, Step};
use headcrash_text::Input;
use rustix::event::PollFlags;
use rustix::io::Errno;

use crate::output::is_ready;

const MAX_BYTES: u64 = 1 << 20;
/// CI systems hand down pipes that nobody ever writes to or closes.
const FIRST_BYTE: Duration = Duration::from_secs(1);

/// Standard input, unless it is a terminal or the guest reads none.
pub(crate) fn input(run: &Run) -> Option<File> {
    let input = io::stdin().as_fd().try_clone_to_owned().ok()?;
    (!input.is_terminal() && !run.is_built_in()).then(|| input.into())
}

/// With a prompt and no `--input`, each piped line is an input. Otherwise the first prompt would
/// pass the run with those lines unread.
pub(crate) fn take_lines_as_inputs(run: &mut Run) -> Result<()> {
    let has_inputs = run.steps.iter().any(|step| matches!(step, Step::Input(_)));
    let Some(input) = input(run).filter(|_| run.prompt.is_some() && !has_inputs) else {
        return Ok(());
    };
    if !is_ready(&input, PollFlags::IN, FIRST_BYTE) {
        say!(
            "note: standard input has been silent for a second, so there is no input for --prompt"
        );
        return Ok(());
    }
    let bytes = match Input::of_stream(input, MAX_BYTES).and_then(Input::finish) {
        // `nohup` leaves it open for writing only.
        Err(error) if Errno::from_io_error(&error) == Some(Errno::BADF) => return Ok(()),
        read => read.context("cannot read the lines for --prompt from standard input")?,
    };
    for line in bytes.split_inclusive(|&byte| byte == b'\n') {
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        run.steps.push(Step::Input([line, b"\r"].concat()));
    }
    Ok(())
}
