//! Watching the console for the text of `--expect`.

/// A Knuth-Morris-Pratt search, which keeps none of the output, however that is cut into writes.
///
/// Carriage returns are ignored, so that text with a line break matches a serial console's.
pub(super) struct Expectation {
    text: Vec<u8>,
    /// For each prefix of `text`, the length of its longest proper prefix that is also its suffix.
    fallback: Vec<usize>,
    matched: usize,
}

impl Expectation {
    pub(super) fn new(text: &str) -> Expectation {
        let mut search = Expectation {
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

    pub(super) fn feed(&mut self, output: &[u8]) {
        for &byte in output.iter().filter(|&&byte| byte != b'\r') {
            if self.is_met() {
                return;
            }
            self.matched = self.step(self.matched, byte);
        }
    }

    pub(super) fn is_met(&self) -> bool {
        self.matched == self.text.len()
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

    #[test]
    fn agrees_with_a_plain_search_however_the_output_is_cut() {
        for text in (0..32).map(|bits| word(bits, 5)) {
            for (bits, chunk) in (0..512).zip((1..4).cycle()) {
                let output = word(bits, 9);
                let mut search = Expectation::new(&text);
                for bytes in output.as_bytes().chunks(chunk) {
                    search.feed(bytes);
                }
                assert_eq!(search.is_met(), output.contains(&text), "{text} {output}");
            }
        }
    }

    #[test]
    fn line_endings_do_not_matter() {
        let mut search = Expectation::new("one\ntwo");
        search.feed(b"one\r\ntwo");
        assert!(search.is_met());
    }
}
