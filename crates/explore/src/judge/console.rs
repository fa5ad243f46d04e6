//! Compares a console with the clean run's, without knowing any language.
//!
//! A line is a list of words and numbers. Its *shape* is that list without the numbers' values.
//! Lines are matched by content and not by position, since timing can reorder them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};

/// A number of the clean console: the index of its line, and its index in that line.
pub(super) type Field = (usize, usize);

/// The shape of a line of one repeated character, as a buffer of FFh prints.
pub(super) const FILLER: &str = "=";
const SHORTEST_FILLER: usize = 8;

struct Line<'a> {
    text: &'a str,
    tokens: Vec<&'a str>,
    shape: String,
}

impl<'a> Line<'a> {
    fn new(text: &'a str) -> Self {
        let is_filler = text.chars().count() >= SHORTEST_FILLER
            && text
                .chars()
                .all(|it| text.starts_with(it) && !it.is_ascii_hexdigit());
        let tokens = if is_filler {
            vec![FILLER]
        } else {
            tokens(text)
        };
        let shape = (0..tokens.len()).map(|index| match tokens[index] {
            token if token.starts_with('-') => "-#",
            token if is_number(token) => "#",
            _ if is_unit(&tokens, index) => "_",
            word => word,
        });
        Self {
            shape: Vec::from_iter(shape).join(" "),
            text,
            tokens,
        }
    }

    /// Whether `other` has this shape, and another unit only after another number. So "1 error"
    /// matches "0 errors", and "5 bad" does not match "5 good".
    fn is_variant_of(&self, other: &Line) -> bool {
        let differs = |index: usize| self.tokens[index] != other.tokens[index];
        self.shape == other.shape
            && (0..self.tokens.len())
                .all(|index| !is_unit(&self.tokens, index) || !differs(index) || differs(index - 1))
    }
}

fn lines(console: &str) -> Vec<Line<'_>> {
    let lines = console.lines().map(str::trim);
    Vec::from_iter(lines.filter(|line| !line.is_empty()).map(Line::new))
}

/// Times such as `0.25` and `12:30` are one token. Text in an unknown encoding counts as letters.
fn tokens(line: &str) -> Vec<&str> {
    let chars = Vec::from_iter(line.char_indices());
    let char_at = |index: usize| chars.get(index).map_or(' ', |&(_, it)| it);
    let is_letter = |it: char| it.is_alphanumeric() || it == char::REPLACEMENT_CHARACTER;
    let belongs = |index: usize| {
        let (before, after) = (char_at(index.wrapping_sub(1)), char_at(index + 1));
        match char_at(index) {
            '.' | ':' => before.is_ascii_digit() && after.is_ascii_digit(),
            '-' => !is_letter(before) && after.is_ascii_digit(),
            other => is_letter(other),
        }
    };
    // Some scripts put no space between a word and a number.
    let joins = |&a: &usize, &b: &usize| {
        let (first, second) = (char_at(a), char_at(b));
        let is_border = first.is_ascii() != second.is_ascii()
            && (first.is_ascii_digit() || second.is_ascii_digit());
        a + 1 == b && !is_border
    };
    let offset = |index: usize| chars.get(index).map_or(line.len(), |&(offset, _)| offset);
    let indices = Vec::from_iter((0..chars.len()).filter(|&index| belongs(index)));
    let token = |run: &[usize]| &line[offset(run[0])..offset(run[run.len() - 1] + 1)];
    indices.chunk_by(joins).map(token).collect()
}

fn is_number(token: &str) -> bool {
    token.contains(|it: char| it.is_ascii_digit())
        || token.len() >= 6 && token.chars().all(|it| it.is_ascii_hexdigit())
}

/// A word after a number may change with that number, as a plural or a unit does.
fn is_unit(tokens: &[&str], index: usize) -> bool {
    index > 0 && is_number(tokens[index - 1]) && !is_number(tokens[index])
}

pub(super) fn is_zero(number: &str) -> bool {
    number.chars().all(|it| "0x.".contains(it))
}

/// Pairs each open line of `theirs` with the first open line of `ours` that has its key and fits.
fn pair<K: std::hash::Hash + Eq>(
    (ours, theirs): (&mut Vec<usize>, &mut Vec<usize>),
    (our_key, their_key): (impl Fn(usize) -> K, impl Fn(usize) -> K),
    fits: impl Fn(usize, usize) -> bool,
) -> Vec<(usize, usize)> {
    /// Bounds the search among very many lines of one key.
    const CANDIDATES: usize = 64;
    let mut open: HashMap<K, VecDeque<usize>> = HashMap::new();
    for &index in ours.iter() {
        open.entry(our_key(index)).or_default().push_back(index);
    }
    let mut pairs = Vec::new();
    theirs.retain(|&their| {
        let partner = open.get_mut(&their_key(their)).and_then(|queue| {
            let place = (queue.iter().take(CANDIDATES)).position(|&our| fits(our, their))?;
            queue.remove(place)
        });
        pairs.extend(partner.map(|our| (our, their)));
        partner.is_none()
    });
    *ours = open.into_values().flatten().collect();
    ours.sort_unstable();
    pairs
}

/// The clean run's console, and what a second clean run has shown to vary.
pub(super) struct CleanConsole<'a> {
    lines: Vec<Line<'a>>,
    /// Lines from this index on came after the run had passed, so another run may lack them.
    required: usize,
    /// By shape, the tokens that vary, such as times.
    varying: HashMap<String, BTreeSet<usize>>,
    /// By line, the words that vary, such as random names.
    varying_words: HashMap<usize, BTreeSet<usize>>,
    /// The shapes of lines that come and go.
    optional: HashSet<String>,
}

/// How a console differs from the clean one, less what varies anyway.
#[derive(Default)]
pub(super) struct ConsoleChange<'a> {
    /// The shape of each line that the clean console does not have.
    pub(super) added: Vec<String>,
    /// Whether it lacks a word of the clean console. A line that was only split has lost none.
    pub(super) has_lost_words: bool,
    /// The numbers that have other values: the clean one, and then this console's.
    pub(super) altered: BTreeMap<Field, (&'a str, &'a str)>,
    /// The clean run's lines after `- `, and this run's after `+ `.
    pub(super) quote: Vec<String>,
}

impl<'a> CleanConsole<'a> {
    /// `required` is the part of `first` that came before the run had passed.
    pub(super) fn new(first: &'a str, required: &str, second: &str) -> Self {
        let (ours, theirs) = (lines(first), lines(second));
        let mut open = (
            Vec::from_iter(0..ours.len()),
            Vec::from_iter(0..theirs.len()),
        );
        let differing = |our: usize, their: usize| {
            let (a, b) = (&ours[our].tokens, &theirs[their].tokens);
            BTreeSet::from_iter((0..a.len()).filter(|&index| a[index] != b[index]))
        };
        let texts = (|it: usize| ours[it].text, |it: usize| theirs[it].text);
        pair((&mut open.0, &mut open.1), texts, |_, _| true);

        let mut varying: HashMap<_, BTreeSet<_>> = HashMap::new();
        let shapes = (|it: usize| &ours[it].shape, |it: usize| &theirs[it].shape);
        for (our, their) in pair((&mut open.0, &mut open.1), shapes, |_, _| true) {
            let known = varying.entry(ours[our].shape.clone()).or_default();
            known.extend(differing(our, their));
        }
        let lengths = (
            |it: usize| ours[it].tokens.len(),
            |it: usize| theirs[it].tokens.len(),
        );
        let pairs = pair((&mut open.0, &mut open.1), lengths, |_, _| true);
        let varying_words = pairs
            .iter()
            .map(|&(our, their)| (our, differing(our, their)));
        let optional =
            (open.0.iter().map(|&it| &ours[it])).chain(open.1.iter().map(|&it| &theirs[it]));
        Self {
            required: lines(required).len(),
            varying,
            varying_words: varying_words.collect(),
            optional: optional.map(|line| line.shape.clone()).collect(),
            lines: ours,
        }
    }

    /// The tokens of a line that do not vary, with their indices.
    fn steady<'b>(&self, line: &Line<'b>) -> Vec<(usize, &'b str)> {
        let varying = self.varying.get(&line.shape);
        let varies = |index: usize| varying.is_some_and(|it| it.contains(&index));
        let is_steady = |&(index, _): &(usize, &str)| {
            !(varies(index) || is_unit(&line.tokens, index) && varies(index - 1))
        };
        (line.tokens.iter().copied().enumerate())
            .filter(is_steady)
            .collect()
    }

    pub(super) fn compare(&self, console: &'a str) -> ConsoleChange<'a> {
        let (ours, theirs) = (&self.lines, lines(console));
        let (mut lost, mut added) = (
            Vec::from_iter(0..ours.len()),
            Vec::from_iter(0..theirs.len()),
        );
        let steady = (
            |it: usize| self.steady(&ours[it]),
            |it: usize| self.steady(&theirs[it]),
        );
        pair((&mut lost, &mut added), steady, |our, their| {
            ours[our].shape == theirs[their].shape
        });
        let lengths = (
            |it: usize| self.varying_words.get(&it).map(|_| ours[it].tokens.len()),
            |it: usize| Some(theirs[it].tokens.len()),
        );
        pair((&mut lost, &mut added), lengths, |our, their| {
            let mut tokens = (ours[our].tokens.iter().zip(&theirs[their].tokens)).enumerate();
            tokens.all(|(index, (a, b))| a == b || self.varying_words[&our].contains(&index))
        });
        lost.retain(|&it| !self.optional.contains(&ours[it].shape));
        added.retain(|&it| !self.optional.contains(&theirs[it].shape));

        let mut change = ConsoleChange::default();
        let shapes = (|it: usize| &ours[it].shape, |it: usize| &theirs[it].shape);
        let is_variant = |our: usize, their: usize| ours[our].is_variant_of(&theirs[their]);
        let mut altered_lines = Vec::new();
        for (our, their) in pair((&mut lost, &mut added), shapes, is_variant) {
            for (index, old) in self.steady(&ours[our]) {
                let new = theirs[their].tokens[index];
                if is_number(old) && old != new {
                    change.altered.insert((our, index), (old, new));
                }
            }
            altered_lines.extend([('-', ours[our].text), ('+', theirs[their].text)]);
        }
        lost.retain(|&it| it < self.required);

        let shown =
            HashSet::<&str>::from_iter(added.iter().flat_map(|&it| theirs[it].tokens.clone()));
        change.has_lost_words = lost.iter().any(|&it| {
            let mut words = (ours[it].tokens.iter())
                .filter(|it| !is_number(it))
                .peekable();
            words.peek().is_none() || words.any(|word| !shown.contains(word))
        }) || lost.len() > added.len();
        change.added = Vec::from_iter(added.iter().map(|&it| theirs[it].shape.clone()));
        let lost = lost.iter().map(|&it| ('-', ours[it].text));
        let quoted = lost.chain(added.iter().map(|&it| ('+', theirs[it].text)));
        change.quote = (quoted.chain(altered_lines))
            .map(|(sign, text)| format!("{sign} {text}"))
            .collect();
        change
    }
}

impl ConsoleChange<'_> {
    pub(super) fn value(&self, field: Field) -> Option<&str> {
        self.altered.get(&field).map(|&(_, value)| value)
    }

    /// Whether a field has a token such as `E05`, where the clean run and `others` have one width.
    pub(super) fn is_code(&self, field: Field, others: &[&Self]) -> bool {
        let (usual, ours) = self.altered[&field];
        let has_width = |other: &&Self| other.value(field).is_none_or(|it| it.len() == usual.len());
        ours.starts_with(char::is_alphabetic)
            && ours.len().abs_diff(usual.len()) > 1
            && others.iter().all(has_width)
    }

    /// How many messages it adds. A word that a line repeats may be one each time.
    pub(super) fn messages(&self) -> usize {
        let in_line = |shape: &String| {
            let mut words = Vec::from_iter(
                shape
                    .split(' ')
                    .filter(|it| it.contains(char::is_alphabetic)),
            );
            words.sort_unstable();
            words
                .chunk_by(|a, b| a == b)
                .map(<[_]>::len)
                .max()
                .unwrap_or(1)
        };
        self.added.iter().map(in_line).sum()
    }

    /// Whether `other` has every line that this console adds.
    pub(super) fn is_part_of(&self, other: &Self) -> bool {
        let theirs = HashSet::<&String>::from_iter(&other.added);
        self.added.iter().all(|line| theirs.contains(line))
    }

    /// The numbers that went to zero or left it, as a status or a count of errors does.
    pub(super) fn flags(&self) -> impl Iterator<Item = Field> {
        let crosses_zero = |(_, (old, new)): &(&Field, &(&str, &str))| is_zero(old) != is_zero(new);
        (self.altered.iter().filter(crosses_zero)).map(|(&field, _)| field)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_varies_between_clean_runs_is_no_change() {
        let first = "[0.12] sector=5\nid abc\n0 errors\ntook 9 ms\nreading 7 good\nbye\n";
        let second = "[0.13] sector=5\nid xyz\n0 errors\nlate\ntook 11 ms\nreading 7 good\nbye\n";
        let clean = CleanConsole::new(first, first.strip_suffix("bye\n").unwrap(), second);
        // What is replaced, by what, and then: lines added, whether words are lost, numbers altered.
        for (old, new, expected) in [
            ("0.12", "3.5", (0, false, 0)),
            ("abc", "qq", (0, false, 0)),
            ("9 ms", "3 s", (0, false, 0)),
            ("id abc", "late\nid abc", (0, false, 0)),
            ("bye\n", "", (0, false, 0)),
            ("id abc\n0 errors", "0 errors\nid abc", (0, false, 0)),
            ("[0.12] sector=5", "[0.2] sector=4", (0, false, 1)),
            ("0 errors", "1 error", (0, false, 1)),
            ("sector=5", "sector=-1", (1, false, 0)),
            ("7 good", "7 bad", (1, true, 0)),
            ("[0.12] sector=5", "Lesefehler", (1, true, 0)),
            ("[0.12] sector=5\n", "", (0, true, 0)),
            ("reading 7", "reading slowly\n7", (2, false, 0)),
            ("bye", "セクタ5を読めません", (1, false, 0)),
        ] {
            let console = first.replacen(old, new, 1);
            let change = clean.compare(&console);
            let seen = (
                change.added.len(),
                change.has_lost_words,
                change.altered.len(),
            );
            assert_eq!(seen, expected, "{old} as {new}");
        }
    }
}
