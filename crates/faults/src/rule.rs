//! A rule: a kind of fault and the commands it selects.

use std::fmt;
use std::num::NonZeroU64;

use crate::sectors::Span;
use crate::{Kind, Op};

/// A fault and the commands it strikes, written `KIND[,KEY=VALUE]...`.
///
/// One is made by parsing, or from another, so every rule makes sense. What it prints parses back
/// to an equal rule.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub(crate) kind: Kind,
    pub(crate) disk: Option<usize>,
    pub(crate) lba: Option<Span>,
    /// How many of a command's sectors come before the one that is struck.
    pub(crate) offset: u64,
    pub(crate) op: OpChoice,
    pub(crate) opcode: Option<u8>,
    pub(crate) schedule: Schedule,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum OpChoice {
    Default,
    Any,
    Only(Op),
}

/// Which of the matching commands, counted from 1, a rule strikes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Schedule {
    pub(crate) nth: Option<u64>,
    pub(crate) after: Option<u64>,
    pub(crate) every: Option<u64>,
    pub(crate) prob: Option<f64>,
    pub(crate) times: Option<u64>,
}

impl Schedule {
    /// How many matching commands pass before the fault exists at all.
    pub(crate) fn dormant_for(&self) -> u64 {
        self.nth.map(|nth| nth - 1).or(self.after).unwrap_or(0)
    }

    /// The number of the first command past `seen` that the counting keys select.
    pub(crate) fn next_due(&self, seen: u64) -> Option<u64> {
        if self.prob == Some(0.0) {
            return None;
        }
        if let Some(nth) = self.nth {
            return (nth > seen).then_some(nth);
        }
        let earliest = seen.max(self.dormant_for()).checked_add(1)?;
        earliest.checked_next_multiple_of(self.every.unwrap_or(1))
    }
}

impl Rule {
    /// What goes wrong.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The one disk that the rule is for, or `None` if it is for each disk.
    pub fn disk(&self) -> Option<usize> {
        self.disk
    }

    /// Whether commands of this class can match.
    pub fn selects(&self, op: Op) -> bool {
        self.chosen_ops().contains(&op) && (self.lba.is_none() || op.has_sectors())
    }

    /// The classes that its `op` stands for, given or not. There is at least one.
    pub(crate) fn chosen_ops(&self) -> &[Op] {
        match &self.op {
            OpChoice::Only(op) => std::slice::from_ref(op),
            OpChoice::Default if self.opcode.is_none() => self.kind.traits().default_ops,
            _ => self.kind.traits().possible_ops,
        }
    }

    /// The first of its keys that picks among the commands of a class, such as `lba` or `nth`.
    pub fn picking_key(&self) -> Option<&'static str> {
        let schedule = &self.schedule;
        let keys = [
            ("lba", self.lba.is_some()),
            ("opcode", self.opcode.is_some()),
            ("nth", schedule.nth.is_some()),
            ("after", schedule.after.is_some()),
            ("every", schedule.every.is_some()),
            ("prob", schedule.prob.is_some()),
            ("times", schedule.times.is_some()),
        ];
        keys.into_iter()
            .find_map(|(key, is_given)| is_given.then_some(key))
    }

    /// Another fault with the same selectors. `kind` must be possible for the rule's `op`.
    ///
    /// A rule that selects one class of command still does. One that selects several, by default or
    /// by `op=any`, takes those of the new kind.
    pub fn with_kind(&self, kind: Kind) -> Rule {
        let mut rule = Rule { kind, ..*self };
        if let &[op] = self.chosen_ops()
            && rule.chosen_ops() != [op]
        {
            rule.op = OpChoice::Only(op);
        }
        rule
    }

    /// The same fault for just `count` commands of one class on one disk, from the `first` on.
    /// `None` if this rule would not select that class on that disk.
    pub fn narrowed(
        &self,
        disk: usize,
        op: Op,
        first: NonZeroU64,
        count: NonZeroU64,
    ) -> Option<Rule> {
        let mut schedule = Schedule::default();
        if count == NonZeroU64::MIN {
            schedule.nth = Some(first.get());
        } else {
            schedule.after = Some(first.get() - 1).filter(|&spared| spared > 0);
            schedule.times = Some(count.get());
        }
        let is_selected = self.selects(op) && self.disk.is_none_or(|only| only == disk);
        is_selected.then_some(Rule {
            disk: Some(disk),
            op: OpChoice::Only(op),
            schedule,
            ..*self
        })
    }

    /// Whether it is sure to have done nothing on a disk that has had so many commands of each class.
    #[doc(hidden)]
    pub fn is_dormant_after(&self, disk: usize, counted: [u64; Op::ALL.len()]) -> bool {
        let selected = Op::ALL.into_iter().filter(|&op| self.selects(op));
        let seen: u64 = selected.map(|op| counted[op as usize]).sum();
        let spared = match self.lba.is_some() || self.opcode.is_some() {
            // The counts do not say how many of them matched.
            true => 0,
            false => self.schedule.dormant_for(),
        };
        // CHECK POWER MODE, which is of class `other`, foretells the command that comes next.
        let may_be_foretold = self.kind.is_spin_up() && counted[Op::Other as usize] > 0;
        self.disk.is_some_and(|only| only != disk)
            || seen + u64::from(may_be_foretold) <= spared && !self.heals()
    }

    /// Whether writes cure the fault. Without `lba` a rule picks commands, not sectors.
    pub fn heals(&self) -> bool {
        matches!(self.kind, Kind::Unc { heal: true, .. }) && self.lba.is_some()
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn key(
            f: &mut fmt::Formatter<'_>,
            name: &str,
            value: Option<impl fmt::Display>,
        ) -> fmt::Result {
            value.map_or(Ok(()), |value| write!(f, ",{name}={value}"))
        }

        let op = match self.op {
            OpChoice::Default => None,
            OpChoice::Any => Some("any"),
            OpChoice::Only(op) => Some(op.name()),
        };
        write!(f, "{}", self.kind)?;
        key(f, "disk", self.disk)?;
        key(f, "lba", self.lba)?;
        key(f, "op", op)?;
        key(f, "opcode", self.opcode.map(|code| format!("{code:#04x}")))?;
        key(f, "nth", self.schedule.nth)?;
        key(f, "after", self.schedule.after)?;
        key(f, "every", self.schedule.every)?;
        key(f, "prob", self.schedule.prob)?;
        key(f, "times", self.schedule.times)?;
        key(f, "offset", Some(self.offset).filter(|&it| it > 0))
    }
}
