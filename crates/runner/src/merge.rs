//! Merges the console's sources into one stream that a person can read.
//!
//! COM1, the debug ports and the BIOS's text pass straight through, as one channel. Another
//! channel waits a moment if a line is unfinished. The screen also waits to see whether it only
//! repeats a serial port, as it does for many kernels, and is then left out.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use headcrash_vmm::Source;

use crate::search::Sequence;

const PATIENCE: Duration = Duration::from_millis(50);
/// How long a line that is still growing can keep the other channels waiting.
const LONGEST_LINE: Duration = Duration::from_secs(1);
const MAIN: Source = Source::Serial(0);
/// How much is remembered of what the screen may repeat.
const RECENT_LINES: usize = 64;
const LINE_BYTES: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct Merger {
    /// The merged text, for the caller to take.
    pub(crate) merged: Vec<u8>,
    /// How many newlines the merged text has had in all.
    pub(crate) newlines: usize,
    /// The channel whose line is unfinished.
    speaker: Option<Source>,
    /// When that line last grew.
    spoke_at: Duration,
    /// Each channel's waiting text, and since when it has waited.
    held: BTreeMap<Source, (Vec<u8>, Duration)>,
    /// The last lines of the other channels, without blanks or colours. The last is unfinished.
    recent: VecDeque<Vec<u8>>,
    sequence: Sequence,
    /// The screen's unfinished line, while it may be a repeat. `None` once some of it is out.
    doubtful_line: Option<Vec<u8>>,
}

fn channel(source: Source) -> Source {
    match source {
        Source::Serial(_) | Source::Screen => source,
        _ => MAIN,
    }
}

fn newlines(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&&byte| byte == b'\n').count()
}

impl Merger {
    pub(crate) fn new() -> Merger {
        Merger {
            doubtful_line: Some(Vec::new()),
            ..Merger::default()
        }
    }

    pub(crate) fn add(&mut self, now: Duration, source: Source, bytes: &[u8]) {
        let channel = channel(source);
        let may_repeat = channel == Source::Screen && !self.recent.is_empty();
        let would_interrupt = self.speaker.is_some_and(|speaker| speaker != channel);
        if may_repeat || would_interrupt || self.held.contains_key(&channel) {
            self.held
                .entry(channel)
                .or_insert((Vec::new(), now))
                .0
                .extend(bytes);
        } else {
            self.release(channel, bytes);
            self.spoke_at = now;
        }
        if channel != Source::Screen {
            self.remember(bytes);
        }
    }

    /// The index of the merged line in which the next text of `source` will be.
    pub(crate) fn next_line(&self, source: Source) -> usize {
        let channel = channel(source);
        let held = self.held.get(&channel).map_or(0, |(it, _)| newlines(it));
        let interrupts = self.speaker.is_some_and(|speaker| speaker != channel);
        self.newlines + held + usize::from(interrupts)
    }

    /// When to call [`release_due`](Self::release_due).
    pub(crate) fn deadline(&self) -> Option<Duration> {
        let deadlines = self.held.values().map(|(_, since)| self.due_time(*since));
        deadlines.min()
    }

    fn due_time(&self, held_since: Duration) -> Duration {
        let usual = held_since + PATIENCE;
        match self.speaker {
            Some(_) => (self.spoke_at + PATIENCE).clamp(usual, held_since + LONGEST_LINE),
            None => usual,
        }
    }

    pub(crate) fn release_due(&mut self, now: Duration) {
        while let Some((channel, (bytes, _))) = self
            .first_due(now)
            .and_then(|channel| self.held.remove_entry(&channel))
        {
            self.release(channel, &bytes);
        }
    }

    fn first_due(&self, now: Duration) -> Option<Source> {
        let mut held = self.held.iter();
        let (channel, _) = held.find(|(_, (_, since))| now >= self.due_time(*since))?;
        Some(*channel)
    }

    pub(crate) fn release_all(&mut self) {
        self.release_due(Duration::MAX);
    }

    /// A row of the screen is a whole line, though the guest never sent its end.
    pub(crate) fn finish(&mut self) {
        self.release_all();
        if self.speaker == Some(Source::Screen) {
            self.emit(Source::Screen, b"\n");
        }
    }

    fn release(&mut self, channel: Source, bytes: &[u8]) {
        if channel != Source::Screen {
            return self.emit(channel, bytes);
        }
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            let line = self
                .doubtful_line
                .take()
                .map(|start| [&start, piece].concat());
            match line {
                Some(line) if self.is_repeat(&line) => self.doubtful_line = Some(line),
                line => self.emit(channel, line.as_deref().unwrap_or(piece)),
            }
            if piece.ends_with(b"\n") {
                self.doubtful_line = Some(Vec::new());
            }
        }
    }

    fn emit(&mut self, channel: Source, bytes: &[u8]) {
        let Some(&last) = bytes.last() else { return };
        if self.speaker.is_some_and(|speaker| speaker != channel) {
            self.merged.push(b'\n');
            self.newlines += 1;
        }
        self.merged.extend(bytes);
        self.newlines += newlines(bytes);
        self.speaker = (last != b'\n').then_some(channel);
    }

    fn remember(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if byte == b'\n' || self.recent.is_empty() {
                self.recent
                    .drain(..self.recent.len().saturating_sub(RECENT_LINES));
                self.recent.push_back(Vec::new());
            }
            let line = self
                .recent
                .back_mut()
                .filter(|line| line.len() < LINE_BYTES);
            if let Some(line) =
                line.filter(|_| self.sequence.is_text(byte) && byte.is_ascii_graphic())
            {
                line.push(byte);
            }
        }
    }

    /// Whether another channel has lately shown this line of the screen.
    fn is_repeat(&self, line: &[u8]) -> bool {
        /// So much of a line cannot match by chance, so it may be a part that wrapped.
        const TELLING: usize = 16;
        let is_whole = line.ends_with(b"\n");
        let line = Vec::from_iter(line.iter().copied().filter(u8::is_ascii_graphic));
        self.recent.iter().any(|other| match line.len() {
            TELLING.. => other.windows(line.len()).any(|part| part == line),
            _ if is_whole => *other == line,
            _ => other.starts_with(&line),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(outputs: &[(Source, &str)]) -> String {
        let mut merger = Merger::new();
        for (source, text) in outputs {
            merger.add(Duration::ZERO, *source, text.as_bytes());
        }
        merger.release_all();
        String::from_utf8(merger.merged).unwrap()
    }

    #[test]
    fn two_ports_do_not_mix_within_a_line() {
        let com2 = Source::Serial(1);
        assert_eq!(
            merged(&[(MAIN, "a"), (com2, "x"), (MAIN, "b\n"), (com2, "y")]),
            "ab\nxy"
        );
    }

    #[test]
    fn a_slow_line_is_not_broken_while_it_grows() {
        let mut merger = Merger::new();
        merger.add(Duration::ZERO, MAIN, b">");
        merger.add(Duration::ZERO, Source::Screen, b"drawn\n");
        for (step, byte) in (1..).zip(b"slowly\n") {
            let now = PATIENCE / 2 * step;
            merger.add(now, MAIN, &[*byte]);
            merger.release_due(now);
        }
        assert_eq!(merger.merged, b">slowly\ndrawn\n");
    }

    #[test]
    fn the_screen_adds_only_what_no_port_has_shown() {
        let outputs = [
            (MAIN, "\x1B[1mboth\x1B[0m ways\r\nok then\n$ "),
            (Source::Screen, "both ways\nok\n$"),
            (Source::Screen, " ls\n"),
        ];
        assert!(merged(&outputs).ends_with("ok then\n$ \nok\n$ ls\n"));
    }
}
