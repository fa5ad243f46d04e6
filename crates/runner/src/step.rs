//! What is typed for a guest, and what that waits for: `--input` and `--wait`.

use std::fmt::Write;
use std::path::Path;

use headcrash_text::{choose, quoted};
use headcrash_vmm::named_keys;

use crate::Error;
use crate::error::refusal;

/// What a terminal sends for the Enter key.
const ENTER: u8 = b'\r';
const MAX_FILE_BYTES: u64 = 1 << 20;

/// The letter after a backslash, and the byte that it stands for.
const ESCAPES: [(u8, u8); 6] = [
    (b'\\', b'\\'),
    (b'r', ENTER),
    (b'n', b'\n'),
    (b't', b'\t'),
    (b'e', 0x1B),
    (b'b', 0x08),
];
const CHARACTER_KEYS: [(&str, &[u8]); 4] = [
    ("enter", b"\r"),
    ("tab", b"\t"),
    ("esc", b"\x1B"),
    ("backspace", b"\x7F"),
];

/// One step of driving a guest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Types these bytes, which include the Enter if there is one.
    Input(Vec<u8>),
    /// Holds the later steps until the console shows this text.
    Wait(String),
}

impl Step {
    /// Types a line and Enter. It is written as for `--input`, with escapes.
    pub fn input(line: &str) -> Result<Step, Error> {
        let (mut bytes, mut rest) = (Vec::new(), line);
        while let Some((plain, escaped)) = rest.split_once('\\') {
            bytes.extend(plain.bytes());
            if escaped == "c" {
                return Ok(Step::Input(bytes));
            }
            rest = unescape(escaped, &mut bytes)?;
        }
        Ok(Step::Input([&bytes, rest.as_bytes(), &[ENTER]].concat()))
    }

    /// One [`input`](Self::input) for each line of a text file.
    pub fn inputs_in(path: &Path) -> Result<Vec<Step>, Error> {
        let name = path.display();
        let text = headcrash_text::read(path, MAX_FILE_BYTES);
        let text = text.map_err(|error| refusal!("cannot read --input-file {name}: {error}"))?;
        let step = |(number, line): (u64, &str)| {
            if line.contains(char::REPLACEMENT_CHARACTER) {
                return Err(refusal!(
                    "{name}:{number}: this line is not UTF-8; save the file as UTF-8, or write a byte as \\xHH"
                ));
            }
            Step::input(line).map_err(|error| refusal!("{name}:{number}: {error}"))
        };
        (1..).zip(text.lines()).map(step).collect()
    }

    /// Types exactly these bytes, a line at a time.
    pub fn exactly(bytes: &[u8]) -> Vec<Step> {
        let lines = bytes.split_inclusive(|&byte| byte == b'\n');
        lines.map(|line| Step::Input(line.into())).collect()
    }

    /// Its option, and the value that parses back to it.
    pub(crate) fn to_argument(&self) -> (&'static str, String) {
        match self {
            Step::Wait(text) => ("--wait", text.clone()),
            Step::Input(bytes) => match bytes.strip_suffix(&[ENTER]) {
                Some(line) => ("--input", escape(line)),
                None => ("--input", escape(bytes) + "\\c"),
            },
        }
    }
}

/// Reads what follows a backslash, and returns the rest of the text.
fn unescape<'a>(text: &'a str, bytes: &mut Vec<u8>) -> Result<&'a str, Error> {
    let number = |start: usize, end: usize, radix| {
        let digits = text
            .get(start..end)
            .filter(|digits| !digits.starts_with('+'))?;
        Some((u8::from_str_radix(digits, radix).ok()?, end))
    };
    let found = match text.bytes().next() {
        Some(b'{') if let Some((name, rest)) = text[1..].split_once('}') => {
            bytes.extend(key(name)?);
            return Ok(rest);
        }
        Some(b'x') => number(1, 3, 16),
        Some(b'0'..=b'3') => number(0, 3, 8),
        letter => ESCAPES
            .iter()
            .find(|(name, _)| Some(*name) == letter)
            .map(|&(_, byte)| (byte, 1)),
    };
    let Some((byte, len)) = found else {
        let letter = String::from_iter(text.chars().take(1));
        return Err(refusal!(
            "\\{letter} is not an escape; write \\\\ for a backslash. The escapes are \
             \\r \\n \\t \\e \\b \\xHH, a key such as \\{{ctrl-c}} or \\{{up}}, and \\c at the end for no Enter"
        ));
    };
    bytes.push(byte);
    Ok(&text[len..])
}

fn key(name: &str) -> Result<Vec<u8>, Error> {
    match name
        .to_ascii_uppercase()
        .strip_prefix("CTRL-")
        .map(str::as_bytes)
    {
        Some(&[letter @ b'@'..=b'_']) => Ok(vec![letter - b'@']),
        Some(_) => Err(refusal!(
            "{} is no control key; write one as ctrl-c",
            quoted(name)
        )),
        None => {
            let keys = Vec::from_iter(named_keys().chain(CHARACTER_KEYS));
            let found = choose("key", name, &keys, |(name, _)| name);
            Ok(found.map_err(|unknown| refusal!("{unknown}"))?.1.into())
        }
    }
}

fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for &byte in bytes {
        let _ = match ESCAPES.iter().find(|(_, escaped)| *escaped == byte) {
            Some((letter, _)) => write!(text, "\\{}", char::from(*letter)),
            None if matches!(byte, b' '..=b'~') => write!(text, "{}", char::from(byte)),
            None => write!(text, "\\x{byte:02x}"),
        };
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_name_keys_and_print_in_a_form_that_parses_back() {
        for (line, bytes) in [
            ("", &b"\r"[..]),
            (r"a\\b\tc", b"a\\b\tc\r"),
            (r"\x03\004\{Ctrl-Z}\c", b"\x03\x04\x1A"),
            (r"\{up}\{esc}\e\n\c", b"\x1B[A\x1B\x1B\n"),
            (r"é\\c", b"\xC3\xA9\\c\r"),
        ] {
            let step = Step::input(line).unwrap();
            assert_eq!(step, Step::Input(bytes.into()));
            assert_eq!(Step::input(&step.to_argument().1).unwrap(), step);
        }
    }

    #[test]
    fn a_wrong_escape_is_named() {
        for (line, complaint) in [
            (r"C:\dir", r"\d is not"),
            ("a\\", "for a backslash"),
            (r"\xé", r"\x is not"),
            (r"\cd", r"\c is not"),
            (r"\{dwon}", "did you mean 'down'"),
            (r"\{ctrl-1}", "no control key"),
        ] {
            let error = Step::input(line).unwrap_err().to_string();
            assert!(error.contains(complaint), "{line}: {error}");
        }
    }
}
