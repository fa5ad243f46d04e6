//! Tells the echo of typed input from what the guest prints of its own.
//!
//! An echo is a copy of a line that the guest has read. Most guests print it before anything else.
//! One that buffers its input may print it later, so a line is looked for until it has shown once.

use std::collections::{BTreeMap, VecDeque};

use headcrash_vmm::Source;

use crate::search::{Sequence, is_visible};

/// How many lines are looked for. A guest that does not echo leaves them all here.
const MAX_LINES: usize = 32;
const MAX_LINE_BYTES: usize = 4096;

/// How the console's last byte relates to the input. The default is that it is no echo.
///
/// Lengths count visible bytes only, since terminals and screens add and drop blanks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Echo {
    /// How much of a typed line the console ends with.
    pub(crate) length: usize,
    /// A text that ends here may be a mere echo if it is no longer than this.
    pub(crate) covers: usize,
    /// Whether that is all of the line, and so an echo. Otherwise later bytes decide.
    pub(crate) is_certain: bool,
}

#[derive(Clone, Default)]
pub(crate) struct EchoDetector {
    streams: BTreeMap<Source, Stream>,
    /// Stands for each source that has yet to show anything.
    silent: Stream,
    input_sequence: Sequence,
}

#[derive(Clone, Default)]
struct Stream {
    lines: VecDeque<TypedLine>,
    sequence: Sequence,
    /// How many visible bytes the source has shown.
    shown: usize,
}

#[derive(Clone, Default)]
struct TypedLine {
    text: Vec<u8>,
    has_enter: bool,
    /// The source's `shown` when the guest began to read the line.
    start: usize,
    /// How much of `text` the source ends with.
    matched: usize,
}

impl EchoDetector {
    /// The guest has read these bytes.
    pub(crate) fn note_input(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            let is_text = self.input_sequence.is_text(byte);
            if is_text && is_visible(byte) || matches!(byte, b'\r' | b'\n') {
                let streams = self.streams.values_mut().chain([&mut self.silent]);
                streams.for_each(|stream| stream.note_input(byte));
            }
        }
    }

    /// Takes the next byte of output.
    pub(crate) fn feed(&mut self, source: Source, byte: u8) -> Echo {
        let stream = self.streams.entry(source);
        let mut echo = stream.or_insert_with(|| self.silent.clone()).feed(byte);
        if source == Source::Screen {
            // The screen is read late, so even an immediate copy can seem to follow other text.
            echo.covers = echo.covers.max(echo.length);
        }
        echo
    }

    /// The output has ended. Says of each source whether its unfinished line was an echo.
    pub(crate) fn finish(&mut self) -> BTreeMap<Source, Echo> {
        let streams = self.streams.iter_mut();
        streams
            .map(|(&source, stream)| (source, stream.end_line()))
            .collect()
    }
}

impl Stream {
    fn note_input(&mut self, byte: u8) {
        // Keys that other text has followed may be no part of this line, so it is sought both ways.
        let is_under_way = |line: &TypedLine| {
            !line.has_enter && (line.matched > 0 || line.is_immediate(self.shown))
        };
        if !self.lines.iter().any(is_under_way) {
            self.lines.push_back(TypedLine {
                start: self.shown,
                ..TypedLine::default()
            });
        }
        for line in self.lines.iter_mut().filter(|line| !line.has_enter) {
            line.has_enter = !is_visible(byte);
            if !line.has_enter && line.text.len() < MAX_LINE_BYTES {
                line.text.push(byte);
            }
        }
        (self.lines).drain(..self.lines.len().saturating_sub(MAX_LINES));
    }

    fn feed(&mut self, byte: u8) -> Echo {
        let is_text = self.sequence.is_text(byte);
        if byte == b'\n' {
            return self.end_line();
        }
        if is_text && is_visible(byte) {
            self.shown += 1;
            self.lines.iter_mut().for_each(|line| line.advance(byte));
        }
        let shown = self.shown;
        let lines = self.lines.iter_mut().filter(|line| line.matched > 0);
        let Some(line) = lines.max_by_key(|line| line.covers(shown)) else {
            return Echo::default();
        };
        let echo = line.echo(shown, !line.has_enter && line.matched == line.text.len());
        if echo.is_certain && line.is_immediate(shown) {
            // Only the rest is awaited, so a message between two keys does not hide it.
            (line.text, line.matched, line.start) = (Vec::new(), 0, shown);
        }
        echo
    }

    fn end_line(&mut self) -> Echo {
        let shown = self.shown;
        let is_echoed = |line: &TypedLine| {
            line.has_enter
                && line.matched == line.text.len()
                && (line.matched > 0 || line.is_immediate(shown))
        };
        let index = self.lines.iter().position(is_echoed);
        let echoed = index.and_then(|index| self.lines.remove(index));
        if let Some(next) = index.and_then(|index| self.lines.get_mut(index)) {
            next.start = shown;
        }
        self.lines.iter_mut().for_each(|line| line.matched = 0);
        echoed.map_or(Echo::default(), |line| line.echo(shown, true))
    }
}

impl TypedLine {
    fn advance(&mut self, byte: u8) {
        self.matched = match self.text.get(self.matched) == Some(&byte) {
            true => self.matched + 1,
            false => usize::from(self.text.first() == Some(&byte)),
        };
    }

    /// Whether the source has shown nothing else since the guest read the line.
    fn is_immediate(&self, shown: usize) -> bool {
        shown == self.start + self.matched
    }

    /// A later copy may be an answer that quotes the input, as in `got abc`. It hides only a text
    /// that is part of the line.
    fn covers(&self, shown: usize) -> usize {
        match self.is_immediate(shown) {
            true => usize::MAX,
            false => self.matched.min(self.text.len().saturating_sub(1)),
        }
    }

    fn echo(&self, shown: usize, is_certain: bool) -> Echo {
        Echo {
            length: self.matched,
            covers: self.covers(shown),
            is_certain,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::search::Watch;

    /// How often `text` shows in a dialogue, in which the guest reads what is between bars.
    fn count(text: &str, dialogue: &str) -> u64 {
        let (mut detector, mut watch) = (EchoDetector::default(), Watch::new(text));
        for (index, part) in dialogue.split('|').enumerate() {
            if index % 2 == 1 {
                detector.note_input(part.as_bytes());
                continue;
            }
            for byte in part.bytes() {
                watch.feed(Source::Bios, byte, detector.feed(Source::Bios, byte));
            }
        }
        watch.count()
    }

    #[test]
    fn only_what_the_guest_prints_of_its_own_counts() {
        for (text, dialogue, expected) in [
            // A key at a time.
            ("ok", "$ |o|o|k|k|\r|\r\n", 0),
            ("ok", "$ |o|o|k|k|\r|\r\nok\r\n", 1),
            ("ok\n", "$ |o|o|k|k|\r|\r\n", 0),
            ("ok", "$ |a|a[1.0] eth0 up\n|o|o|k|k|\r|\n", 0),
            ("ok", "$ |a|\r$ a|o|\r$ ao|k|\r$ aok|\r|\n", 0),
            // A line at a time.
            ("GOOD", "$ |echo GOOD; hang\r|echo GOOD; hang\n", 0),
            ("GOOD", "$ |echo GOOD\r|echo \x1B[1mGOOD\x1B[0m\nGOOD\n", 1),
            ("GOOD", "|GOOD\r|GOOD\nGOOD\n", 1),
            ("$ ls\nbin", "$ |ls\r|ls\nbin\n", 1),
            ("GOOD", "menu|y|\nbooted\n$ |GOOD\r|GOOD\n", 0),
            // Typed ahead.
            ("b", "|a\rb\r|a\nb\n", 0),
            ("GOOD", "|ls\recho GOOD\r|boot\n$ ls\nbin\n$ echo GOOD\n", 0),
            ("GOOD", "|echo GO|boot\n|OD\r|$ echo GOOD\n", 0),
            // No echo.
            ("GOOD", "|echo GOOD\r|GOOD\n", 1),
            ("status", "|status\r|status: fine\n", 1),
            ("abc", "|abc\r|got abc\n", 1),
            ("ok", "|ok go\r|ok\n", 1),
            ("yes", "|y|yes", 1),
        ] {
            assert_eq!(count(text, dialogue), expected, "{text:?} in {dialogue:?}");
        }
    }
}
