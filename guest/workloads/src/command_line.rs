//! The guest's command line: a workload, its arguments, and `key=value` settings in any order.

use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Display;
use core::mem;
use core::ops::RangeInclusive;

use crate::Failure;
use crate::value::Value;

/// The words that nobody has taken yet.
#[derive(Default)]
pub(crate) struct CommandLine {
    arguments: VecDeque<String>,
    settings: Vec<(String, String)>,
    /// Every key that has been asked for.
    known: Vec<&'static str>,
}

impl CommandLine {
    /// Splits at white space outside quotes. A word is a setting if it starts with a bare `key=`.
    pub(crate) fn parse(text: &str) -> Result<Self, Failure> {
        let mut line = Self::default();
        let mut rest = text.trim_start();
        while !rest.is_empty() {
            let is_key = |key: &str| key.chars().all(|c| c.is_alphanumeric() || "-_".contains(c));
            match rest.split_once('=').filter(|(key, _)| is_key(key)) {
                Some((key, value)) => {
                    rest = value;
                    let key = key.to_ascii_lowercase().replace('_', "-");
                    line.settings.push((key, next_word(&mut rest)?));
                }
                None => line.arguments.push_back(next_word(&mut rest)?),
            }
            rest = rest.trim_start();
        }
        Ok(line)
    }

    /// Takes the next argument, if there is one.
    pub(crate) fn next_argument(&mut self) -> Option<String> {
        self.arguments.pop_front()
    }

    /// Takes the next argument, which the error calls `name`.
    pub(crate) fn argument(&mut self, name: &str) -> Result<String, Failure> {
        let argument = self.next_argument();
        argument.ok_or_else(|| failure!("the argument {name} is missing"))
    }

    /// Takes a setting. Of several, the last counts.
    pub(crate) fn setting<T: Value>(&mut self, key: &'static str) -> Result<Option<T>, Failure> {
        self.known.push(key);
        let given = self.settings.extract_if(.., |(name, _)| name == key).last();
        let parse = |(_, text): (_, String)| {
            T::parse(&text).ok_or_else(|| failure!("{key}={text}: expected {}", T::EXPECTED))
        };
        given.map(parse).transpose()
    }

    /// Takes a setting that must lie in `range`.
    pub(crate) fn bounded<T: Value + PartialOrd + Display>(
        &mut self,
        key: &'static str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, Failure> {
        match self.setting(key)? {
            Some(value) if !range.contains(&value) => {
                let (least, most) = range.into_inner();
                Err(failure!("{key} is {value}: expected {least} to {most}"))
            }
            value => Ok(value),
        }
    }

    /// Takes a setting that is one of some names.
    pub(crate) fn choice<T: Copy>(
        &mut self,
        key: &'static str,
        choices: &[(&'static str, T)],
    ) -> Result<Option<T>, Failure> {
        let word = self.setting::<String>(key)?;
        word.map(|word| choose(key, &word, choices)).transpose()
    }

    /// Fails if a word is left.
    pub(crate) fn finish(mut self) -> Result<(), Failure> {
        self.known.sort_unstable();
        if let Some((key, _)) = self.settings.first() {
            // Every known key has been taken, so this fails, and names the nearest of them.
            headcrash_text::choose("setting", key, &self.known, |known| known)?;
        }
        match self.arguments.front() {
            Some(word) => Err(failure!("unexpected '{word}'; a setting is key=value")),
            None => Ok(()),
        }
    }
}

fn next_word(rest: &mut &str) -> Result<String, Failure> {
    let (mut word, mut quote) = (String::new(), None);
    let mut chars = rest.chars();
    for c in chars.by_ref() {
        match quote {
            Some(open) if c == open => quote = None,
            None if c == '"' || c == '\'' && word.is_empty() => quote = Some(c),
            None if c.is_whitespace() => break,
            _ => word.push(c),
        }
    }
    let whole = mem::replace(rest, chars.as_str());
    match quote {
        Some(_) => Err(failure!("a quote is not closed in {whole}")),
        None => Ok(word),
    }
}

/// The choice whose name is `word`, in any letter case. The error calls the word a `what`.
pub(crate) fn choose<T: Copy>(
    what: &str,
    word: &str,
    choices: &[(&'static str, T)],
) -> Result<T, Failure> {
    let (_, chosen) = headcrash_text::choose(what, word, choices, |(name, _)| name)?;
    Ok(chosen)
}
