//! Single words: names, switches and counted nouns.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};
use core::fmt;

/// A word that is none of those allowed. It prints the nearest of them, or else all.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown {what} {word}; {advice}")]
pub struct UnknownWord {
    what: String,
    word: String,
    advice: String,
    nearest: Option<&'static str>,
}

impl UnknownWord {
    /// The allowed word that was probably meant.
    pub fn nearest(&self) -> Option<&'static str> {
        self.nearest
    }
}

/// Finds the choice whose name is `word`, in any letter case. `what` names the word in the error.
pub fn choose<T: Copy>(
    what: &str,
    word: &str,
    choices: &[T],
    name: impl Fn(T) -> &'static str,
) -> Result<T, UnknownWord> {
    let mut all = choices.iter().copied();
    all.find(|&choice| name(choice).eq_ignore_ascii_case(word))
        .ok_or_else(|| {
            let names: Vec<&str> = choices.iter().map(|&choice| name(choice)).collect();
            let nearest = nearest(word, &names);
            let advice = match nearest {
                Some(near) => format!("did you mean '{near}'?"),
                None => format!("expected one of: {}", names.join(", ")),
            };
            let (what, word) = (what.into(), quoted(word));
            UnknownWord {
                what,
                word,
                advice,
                nearest,
            }
        })
}

const LONGEST_QUOTE: usize = 60;

fn nearest<'a>(word: &str, names: &[&'a str]) -> Option<&'a str> {
    let word: String = word.chars().take(LONGEST_QUOTE).collect();
    let word = word.to_lowercase();
    let misspelt = names
        .iter()
        .map(|name| (edits(&word, name), *name))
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

/// How many letters to add, drop, change or swap with a neighbour, to turn one word into another.
fn edits(from: &str, to: &str) -> usize {
    let (from, to) = (Vec::from_iter(from.chars()), Vec::from_iter(to.chars()));
    // `cost[i][j]` is for the first `i` letters of `from` and the first `j` of `to`.
    let mut cost = vec![Vec::from_iter(0..=to.len()); from.len() + 1];
    for i in 1..=from.len() {
        cost[i][0] = i;
        for j in 1..=to.len() {
            let change = cost[i - 1][j - 1] + usize::from(from[i - 1] != to[j - 1]);
            cost[i][j] = change.min(cost[i - 1][j] + 1).min(cost[i][j - 1] + 1);
            if i > 1 && j > 1 && (from[i - 2], from[i - 1]) == (to[j - 1], to[j - 2]) {
                cost[i][j] = cost[i][j].min(cost[i - 2][j - 2] + 1);
            }
        }
    }
    cost[from.len()][to.len()]
}

/// Quotes a user's word for a message: cut short, and with invisible characters spelt out.
pub fn quoted(word: &str) -> String {
    let mut chars = word.chars();
    let head: String = chars.by_ref().take(LONGEST_QUOTE).collect();
    let cut = if chars.next().is_some() { "..." } else { "" };
    format!("'{}{cut}'", head.escape_debug())
}

/// Parses `true`, `yes`, `on` or `1`, and their opposites.
pub fn parse_switch(word: &str) -> Option<bool> {
    match word.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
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
