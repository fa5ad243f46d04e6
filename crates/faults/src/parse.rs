//! From words to a [`Rule`]. The command line and plans both come through [`Draft`].

use std::str::FromStr;
use std::sync::LazyLock;

use headcrash_text::{self as text, UnknownWord, quoted};

use crate::rule::{OpChoice, Schedule};
use crate::sectors::Span;
use crate::{Kind, Op, Rule};

/// Why some text is not a rule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct ParseError(#[from] Problem);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error(transparent)]
    Unknown(#[from] UnknownWord),
    #[error("a rule starts with its kind, as in 'unc,lba=1003'")]
    NoKind,
    #[error("'{0}' is given twice")]
    Repeated(&'static str),
    #[error("'{key}' needs a value: {expected}")]
    NoValue {
        key: &'static str,
        expected: &'static str,
    },
    #[error("{value} is not valid for '{key}': expected {expected}")]
    BadValue {
        key: &'static str,
        value: String,
        expected: &'static str,
    },
    #[error("'{key}' does not apply to {kind}, only to {owners}")]
    ForeignKey {
        key: &'static str,
        kind: &'static str,
        owners: String,
    },
    #[error("{0} needs its length, as in '{0},for=50ms'")]
    NoLength(&'static str),
    #[error("{kind} cannot happen to 'op={op}'")]
    ImpossibleOp { kind: &'static str, op: Op },
    #[error("'lba' cannot select {0} commands, which address no sector")]
    NoSectors(Op),
    #[error("'lba' names the sector already, so 'offset' cannot go with it")]
    OffsetWithLba,
    #[error("'nth' picks one command, so '{0}' cannot go with it; start from 'after' instead")]
    NthWith(&'static str),
}

/// The keys that select commands, each with what its value must be.
const SELECTORS: [(&str, &str); 10] = [
    ("disk", "a disk's number, from 0"),
    (
        "lba",
        "a sector or a rising range, such as 1003, 0x3eb or 1000..1007",
    ),
    ("offset", "a number of sectors"),
    ("op", "read, write, flush, trim, identify, other or any"),
    ("opcode", "an ATA command's code, such as 0xec"),
    ("nth", "a whole number from 1"),
    ("after", "a whole number"),
    ("every", "a whole number from 1"),
    ("prob", "a probability from 0 to 1, such as 0.05"),
    ("times", "a whole number from 1"),
];

/// Every key: the selectors, then the settings of each kind.
pub(crate) fn keys() -> &'static [&'static str] {
    static KEYS: LazyLock<Vec<&str>> = LazyLock::new(|| {
        let mut keys = SELECTORS.map(|(key, _)| key).to_vec();
        for key in Kind::ALL.iter().flat_map(|kind| kind.keys()) {
            if !keys.contains(&key) {
                keys.push(key);
            }
        }
        keys
    });
    &KEYS
}

/// A key and the value that came with it.
struct Given<'a> {
    key: &'static str,
    value: &'a str,
    expected: &'static str,
}

impl<'a> Given<'a> {
    fn new(
        key: &'static str,
        value: Option<&'a str>,
        expected: &'static str,
    ) -> Result<Self, Problem> {
        match value {
            None | Some("") => Err(Problem::NoValue { key, expected }),
            Some(value) => Ok(Given {
                key,
                value,
                expected,
            }),
        }
    }

    fn refusal(&self) -> Problem {
        Problem::BadValue {
            key: self.key,
            value: quoted(self.value),
            expected: self.expected,
        }
    }
}

/// A rule whose keys are still arriving.
pub(crate) struct Draft {
    rule: Rule,
    given: Vec<&'static str>,
}

impl Draft {
    pub(crate) fn new(kind: &str) -> Result<Draft, Problem> {
        if kind.is_empty() || kind.contains('=') {
            return Err(Problem::NoKind);
        }
        let rule = Rule {
            kind: text::choose("fault kind", kind, Kind::ALL, Kind::name)?,
            disk: None,
            lba: None,
            offset: 0,
            op: OpChoice::Default,
            opcode: None,
            schedule: Schedule::default(),
        };
        Ok(Draft {
            rule,
            given: Vec::new(),
        })
    }

    pub(crate) fn set(&mut self, key: &str, value: Option<&str>) -> Result<(), Problem> {
        let key = text::choose("key", key, keys(), |name| name)?;
        if self.given.contains(&key) {
            return Err(Problem::Repeated(key));
        }
        self.given.push(key);
        match SELECTORS.iter().find(|(name, _)| *name == key) {
            Some((_, expected)) => self.select(Given::new(key, value, expected)?),
            None => self.adjust_kind(key, value),
        }
    }

    fn select(&mut self, given: Given<'_>) -> Result<(), Problem> {
        let (value, bad) = (given.value, || given.refusal());
        let number = || text::parse_number(value).ok_or_else(bad);
        let count = || text::parse_number(value).filter(|&n| n > 0).ok_or_else(bad);
        let schedule = &mut self.rule.schedule;
        match given.key {
            "disk" => self.rule.disk = Some(number()?.try_into().map_err(|_| bad())?),
            "lba" => self.rule.lba = Some(parse_span(value).ok_or_else(bad)?),
            "offset" => self.rule.offset = number()?,
            "op" => self.rule.op = parse_op(value)?,
            "opcode" => self.rule.opcode = Some(number()?.try_into().map_err(|_| bad())?),
            "nth" => schedule.nth = Some(count()?),
            "after" => schedule.after = Some(number()?),
            "every" => schedule.every = Some(count()?),
            "prob" => schedule.prob = Some(parse_probability(value).ok_or_else(bad)?),
            _ => schedule.times = Some(count()?),
        }
        Ok(())
    }

    fn adjust_kind(&mut self, key: &'static str, value: Option<&str>) -> Result<(), Problem> {
        let kind = self.rule.kind.name();
        let mut settings = self.rule.kind.settings().into_iter();
        let Some((_, setting)) = settings.find(|(name, _)| *name == key) else {
            let owners = Kind::ALL.iter().filter(|kind| kind.keys().contains(&key));
            let owners = Vec::from_iter(owners.map(|kind| kind.name())).join(" and ");
            return Err(Problem::ForeignKey { key, kind, owners });
        };
        let given = Given::new(key, value.or(setting.implied()), setting.expected())?;
        let refusal =
            |unknown: Option<_>| unknown.map_or_else(|| given.refusal(), Problem::Unknown);
        setting.set(given.value).map_err(refusal)
    }

    pub(crate) fn finish(self) -> Result<Rule, Problem> {
        let (mut kind, schedule) = (self.rule.kind, self.rule.schedule);
        let mut settings = kind.settings().into_iter();
        if settings.any(|(key, setting)| setting.is_required() && !self.given.contains(&key)) {
            return Err(Problem::NoLength(self.rule.kind.name()));
        }
        let main_op = self.rule.chosen_ops()[0];
        if !kind.traits().possible_ops.contains(&main_op) {
            let (kind, op) = (kind.name(), main_op);
            return Err(Problem::ImpossibleOp { kind, op });
        }
        if self.rule.lba.is_some() && !main_op.has_sectors() {
            return Err(Problem::NoSectors(main_op));
        }
        if self.rule.lba.is_some() && self.given.contains(&"offset") {
            return Err(Problem::OffsetWithLba);
        }
        let rivals = [
            ("after", schedule.after.is_some()),
            ("every", schedule.every.is_some()),
            ("times", schedule.times > Some(1)),
        ];
        match rivals.iter().find(|(_, given)| *given) {
            Some((key, _)) if schedule.nth.is_some() => Err(Problem::NthWith(key)),
            _ => Ok(self.rule),
        }
    }
}

fn parse_span(value: &str) -> Option<Span> {
    let (first, last) = value.split_once("..").unwrap_or((value, value));
    let first = text::parse_number(first.trim())?;
    let last = match last.trim() {
        "" => Span::OPEN,
        last => text::parse_number(last.strip_prefix('=').unwrap_or(last))?,
    };
    (first <= last).then_some(Span { first, last })
}

fn parse_op(value: &str) -> Result<OpChoice, UnknownWord> {
    let mut choices = Op::ALL.map(|op| (op.name(), OpChoice::Only(op))).to_vec();
    choices.push(("any", OpChoice::Any));
    Ok(text::choose("value of 'op'", value, &choices, |(name, _)| name)?.1)
}

fn parse_probability(value: &str) -> Option<f64> {
    let prob = match value.strip_suffix('%') {
        Some(percent) => percent.trim_end().parse::<f64>().ok()? / 100.0,
        None => value.parse().ok()?,
    };
    (0.0..=1.0).contains(&prob).then_some(prob)
}

fn parse_rule(spec: &str) -> Result<Rule, Problem> {
    let mut parts = spec.split(',').map(str::trim);
    let mut draft = Draft::new(parts.next().unwrap_or_default())?;
    for part in parts.filter(|part| !part.is_empty()) {
        match part.split_once('=') {
            Some((key, value)) => draft.set(key.trim(), Some(value.trim()))?,
            None => draft.set(part, None)?,
        }
    }
    draft.finish()
}

impl FromStr for Rule {
    type Err = ParseError;

    fn from_str(spec: &str) -> Result<Rule, ParseError> {
        Ok(parse_rule(spec)?)
    }
}
