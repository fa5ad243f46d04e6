//! Single words: names, numbers, switches and durations.

use std::fmt;
use std::time::Duration;

/// A word that is none of those allowed. It prints the nearest of them, or else all.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown {what} {word}; {advice}")]
pub struct UnknownWord {
    what: &'static str,
    word: String,
    advice: String,
}

/// Finds the choice whose name is `word`, in any letter case. `what` names the word in the error.
pub fn choose<T: Copy>(
    what: &'static str,
    word: &str,
    choices: &[T],
    name: impl Fn(T) -> &'static str,
) -> Result<T, UnknownWord> {
    let mut all = choices.iter().copied();
    all.find(|&choice| name(choice).eq_ignore_ascii_case(word))
        .ok_or_else(|| {
            let names: Vec<&str> = choices.iter().map(|&choice| name(choice)).collect();
            let advice = match nearest(word, &names) {
                Some(near) => format!("did you mean '{near}'?"),
                None => format!("expected one of: {}", names.join(", ")),
            };
            let word = quoted(word);
            UnknownWord { what, word, advice }
        })
}

const LONGEST_QUOTE: usize = 60;

fn nearest<'a>(word: &str, names: &[&'a str]) -> Option<&'a str> {
    let word: String = word.chars().take(LONGEST_QUOTE).collect();
    let word = word.to_lowercase();
    let misspelt = names
        .iter()
        .map(|name| (strsim::damerau_levenshtein(&word, name), *name))
        .filter(|(edits, name)| *edits <= name.len().max(word.len()).div_ceil(3))
        .min_by_key(|(edits, _)| *edits)
        .map(|(_, name)| name);
    misspelt.or_else(|| {
        let mut related = names
            .iter()
            .filter(|name| word.len() > 2 && (name.contains(&word) || word.starts_with(**name)));
        related.next().filter(|_| related.next().is_none()).copied()
    })
}

/// Quotes a user's word for a message: cut short, and with invisible characters spelt out.
pub(crate) fn quoted(word: &str) -> String {
    let mut chars = word.chars();
    let head: String = chars.by_ref().take(LONGEST_QUOTE).collect();
    let cut = if chars.next().is_some() { "..." } else { "" };
    format!("'{}{cut}'", head.escape_debug())
}

/// Parses a whole number, decimal or `0x` hex. Underscores may group its digits.
pub fn parse_number(word: &str) -> Option<u64> {
    let digits = word.replace('_', "").to_ascii_lowercase();
    match digits.strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => digits.parse().ok(),
    }
}

/// Parses `true`, `yes`, `on` or `1`, and their opposites.
pub fn parse_switch(word: &str) -> Option<bool> {
    match word.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// Parses a duration with its units, such as `50ms`, `1.5s` or `2m30s`, of at most 24 hours.
pub fn parse_duration(word: &str) -> Option<Duration> {
    // In lower case, `M` cannot be taken for months.
    let time = humantime::parse_duration(&word.to_ascii_lowercase()).ok()?;
    (time <= Duration::from_secs(24 * 60 * 60)).then_some(time)
}

/// Prints a duration exactly, as one word that [`parse_duration`] reads.
pub fn format_duration(time: Duration) -> String {
    humantime::format_duration(time)
        .to_string()
        .replace(' ', "")
}

/// "1 read", "2 reads".
pub fn counted(count: impl fmt::Display, noun: &str) -> String {
    let count = count.to_string();
    let suffix = match noun {
        _ if count == "1" => "",
        _ if noun.ends_with("sh") || noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{count} {noun}{suffix}")
}
