//! Tells a prompt, where the guest stops printing and waits, from the same text in its output.

use std::collections::BTreeMap;
use std::time::Duration;

use headcrash_vmm::Source;

use crate::echo::Echo;
use crate::search::{Position, Sequence, Watch, is_visible, visible_length};

/// How long nothing visible may follow a prompt.
const QUIET: Duration = Duration::from_millis(20);
/// The same for one that begins its line, but that a line of other text has followed at once.
const QUIET_AFTER_MESSAGE: Duration = Duration::from_secs(1);
/// Enough of what follows a prompt to hold a kernel's timestamp.
const FOLLOWER_BYTES: usize = 16;

#[derive(Clone)]
pub(crate) struct Prompt {
    watch: Watch,
    streams: BTreeMap<Source, Stream>,
    /// Where the prompt has shown since the last [`forget`](Self::forget).
    pub(crate) shown: Option<Position>,
}

#[derive(Clone, Default)]
struct Stream {
    sequence: Sequence,
    /// How many visible bytes the present line has.
    column: usize,
    candidate: Option<Candidate>,
}

/// The last occurrence of the text, while it may be a prompt.
#[derive(Clone)]
struct Candidate {
    position: Position,
    begins_line: bool,
    /// The start of the visible text after it.
    follower: Vec<u8>,
    follower_has_ended: bool,
    quiet_since: Duration,
}

impl Prompt {
    pub(crate) fn new(text: &str) -> Prompt {
        Prompt {
            watch: Watch::new(text),
            streams: BTreeMap::new(),
            shown: None,
        }
    }

    pub(crate) fn feed(&mut self, at: Position, source: Source, byte: u8, echo: Echo) {
        let stream = self.streams.entry(source).or_default();
        let is_visible = stream.sequence.is_text(byte) && is_visible(byte);
        stream.column += usize::from(is_visible);
        if let Some(candidate) = &mut stream.candidate {
            candidate.follower_has_ended |= byte == b'\n' && !candidate.follower.is_empty();
        }
        if is_visible {
            stream.candidate.take_if(|it| it.follower_has_ended);
            if let Some(candidate) = &mut stream.candidate {
                candidate.quiet_since = at.own_time;
                if candidate.follower.len() < FOLLOWER_BYTES {
                    candidate.follower.push(byte);
                }
                if is_timestamp(&candidate.follower) {
                    self.shown.get_or_insert(candidate.position);
                }
            }
        }
        // A doubtful echo needs no care, since the rest of it would follow.
        if self.watch.feed(source, byte, Echo::default()) {
            self.propose(at, source);
        }
        let stream = self.streams.entry(source).or_default();
        if echo.is_certain {
            stream.candidate = None;
        }
        if matches!(byte, b'\r' | b'\n') {
            stream.column = 0;
        }
    }

    /// Blanks follow on the screen.
    pub(crate) fn feed_blanks(&mut self, at: Position) {
        if self.watch.feed_blanks() {
            self.propose(at, Source::Screen);
        }
    }

    fn propose(&mut self, position: Position, source: Source) {
        let stream = self.streams.entry(source).or_default();
        stream.candidate = Some(Candidate {
            position,
            begins_line: stream.column <= visible_length(&self.watch.text),
            follower: Vec::new(),
            follower_has_ended: false,
            quiet_since: position.own_time,
        });
    }

    /// Accepts an occurrence that has been followed by enough quiet. Returns when to call again.
    pub(crate) fn settle(&mut self, now: Duration, disks_are_busy: bool) -> Option<Duration> {
        let mut next = None;
        for candidate in self.streams.values_mut().flat_map(|it| &mut it.candidate) {
            if disks_are_busy && !candidate.follower.is_empty() {
                // The guest is silent because it waits for a disk.
                candidate.quiet_since = now;
            }
            match candidate.due() {
                Some(due) if now >= due => _ = self.shown.get_or_insert(candidate.position),
                due => next = next.into_iter().chain(due).min(),
            }
        }
        next.filter(|_| self.shown.is_none())
    }

    /// The run has ended, so nothing more will follow.
    pub(crate) fn finish(&mut self) {
        let mut candidates = self.streams.values().flat_map(|it| &it.candidate);
        let last = candidates.find(|candidate| candidate.follower.is_empty());
        self.shown = self.shown.or(last.map(|candidate| candidate.position));
    }

    /// Discounts all that has shown so far.
    pub(crate) fn forget(&mut self) {
        self.shown = None;
        (self.streams.values_mut()).for_each(|stream| stream.candidate = None);
    }
}

impl Candidate {
    fn due(&self) -> Option<Duration> {
        match (self.follower.is_empty(), self.begins_line) {
            (true, _) => Some(self.quiet_since + QUIET),
            (false, true) => Some(self.quiet_since + QUIET_AFTER_MESSAGE),
            (false, false) => None,
        }
    }
}

/// Whether this is the `[12.345]` with which a kernel begins a message of its own.
fn is_timestamp(text: &[u8]) -> bool {
    let is_number = |digits: &str| digits.parse::<u64>().is_ok();
    let inside = (str::from_utf8(text).ok()).and_then(|it| it.strip_prefix('[')?.strip_suffix(']'));
    (inside.and_then(|it| it.split_once('.'))).is_some_and(|(a, b)| is_number(a) && is_number(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After how many milliseconds of quiet `output` counts as the prompt `text`.
    fn accepted_after(text: &str, output: &str, disks_are_busy: bool) -> Option<u64> {
        let mut prompt = Prompt::new(text);
        for byte in output.bytes() {
            prompt.feed(Position::default(), Source::Bios, byte, Echo::default());
        }
        [0, 20, 1000, 60_000].into_iter().find(|&millis| {
            prompt.settle(Duration::from_millis(millis), disks_are_busy);
            prompt.shown.is_some()
        })
    }

    #[test]
    fn a_prompt_is_where_the_guest_stops_printing() {
        for (text, output, expected) in [
            ("> ", "boot\n> ", Some(20)),
            ("$", "$ ", Some(20)),
            ("# ", "root@host:~# ", Some(20)),
            ("# ", "~ # \x1B[6n\x1B(B\x1B]0;title\x07", Some(20)),
            ("READY.", "READY.\r\n", Some(20)),
            ("# ", "root@host:~# [   12.345678] random: done\n", Some(0)),
            ("$ ", "$ ata1: link up\n", Some(1000)),
            ("$ ", "$ \nata1: link up\n", Some(1000)),
            ("root@", "root@host:~# ", Some(1000)),
            ("> ", "link -> target\n", None),
            ("> ", "link -> target", None),
            ("> ", "list -> [1, 2]\n", None),
            ("> ", "link -> target\n> ", Some(20)),
            ("# ", "# a comment\nPATH=/bin\n", None),
        ] {
            assert_eq!(accepted_after(text, output, false), expected, "{output:?}");
        }
    }

    #[test]
    fn busy_disks_hold_back_only_a_doubtful_prompt() {
        assert_eq!(accepted_after("> ", "> ", true), Some(20));
        assert_eq!(accepted_after("> ", "> step 1\n", true), None);
    }
}
