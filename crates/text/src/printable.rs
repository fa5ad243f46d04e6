//! Users' and guests' text, made safe to show in a terminal, a log or XML.

use alloc::string::String;
use alloc::vec::Vec;

/// `text` on one line. What a terminal would obey, or XML forbids, is spelt out as an escape.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match c != '\t' && c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}') {
            true => shown.extend(c.escape_default()),
            false => shown.push(c),
        }
    }
    shown
}

/// Like [`printable`], for text that is meant to have lines. Carriage returns are left out.
pub fn printable_lines(text: &str) -> String {
    Vec::from_iter(text.replace('\r', "").split('\n').map(printable)).join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_spelt_out_and_the_rest_stays() {
        let text = "é\t\x1b[2J\u{9b}\r\n\u{FFFF}";
        assert_eq!(printable(text), "é\t\\u{1b}[2J\\u{9b}\\r\\n\\u{ffff}");
        assert_eq!(printable_lines(text), "é\t\\u{1b}[2J\\u{9b}\n\\u{ffff}");
    }
}
