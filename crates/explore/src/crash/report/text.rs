//! A report as a person reads it.

use std::fmt;

use headcrash_text::counted;

use super::{Checked, NeverFlushed, Report};
use crate::conclusion::failures_among;
use crate::crash::coverage::Coverage;
use crate::crash::failure::{Failure, LostChange};
use crate::crash::recording::Totals;
use crate::crash::timeline::Flush;
use crate::text::excerpt;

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
        if self.unconfirmed {
            write!(f, ", which never succeeded")?;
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
        let cut = match self.state.earlier_console() {
            Some(_) => counted(self.console_lines, "console line"),
            None => counted(self.state.cut(), "command"),
        };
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
        for late in self.reordered.iter().take(LISTED_LOSSES) {
            let LostChange { disk, lba, .. } = late;
            writeln!(
                f,
                "  the write to disk {disk}, LBA {lba} landed after one that was queued with it"
            )?;
        }
        if self.needs_tear {
            writeln!(
                f,
                "  this needs a torn write: it passes if the write lands whole or not at all; --no-torn leaves tears out"
            )?;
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
        writeln!(f, "  {}", self.check.exit.of_check())?;
        excerpt(f, &self.check.output)?;
        match &self.command {
            Some(command) => writeln!(f, "  to write this image:\n    {command}")?,
            None => writeln!(f, "  state {}", self.state)?,
        }
        (self.reboot_command.iter())
            .try_for_each(|command| writeln!(f, "  to boot it:\n    {command}"))
    }
}

impl fmt::Display for NeverFlushed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let disks = Vec::from_iter(self.disks.iter().map(|disk| format!("disk {disk}")));
        writeln!(
            f,
            "Cause: the guest never flushes {}, so the drive may store its writes in any order, or lose them",
            disks.join(" or ")
        )?;
        let states = counted(self.in_order_checked, "in-order state");
        match (self.in_order_failed, self.in_order_exhaustive) {
            (0, true) => write!(f, "  With no write cache it passes: all {states} pass")?,
            (0, false) => write!(f, "  With no write cache it passes a sample of {states}")?,
            (failed, _) => write!(
                f,
                "  It fails with no write cache too: {failed} of {states} fail"
            )?,
        }
        writeln!(f, "; --in-order checks only those")?;
        writeln!(
            f,
            "  For a real drive, send FLUSH CACHE wherever the order of writes matters"
        )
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
        if self.omits_orders {
            return write!(
                f,
                "a sample of {}, without some orders of overlapping writes that were queued together",
                counted(self.chosen, "state")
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
        let share = match (self.whole_writes, self.prefixes_and_omissions) {
            (true, _) => "every state of whole writes",
            (false, true) => "all prefixes and single omissions",
            (false, false) => "only some prefixes and single omissions",
        };
        write!(f, ", with {share}; --max-states checks more")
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
                "Not shrunk: on state {}, {}",
                state.as_ref().unwrap_or(digest),
                check.exit.of_check()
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
        self.never_flushed
            .iter()
            .try_for_each(|cause| cause.fmt(f))?;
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
        let order = if self.in_order { " in order" } else { "" };
        let tears = if self.torn {
            ""
        } else {
            "; torn writes were left out"
        };
        writeln!(f, "Coverage{order}: {}{tears}", self.coverage)?;
        let failed = self.failed_states().count();
        if let (Some(status), 0, false) = (self.failed_run_status, failed, self.interrupted) {
            return write!(
                f,
                "FAIL: no state failed, but the recorded run ended with status {status}"
            );
        }
        let states = counted(self.states.len(), "state");
        let result = failures_among(failed, &states, !self.coverage.exhaustive, self.interrupted);
        f.write_str(&self.tally().last_line(&result, None, self.shard))
    }
}
