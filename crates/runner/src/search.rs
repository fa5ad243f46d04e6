//! Watching the console for a text.

use std::collections::BTreeMap;
use std::time::Duration;

use headcrash_vmm::Source;

use crate::echo::Echo;

const BELL: u8 = 0x07;
const ESCAPE: u8 = 0x1B;

/// When and where the console showed something.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Position {
    /// By the machine's clock.
    pub(crate) time: Duration,
    /// The same, less what the host had stolen by then.
    pub(crate) own_time: Duration,
    /// The index of the console's line.
    pub(crate) line: usize,
}

/// Whether a byte of text is neither a blank nor a control character.
pub(crate) fn is_visible(byte: u8) -> bool {
    byte.is_ascii_graphic() || !byte.is_ascii()
}

pub(crate) fn visible_length(text: &str) -> usize {
    text.bytes().filter(|&byte| is_visible(byte)).count()
}

/// Tells a terminal's control sequences, such as colours, from the text around them.
#[derive(Clone, Copy, Default)]
pub(crate) enum Sequence {
    #[default]
    Outside,
    Started,
    /// After `ESC [`.
    InParameters,
    /// After `ESC ]`, as in a window's title.
    InString,
}

impl Sequence {
    /// Takes the next byte, and says whether it is text.
    pub(crate) fn is_text(&mut self, byte: u8) -> bool {
        let was_outside = matches!(self, Sequence::Outside);
        *self = match (*self, byte) {
            (_, ESCAPE) => Sequence::Started,
            (Sequence::Started, b'[') | (Sequence::InParameters, 0x20..0x40) => {
                Sequence::InParameters
            }
            (Sequence::Started, 0x20..0x30) => Sequence::Started,
            (Sequence::InString, BELL | b'\n') => Sequence::Outside,
            (Sequence::Started, b']') | (Sequence::InString, _) => Sequence::InString,
            _ => Sequence::Outside,
        };
        byte == b'\n' || was_outside && !matches!(byte, ESCAPE | b'\r')
    }
}

/// Counts how often the console has shown one text, with or without colours inside it. The echo of
/// an input does not count.
///
/// A guest may print the same on its serial port and its screen. So each source is searched alone,
/// and the count is that of the source that is furthest ahead.
#[derive(Clone)]
pub(crate) struct Watch {
    pub(crate) text: String,
    streams: BTreeMap<Source, Stream>,
}

#[derive(Clone)]
struct Stream {
    as_sent: Search,
    without_sequences: Search,
    sequence: Sequence,
    count: u64,
    /// Occurrences in what may turn out to be an echo.
    doubtful: u64,
}

impl Watch {
    pub(crate) fn new(text: &str) -> Watch {
        Watch {
            text: text.into(),
            streams: BTreeMap::new(),
        }
    }

    pub(crate) fn count(&self) -> u64 {
        self.streams
            .values()
            .map(|stream| stream.count)
            .max()
            .unwrap_or(0)
    }

    pub(crate) fn has_shown(&self) -> bool {
        self.count() > 0
    }

    /// Takes a byte, and says whether it completes the text.
    pub(crate) fn feed(&mut self, source: Source, byte: u8, echo: Echo) -> bool {
        let stream = self.streams.entry(source).or_insert_with(|| Stream {
            as_sent: Search::new(&self.text),
            without_sequences: Search::new(&self.text),
            sequence: Sequence::default(),
            count: 0,
            doubtful: 0,
        });
        let is_text = stream.sequence.is_text(byte);
        let is_found = (is_text && stream.without_sequences.feed(byte)) | stream.as_sent.feed(byte);
        if is_found && visible_length(&self.text).max(1) <= echo.covers {
            stream.doubtful += 1;
        } else {
            stream.count += u64::from(is_found);
        }
        if echo.is_certain {
            stream.doubtful = 0;
        } else if echo.length == 0 {
            stream.count += std::mem::take(&mut stream.doubtful);
        }
        is_found
    }

    /// Blanks follow on the screen. Says whether they complete the text.
    pub(crate) fn feed_blanks(&mut self) -> bool {
        let Some(stream) = self.streams.get_mut(&Source::Screen) else {
            return false;
        };
        let is_found = stream.without_sequences.lacks_only_blanks();
        if is_found {
            (stream.as_sent.matched, stream.without_sequences.matched) = (0, 0);
            stream.count += 1;
        }
        is_found
    }

    /// The output has ended. `echoes` says which sources' last lines were echoes.
    pub(crate) fn finish(&mut self, echoes: &BTreeMap<Source, Echo>) {
        for (source, stream) in &mut self.streams {
            if !echoes.get(source).is_some_and(|echo| echo.is_certain) {
                stream.count += std::mem::take(&mut stream.doubtful);
            }
        }
    }
}

/// Looks for a text in a console that was recorded.
pub struct Finder(Watch);

impl Finder {
    /// A screen's text is recorded without its last blanks, so those are not looked for.
    pub fn new(text: &str) -> Finder {
        Finder(Watch::new(text.trim_end_matches(' ')))
    }

    /// Takes the next output.
    pub fn feed(&mut self, output: &[u8]) {
        output
            .iter()
            .for_each(|&byte| _ = self.0.feed(Source::Serial(0), byte, Echo::default()));
    }

    /// Whether the text has shown.
    pub fn has_found(&self) -> bool {
        self.0.has_shown()
    }
}

/// A Knuth-Morris-Pratt search, which keeps none of the output, however that is cut into writes.
///
/// Carriage returns are ignored, so that text with a line break matches a serial console's.
#[derive(Clone)]
struct Search {
    text: Vec<u8>,
    /// For each prefix of `text`, the length of its longest proper prefix that is also its suffix.
    fallback: Vec<usize>,
    matched: usize,
}

impl Search {
    fn new(text: &str) -> Search {
        let mut search = Search {
            text: text.replace('\r', "").into_bytes(),
            fallback: vec![0],
            matched: 0,
        };
        for end in 1..search.text.len() {
            let border = search.step(search.fallback[end - 1], search.text[end]);
            search.fallback.push(border);
        }
        search
    }

    /// Whether this byte completes the text. The search then starts afresh.
    fn feed(&mut self, byte: u8) -> bool {
        if byte == b'\r' || self.text.is_empty() {
            return self.text.is_empty();
        }
        self.matched = self.step(self.matched, byte);
        let is_found = self.matched == self.text.len();
        self.matched %= self.text.len();
        is_found
    }

    fn lacks_only_blanks(&self) -> bool {
        self.matched > 0 && self.text[self.matched..].iter().all(|&byte| byte == b' ')
    }

    fn step(&self, mut matched: usize, byte: u8) -> usize {
        while matched > 0 && self.text[matched] != byte {
            matched = self.fallback[matched - 1];
        }
        matched + usize::from(self.text[matched] == byte)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn word(bits: u32, length: u32) -> String {
        let letter = |place: u32| if bits >> place & 1 == 0 { 'a' } else { 'b' };
        (0..length).map(letter).collect()
    }

    fn count(text: &str, outputs: &[(Source, &str)]) -> u64 {
        let mut watch = Watch::new(text);
        for (source, output) in outputs {
            output
                .bytes()
                .for_each(|byte| _ = watch.feed(*source, byte, Echo::default()));
        }
        watch.count()
    }

    #[test]
    fn agrees_with_a_plain_search() {
        for text in (0..32).map(|bits| word(bits, 5)) {
            for output in (0..2048).map(|bits| word(bits, 11)) {
                let expected = output.matches(&text).count() as u64;
                assert_eq!(
                    count(&text, &[(Source::Bios, &output)]),
                    expected,
                    "{text} {output}"
                );
            }
        }
    }

    #[test]
    fn line_endings_and_colours_do_not_matter() {
        assert_eq!(count("one\ntwo", &[(Source::Bios, "one\r\ntwo")]), 1);
        for text in ["root$ ", "\x1B[0m$ ", "$ "] {
            assert_eq!(count(text, &[(Source::Bios, "\x1B[1;32mroot\x1B[0m$ ")]), 1);
        }
    }

    #[test]
    fn what_two_sources_show_in_step_counts_once() {
        let (serial, screen) = (Source::Serial(0), Source::Screen);
        assert_eq!(
            count(
                "$ ",
                &[(serial, "$"), (screen, "$"), (serial, " "), (screen, " ")]
            ),
            1
        );
    }
}
