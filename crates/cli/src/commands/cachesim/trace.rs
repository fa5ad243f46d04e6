//! Traces of block numbers, as people and their tools save them.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use flate2::read::MultiGzDecoder;
use headcrash_text::{self as text, Input};

/// About a hundred million requests.
const MAX_BYTES: u64 = 1 << 30;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
/// A title, a subtitle and a column's name.
const MAX_HEADER_LINES: usize = 3;

/// Blocks are renumbered in order of first use, so that any 64-bit number fits on the disk.
pub(super) struct Trace {
    pub(super) requests: Vec<u32>,
    pub(super) distinct: usize,
}

impl Trace {
    pub(super) fn read(path: &Path) -> Result<Trace> {
        let (name, file) = match path.to_str() {
            Some("-") => {
                let input = io::stdin().as_fd().try_clone_to_owned();
                ("standard input".into(), input.map(File::from))
            }
            _ => (path.display().to_string(), File::open(path)),
        };
        let unreadable = || format!("cannot read {name}");
        let bytes = read_unzipped(file).with_context(unreadable)?;
        Trace::parse(&name, &text::decode(&bytes).with_context(unreadable)?)
    }

    fn parse(name: &str, text: &str) -> Result<Trace> {
        let mut numbers = HashMap::new();
        let (mut requests, mut headers) = (Vec::new(), Vec::new());
        for (line, content) in (1_usize..).zip(text.lines()) {
            let word = cell(content);
            // The LIRS traces mark their phases with a star.
            if word.is_empty() || word == "*" {
                continue;
            }
            if let Some(block) = text::parse_number(word) {
                let room = requests.try_reserve(1).and(numbers.try_reserve(1));
                room.with_context(|| format!("{name}:{line}: no memory for more requests"))?;
                let next = numbers.len() as u32;
                requests.push(*numbers.entry(block).or_insert(next));
            } else if requests.is_empty() && headers.len() < MAX_HEADER_LINES && is_header(word) {
                headers.push((line, word));
            } else {
                bail!("{name}:{line}: {} {}", quoted(word), diagnose(word));
            }
        }
        ensure!(
            !requests.is_empty(),
            "{name} has no block numbers; expected one a line"
        );
        for (line, word) in headers {
            say!("{name}:{line}: skipped the header {}", quoted(word));
        }
        let distinct = numbers.len();
        Ok(Trace { requests, distinct })
    }
}

/// A line without its comment, and without a spreadsheet's quotes and empty columns.
fn cell(line: &str) -> &str {
    let line = line.split_once('#').map_or(line, |(before, _)| before);
    line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '"' | ',' | ';'))
}

/// Words, as opposed to a number that is damaged or in a form that we do not read.
fn is_header(word: &str) -> bool {
    let first = word.chars().find(|c| c.is_alphanumeric());
    first.is_none_or(char::is_alphabetic)
}

fn quoted(word: &str) -> String {
    let start: String = word.chars().take(40).collect();
    format!("'{}'", start.escape_debug())
}

fn diagnose(word: &str) -> &'static str {
    if word.bytes().all(|byte| byte.is_ascii_digit()) {
        "is too large: a block number has 64 bits"
    } else if !is_header(word) && word.contains([',', ';', ' ', '\t']) {
        "is not one block number; keep one column, with no thousands separators"
    } else {
        "is not a block number; expected a whole number from 0, decimal or 0x hex"
    }
}

fn read_unzipped(file: io::Result<File>) -> io::Result<Vec<u8>> {
    let input = Input::of_file(file?, MAX_BYTES)?;
    if !input.starts_with(GZIP_MAGIC) {
        return read_text(input);
    }
    let unzipped = MultiGzDecoder::new(input.into_reader());
    read_text(Input::of_stream(unzipped, MAX_BYTES)?)
}

/// Does not read on in what is not text, such as a disk image.
fn read_text(input: Input<impl Read>) -> io::Result<Vec<u8>> {
    if let Some(start) = input.start_of_long() {
        text::decode(start)?;
    }
    input.finish()
}
