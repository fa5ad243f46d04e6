//! Plans: rules in a TOML file, one `[[fault]]` table each.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use headcrash_text::{self as text, quoted};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::parse::{Draft, Problem, keys};
use crate::{DiskShape, Rule, RuleError};

const VERSION: u64 = 1;
const MAX_BYTES: u64 = 16 << 20;
const MAX_RULES: usize = 100_000;

/// The rules of one plan file.
#[derive(Clone, Debug)]
pub struct Plan {
    path: PathBuf,
    rules: Vec<Rule>,
    /// The line on which each rule starts.
    lines: Vec<usize>,
}

/// Why a plan was refused. It prints as `FILE:LINE: cause`.
#[derive(Debug, thiserror::Error)]
pub struct PlanError {
    path: PathBuf,
    line: Option<usize>,
    cause: Box<Cause>,
}

impl fmt::Display for PlanError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}", self.cause)
    }
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Text(std::io::Error),
    #[error(transparent)]
    Rule(Problem),
    #[error(transparent)]
    Misfit(RuleError),
    #[error("not valid TOML at {excerpt}: {message}{hint}")]
    Syntax {
        excerpt: String,
        message: String,
        hint: &'static str,
    },
    #[error("plan version {0} is not supported; this program reads version {VERSION}")]
    Version(String),
    #[error("each rule goes in a table of its own, under a line that says [[fault]]")]
    NotATable,
    #[error("this [[fault]] has no 'kind'")]
    NoKind,
    #[error("the plan has {0} rules, and the limit is {MAX_RULES}")]
    TooManyRules(usize),
}

impl Plan {
    /// Reads a plan of at most 16 MiB and 100,000 rules, as [`text::decode`] reads it.
    pub fn load(path: &Path) -> Result<Plan, PlanError> {
        let source = text::read(path, MAX_BYTES)
            .map_err(|error| PlanError::new(path, None, Cause::Text(error)))?;
        Plan::parse(path, &source)
    }

    /// Parses a plan's text. `path` only names it in errors.
    pub fn parse(path: &Path, text: &str) -> Result<Plan, PlanError> {
        let source = Source {
            path,
            text,
            newlines: text.match_indices('\n').map(|(at, _)| at).collect(),
        };
        // Nothing in a plan is case-sensitive, though TOML is. Offsets stay the same.
        let folded = text.to_ascii_lowercase();
        let document = DeTable::parse(&folded).map_err(|error| source.syntax_error(&error))?;
        let tables = source.fault_tables(document.get_ref())?;
        if let Some(excess) = tables.get(MAX_RULES) {
            return Err(source.error(excess.span(), Cause::TooManyRules(tables.len())));
        }
        let rules = tables.iter().map(|table| source.rule(table));
        Ok(Plan {
            path: path.to_owned(),
            rules: rules.collect::<Result<_, _>>()?,
            lines: tables.iter().map(|t| source.line(t.span())).collect(),
        })
    }

    /// The rules, in the file's order.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    /// Like [`check`](crate::check()), with the file and line in the error.
    pub fn check(&self, disks: &[DiskShape]) -> Result<(), PlanError> {
        for (rule, &line) in self.rules.iter().zip(&self.lines) {
            crate::check(std::slice::from_ref(rule), disks)
                .map_err(|error| PlanError::new(&self.path, Some(line), Cause::Misfit(error)))?;
        }
        Ok(())
    }
}

impl PlanError {
    fn new(path: &Path, line: Option<usize>, cause: Cause) -> PlanError {
        PlanError {
            path: path.to_owned(),
            line,
            cause: Box::new(cause),
        }
    }
}

type Value<'a> = Spanned<DeValue<'a>>;

/// A plan as it was written, for reading words back out of it and for locating errors.
struct Source<'a> {
    path: &'a Path,
    text: &'a str,
    newlines: Vec<usize>,
}

impl Source<'_> {
    fn line(&self, span: Range<usize>) -> usize {
        self.newlines.partition_point(|&at| at < span.start) + 1
    }

    fn error(&self, span: Range<usize>, cause: Cause) -> PlanError {
        PlanError::new(self.path, Some(self.line(span)), cause)
    }

    /// A key or a value in the user's own letter case, without its quotes.
    fn word(&self, span: Range<usize>) -> &str {
        let written = self.text.get(span).unwrap_or_default();
        written.trim_matches(['"', '\'']).trim()
    }

    fn syntax_error(&self, error: &toml::de::Error) -> PlanError {
        let line = self.line(error.span().unwrap_or_default());
        let written = self.text.lines().nth(line - 1).unwrap_or_default().trim();
        let unquoted = written.split_once('=').is_some_and(|(_, value)| {
            !value.trim().is_empty() && !value.contains(['"', '\'', '[', '{'])
        });
        let hint = match error.message() {
            message if message.contains("duplicate") => "; start each rule with [[fault]]",
            _ if unquoted => "; words, ranges and times need plain quotes, as in for = \"50ms\"",
            _ => "",
        };
        let cause = Cause::Syntax {
            excerpt: quoted(written),
            message: error.message().to_owned(),
            hint,
        };
        PlanError::new(self.path, Some(line), cause)
    }

    fn fault_tables<'d, 'i>(
        &self,
        document: &'d DeTable<'i>,
    ) -> Result<&'d [Value<'i>], PlanError> {
        // The version comes first: a later one may have keys that this one does not know.
        if let Some(version) = document.get("version") {
            let written = self.word(version.span());
            if text::parse_number(written) != Some(VERSION) {
                return Err(self.error(version.span(), Cause::Version(quoted(written))));
            }
        }
        for key in document.keys() {
            let name = key.get_ref().as_ref();
            if name == "kind" || keys().contains(&name) {
                return Err(self.error(key.span(), Cause::NotATable));
            }
            let written = self.word(key.span());
            text::choose("table or key", written, &["fault", "version"], |name| name)
                .map_err(|unknown| self.error(key.span(), Cause::Rule(unknown.into())))?;
        }
        Ok(match document.get("fault") {
            None => &[],
            Some(value) => match value.get_ref() {
                DeValue::Array(tables) => tables,
                _ => std::slice::from_ref(value),
            },
        })
    }

    fn rule(&self, entry: &Value<'_>) -> Result<Rule, PlanError> {
        let DeValue::Table(table) = entry.get_ref() else {
            return Err(self.error(entry.span(), Cause::NotATable));
        };
        let refuse = |span| move |problem| self.error(span, Cause::Rule(problem));
        let Some(kind) = table.get("kind") else {
            let names = [keys(), &["kind"]].concat();
            for key in table.keys() {
                text::choose("key", self.word(key.span()), &names, |name| name)
                    .map_err(|unknown| refuse(key.span())(unknown.into()))?;
            }
            return Err(self.error(entry.span(), Cause::NoKind));
        };
        let mut draft = Draft::new(self.word(kind.span())).map_err(refuse(kind.span()))?;
        for (key, value) in table.iter().filter(|(key, _)| key.get_ref() != "kind") {
            draft
                .set(self.word(key.span()), Some(self.word(value.span())))
                .map_err(refuse(key.span()))?;
        }
        draft.finish().map_err(refuse(entry.span()))
    }
}
