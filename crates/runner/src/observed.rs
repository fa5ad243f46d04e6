//! The facts of a run that a caller may judge it by, so that none has to read them from a message.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use headcrash_devices::{Bus, CommandRecord};

/// What was seen of a run. One that started from a checkpoint includes what came before it.
#[derive(Clone, Debug, Default)]
pub struct Observations {
    /// Every disk command, in the order in which they ended. It is empty unless the run is a trial.
    pub commands: Vec<CommandRecord>,
    /// The controllers whose registers the guest accessed. The firmware's accesses do not count.
    pub buses_used: BTreeSet<Bus>,
    /// When the text of `expect`, or else the last prompt, showed.
    pub passed_at: Option<Duration>,
    /// How many bytes at the end of [`Report::console`](crate::Report::console) came after the end
    /// of the line in which that text showed. Zero if it never did.
    pub console_after_pass: usize,
    /// Whether the prompt had returned after the last input.
    pub is_at_prompt: bool,
    /// Whether a text of `fail_on` showed.
    pub showed_failure: bool,
    /// The text of `crash_on` that showed, or else the first line that [is a panic](crate::is_panic).
    pub crash_text: Option<String>,
    /// Whether the guest crashed by a triple fault.
    pub is_triple_fault: bool,
    /// Whether the guest was proven never to go on: it was in an endless loop, had halted with
    /// nothing to wake it or, if hosted, was deadlocked.
    pub is_stuck: bool,
    /// Whether the guest was polling a disk controller's register at a timeout.
    pub is_polling_disks: bool,
    /// Whether, at a timeout, every started CPU was at an instruction that jumps to itself, or had
    /// halted with interrupts off. That is how a guest stops on purpose.
    pub is_parked: bool,
    /// How much of the elapsed time the host took from the guest, by stopping the process or by
    /// leaving it without a core. Zero for a hosted guest, whose simulated clock loses none.
    pub stolen: Duration,
    /// Each warning and note that the run said, with its prefix `warning: ` or `note: `. Findings
    /// and the report's summary are not among them.
    pub remarks: Vec<String>,
}

/// The commands so far. Checkpoints share what they have in common.
#[derive(Clone, Default)]
pub(crate) struct CommandLog {
    stretches: Vec<Arc<[CommandRecord]>>,
    recent: Vec<CommandRecord>,
}

impl CommandLog {
    pub(crate) fn push(&mut self, command: CommandRecord) {
        self.recent.push(command);
    }

    /// A copy that duplicates no command.
    pub(crate) fn save(&mut self) -> CommandLog {
        if !self.recent.is_empty() {
            self.stretches.push(std::mem::take(&mut self.recent).into());
        }
        self.clone()
    }

    pub(crate) fn into_vec(self) -> Vec<CommandRecord> {
        let mut commands = self.stretches.concat();
        commands.extend(self.recent);
        commands
    }
}

/// How many bytes of `tail` follow the line with index `line`. `tail` is the end of a console that
/// has `newlines` in all.
pub(crate) fn bytes_after_line(tail: &str, newlines: usize, line: usize) -> usize {
    let Some(later_newlines) = newlines.checked_sub(line + 1) else {
        return 0;
    };
    let end = tail.rmatch_indices('\n').nth(later_newlines);
    end.map_or(tail.len(), |(index, _)| tail.len() - index - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_follows_a_line_is_counted_from_the_end() {
        for (tail, newlines, line, after) in [
            ("a\nok", 1, 1, ""),
            ("a\nok\n", 2, 1, ""),
            ("a\nok\nb\nc", 3, 1, "b\nc"),
            ("ok\nb\n", 900, 898, "b\n"),
            ("b\nc", 900, 3, "b\nc"),
        ] {
            assert_eq!(
                bytes_after_line(tail, newlines, line),
                after.len(),
                "{tail:?}"
            );
        }
    }
}
