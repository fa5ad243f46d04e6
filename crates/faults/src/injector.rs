//! The decision for each command.
//!
//! Rules that match the same commands form a group with one counter, and groups are indexed by
//! class of command and by sector. A rule is looked at only when its group's counter reaches a
//! number that it selects.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use crate::kind::{MEDIA, Stage};
use crate::rule::Schedule;
use crate::sectors::{Healed, Span, SpanIndex};
use crate::{Kind, Op, Rule};

/// One rule striking one command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Firing {
    /// The rule's position in the list that the injector was given.
    pub rule: usize,
    /// What goes wrong.
    pub kind: Kind,
    /// The command's first sector that the rule selects and no write has healed.
    pub lba: u64,
    /// Seeded random bits for the fault's own choices, such as which bit to flip.
    pub entropy: u64,
}

/// What happens to one command. All `None` is a healthy command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// An error, a silent fault, or something that keeps the command from completing.
    pub outcome: Option<Firing>,
    /// A [`Kind::Delay`].
    pub delay: Option<Firing>,
    /// A [`Kind::LostIrq`] or a [`Kind::SpuriousIrq`].
    pub irq: Option<Firing>,
}

impl Verdict {
    /// The firings that are present.
    pub fn firings(&self) -> impl Iterator<Item = Firing> + use<> {
        [self.outcome, self.delay, self.irq].into_iter().flatten()
    }

    /// Keeps, of two firings that compete for one place, the one that a command would meet first.
    fn offer(&mut self, firing: Firing) {
        let rank = |firing: Firing| {
            let stage = firing.kind.traits().stage;
            let delay = firing.kind.length().filter(|_| stage == Stage::Timing);
            let keeps_cache = firing.kind.cache_loss().is_none();
            (stage, keeps_cache, Reverse(delay), firing.lba, firing.rule)
        };
        let place = match firing.kind.traits().stage {
            Stage::Timing => &mut self.delay,
            Stage::Interrupt => &mut self.irq,
            _ => &mut self.outcome,
        };
        if place.is_none_or(|holder| rank(firing) < rank(holder)) {
            *place = Some(firing);
        }
    }
}

/// One drive's rules and their counters.
#[derive(Clone, Debug)]
pub struct Injector {
    groups: Vec<Group>,
    /// By class of command: the groups that name no sectors.
    anywhere: [Vec<usize>; Op::ALL.len()],
    /// By class of command: the groups that name sectors.
    by_sector: [SpanIndex; Op::ALL.len()],
    healable: SpanIndex,
    firings: Vec<u64>,
}

/// What decides whether a command matches a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Matcher {
    ops: [bool; Op::ALL.len()],
    lba: Option<Span>,
    opcode: Option<u8>,
    /// For rules that heal: the matching commands that pass before there is anything to heal.
    heals_after: Option<u64>,
}

#[derive(Clone, Debug)]
struct Group {
    matcher: Matcher,
    members: Vec<Member>,
    healed: Healed,
    seen: u64,
    /// No member selects a command before this one.
    due: u64,
}

#[derive(Clone, Debug)]
struct Member {
    rule: usize,
    kind: Kind,
    offset: u64,
    schedule: Schedule,
    stream: u64,
}

impl Injector {
    /// Takes those of `rules` that are for drive number `disk`.
    pub fn new(rules: &[Rule], disk: usize, seed: u64) -> Injector {
        let mut members: BTreeMap<Matcher, Vec<Member>> = BTreeMap::new();
        for (index, rule) in rules.iter().enumerate() {
            if rule.disk.is_some_and(|only| only != disk) {
                continue;
            }
            let matcher = Matcher {
                ops: Op::ALL.map(|op| rule.selects(op)),
                lba: rule.lba,
                opcode: rule.opcode,
                heals_after: rule.heals().then(|| rule.schedule.dormant_for()),
            };
            members.entry(matcher).or_default().push(Member {
                rule: index,
                kind: rule.kind,
                offset: rule.offset,
                schedule: rule.schedule,
                stream: stream(rule, disk, seed),
            });
        }
        let groups: Vec<Group> = members
            .into_iter()
            .map(|(matcher, members)| Group {
                matcher,
                members,
                healed: Healed::default(),
                seen: 0,
                due: 1,
            })
            .collect();

        let matchers = || groups.iter().map(|group| group.matcher).enumerate();
        let index = |wanted: &dyn Fn(&Matcher) -> bool| {
            let chosen = matchers().filter(|(_, matcher)| wanted(matcher));
            SpanIndex::new(chosen.filter_map(|(group, matcher)| Some((matcher.lba?, group))))
        };
        Injector {
            anywhere: Op::ALL.map(|op| {
                matchers()
                    .filter(|(_, matcher)| matcher.ops[op as usize] && matcher.lba.is_none())
                    .map(|(group, _)| group)
                    .collect()
            }),
            by_sector: Op::ALL.map(|op| index(&|matcher| matcher.ops[op as usize])),
            healable: index(&|matcher| matcher.heals_after.is_some()),
            firings: vec![0; rules.len()],
            groups,
        }
    }

    /// Goes on where `earlier` stopped, after `counted` commands of each class. Its rules must be
    /// the first of these, and every other [still dormant](Rule::is_dormant_after).
    #[doc(hidden)]
    pub fn go_on_from(&mut self, earlier: &Injector, counted: [u64; Op::ALL.len()]) {
        for group in &mut self.groups {
            match (earlier.groups).binary_search_by_key(&group.matcher, |old| old.matcher) {
                Ok(index) => {
                    let old = &earlier.groups[index];
                    (group.seen, group.healed) = (old.seen, old.healed.clone());
                }
                Err(_) => {
                    let classes = counted.into_iter().zip(group.matcher.ops);
                    group.seen = classes.filter(|(_, is_ours)| *is_ours).map(|it| it.0).sum();
                }
            }
        }
        self.firings[..earlier.firings.len()].copy_from_slice(&earlier.firings);
    }

    /// Counts one command and says what happens to it. `ranges` are the sectors that it addresses:
    /// none, one range, or several for a TRIM. Only a command with an `opcode` can match `opcode=`.
    ///
    /// Every matching rule counts the command, but only those in the verdict have fired.
    pub fn decide<R>(&mut self, op: Op, opcode: Option<u8>, ranges: R) -> Verdict
    where
        R: IntoIterator<Item = Range<u64>, IntoIter: Clone>,
    {
        let ranges = ranges.into_iter();
        let mut verdict = Verdict::default();
        let first = ranges.clone().next().unwrap_or_default();
        let sectors = first.start..=first.end.saturating_sub(1).max(first.start);
        for &group in &self.anywhere[op as usize] {
            self.groups[group].count(opcode, &sectors, &self.firings, &mut verdict);
        }
        let spans = ranges.filter_map(|range| Span::from_range(&range));
        for (position, span) in spans.clone().enumerate() {
            self.by_sector[op as usize].overlaps(span, &mut |group, _| {
                let group = &mut self.groups[group];
                let mut earlier = spans.clone().take(position);
                if let Some(lba) = group.first_selected(span)
                    && !earlier.any(|span| group.first_selected(span).is_some())
                {
                    group.count(opcode, &(lba..=lba), &self.firings, &mut verdict);
                }
            });
        }

        if verdict
            .outcome
            .is_some_and(|firing| firing.kind.traits().stage < Stage::Acceptance)
        {
            // The command never completes, so there is nothing to be late or to interrupt for.
            (verdict.delay, verdict.irq) = (None, None);
        }
        for firing in verdict.firings() {
            self.firings[firing.rule] += 1;
        }
        verdict
    }

    /// Notes a successful write, which heals unreadable sectors.
    pub fn written(&mut self, sectors: Range<u64>) {
        let Some(span) = Span::from_range(&sectors) else {
            return;
        };
        self.healable.overlaps(span, &mut |group, shared| {
            let group = &mut self.groups[group];
            if group.matcher.heals_after <= Some(group.seen) {
                group.healed.insert(shared);
            }
        });
    }

    /// Whether a delay of a second or more awaits the next command to the medium, if that is of the
    /// class and the sectors that the rule selects. It counts nothing.
    pub fn must_spin_up(&self) -> bool {
        let is_for_medium = |group: &&Group| MEDIA.iter().any(|&op| group.matcher.ops[op as usize]);
        self.groups.iter().filter(is_for_medium).any(|group| {
            let mut delays = group.members.iter().filter(|it| it.kind.is_spin_up());
            delays.any(|it| !it.is_spent(&self.firings) && it.draw(group.seen + 1).is_some())
        })
    }

    /// How often each rule has fired on this drive, in the order in which they were given.
    pub fn firings(&self) -> &[u64] {
        &self.firings
    }
}

impl Group {
    fn first_selected(&self, span: Span) -> Option<u64> {
        self.healed.first_gap(self.matcher.lba?.intersect(span)?)
    }

    /// Counts a command of its class and sectors, and offers a firing for each member that
    /// selects it. A member strikes one of `sectors`, by its offset.
    fn count(
        &mut self,
        opcode: Option<u8>,
        sectors: &RangeInclusive<u64>,
        firings: &[u64],
        verdict: &mut Verdict,
    ) {
        if self.matcher.opcode.is_some() && self.matcher.opcode != opcode {
            return;
        }
        self.seen += 1;
        if self.seen < self.due {
            return;
        }
        self.due = u64::MAX;
        for member in &self.members {
            if member.is_spent(firings) {
                continue;
            }
            if let Some(next) = member.schedule.next_due(self.seen) {
                self.due = self.due.min(next);
            }
            if let Some(draw) = member.draw(self.seen) {
                verdict.offer(Firing {
                    rule: member.rule,
                    kind: member.kind,
                    lba: (sectors.start().saturating_add(member.offset)).min(*sectors.end()),
                    entropy: mix(draw),
                });
            }
        }
    }
}

impl Member {
    /// Whether it has fired as many `times` as it may.
    fn is_spent(&self, firings: &[u64]) -> bool {
        self.schedule.times == Some(firings[self.rule])
    }

    /// The random bits for its group's `number`th command, if it selects that one.
    fn draw(&self, number: u64) -> Option<u64> {
        let draw = mix(self.stream ^ mix(number));
        let is_due = self.schedule.next_due(number - 1) == Some(number);
        (is_due && self.schedule.prob.is_none_or(|prob| fraction(draw) < prob)).then_some(draw)
    }
}

/// A rule's random stream comes from its text, so adding or moving other rules leaves it alone.
fn stream(rule: &Rule, disk: usize, seed: u64) -> u64 {
    let start = mix(mix(seed) ^ disk as u64);
    let text = rule.to_string();
    text.bytes()
        .fold(start, |state, byte| mix(state ^ u64::from(byte)))
}

/// One step of SplitMix64. Recorded seeds depend on it, so it must never change.
pub(crate) fn mix(state: u64) -> u64 {
    let mut bits = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Maps random bits evenly onto `0.0..1.0`.
fn fraction(bits: u64) -> f64 {
    (bits >> 11) as f64 / (1u64 << 53) as f64
}
