//! A report as a person reads it.

use std::fmt;

use headcrash_text::counted;

use super::{Checked, Report};
use crate::crash::coverage::Coverage;
use crate::crash::failure::{Failure, LostChange};
use crate::crash::recording::Totals;
use crate::crash::timeline::Flush;
use crate::text::{excerpt, verdict};

/// How many lost changes of one failure the text lists.
const LISTED_LOSSES: usize = 16;

impl fmt::Display for LostChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            op,
            number,
            disk,
            lba,
            ..
        } = self;
        write!(
            f,
            "{op} {number}: disk {disk}, LBA {lba}, {}",
            counted(self.sectors, "sector")
        )?;
        if self.in_flight {
            write!(f, ", in flight")?;
        }
        for (index, run) in self.torn_lbas.chunk_by(|a, b| a + 1 == *b).enumerate() {
            write!(
                f,
                ", {}{}",
                if index == 0 { "torn: without LBA " } else { "" },
                run[0]
            )?;
            if let [_, .., last] = run {
                write!(f, "..{last}")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cut = counted(self.state.cut(), "command");
        match self.lost.len() {
            0 => writeln!(f, "a power cut after {cut} fails even with no write lost")?,
            lost => writeln!(
                f,
                "a power cut after {cut} that loses {}",
                counted(lost, "write")
            )?,
        }
        for lost in self.lost.iter().take(LISTED_LOSSES) {
            writeln!(f, "  lost {lost}")?;
        }
        if self.lost.len() > LISTED_LOSSES {
            writeln!(f, "  and {} more", self.lost.len() - LISTED_LOSSES)?;
        }
        if !self.minimal {
            writeln!(f, "  shrinking was cut short, so fewer may do")?;
        }
        match self.last_flush {
            Some(Flush {
                number,
                disk,
                after_change,
            }) => {
                writeln!(
                    f,
                    "  last flush: flush {number}, disk {disk}, after write {after_change}"
                )?;
            }
            None => writeln!(f, "  last flush: none yet")?,
        }
        if let Some(line) = self.console.trim_end().lines().last() {
            writeln!(f, "  last console line:")?;
            excerpt(f, line)?;
        }
        writeln!(f, "  the check {}", self.check.exit)?;
        excerpt(f, &self.check.output)?;
        match &self.command {
            Some(command) => writeln!(f, "  to write this image:\n    {command}"),
            None => writeln!(f, "  state {}", self.state),
        }
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.exhaustive {
            return write!(
                f,
                "exhaustive, all {}",
                counted(self.chosen, "distinct state")
            );
        }
        write!(
            f,
            "a sample of {} of at most ",
            counted(self.chosen, "state")
        )?;
        match self.possible_log2 {
            ..30.0 => write!(f, "{:.0}", self.possible_log2.exp2())?,
            _ => write!(f, "2^{:.0}", self.possible_log2.ceil())?,
        }
        let share = if self.prefixes_and_omissions {
            "all"
        } else {
            "only some"
        };
        write!(
            f,
            ", with {share} prefixes and single omissions; --max-states checks more"
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, failure) in (1..).zip(&self.failures) {
            writeln!(f, "Failure {number}: {failure}")?;
        }
        let mut others = self
            .failed_states()
            .filter(|checked| checked.shrunk_to.is_none())
            .peekable();
        if let (
            Some(Checked {
                state,
                digest,
                failure: Some(check),
                ..
            }),
            [],
        ) = (others.peek(), &self.failures[..])
        {
            writeln!(
                f,
                "Not shrunk: on state {}, the check {}",
                state.as_ref().unwrap_or(digest),
                check.exit
            )?;
            excerpt(f, &check.output)?;
        } else if others.peek().is_some() {
            writeln!(
                f,
                "Not shrunk: {}, which --report lists",
                counted(others.count(), "other failing state")
            )?;
        }
        if self.fails_untouched {
            writeln!(
                f,
                "Note: the check also fails on the untouched disks with an empty console; it may be the check or the image that is wrong"
            )?;
        }
        let Totals {
            writes,
            trims,
            flushes,
        } = self.log;
        writeln!(
            f,
            "Recorded: {}, {}, {}",
            counted(writes, "write"),
            counted(trims, "trim"),
            counted(flushes, "flush")
        )?;
        if writes + trims == 0 {
            writeln!(
                f,
                "Note: the guest wrote nothing, so the only state is the untouched one"
            )?;
        }
        writeln!(f, "Coverage: {}", self.coverage)?;
        let failed = self.failed_states().count();
        if let (Some(status), 0, false) = (self.failed_run_status, failed, self.interrupted) {
            return write!(
                f,
                "FAIL: no state failed, but the recorded run ended with status {status}"
            );
        }
        let undone = self
            .interrupted
            .then_some(self.shard_states - self.states.len());
        verdict(
            f,
            failed,
            &counted(self.states.len(), "state"),
            undone,
            self.shard,
        )
    }
}
