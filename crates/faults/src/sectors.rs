//! Runs of sectors, and two collections of them.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

/// One or more consecutive sectors, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span {
    pub(crate) first: u64,
    pub(crate) last: u64,
}

impl Span {
    /// The `last` of a span written `A..`, which runs to the end of any disk.
    pub(crate) const OPEN: u64 = u64::MAX;

    pub(crate) fn from_range(range: &Range<u64>) -> Option<Span> {
        (!range.is_empty()).then(|| Span {
            first: range.start,
            last: range.end - 1,
        })
    }

    pub(crate) fn intersect(self, other: Span) -> Option<Span> {
        let (first, last) = (self.first.max(other.first), self.last.min(other.last));
        (first <= last).then_some(Span { first, last })
    }

    /// The highest sector that the user wrote down.
    pub(crate) fn highest_named(self) -> u64 {
        match self.last {
            Span::OPEN => self.first,
            last => last,
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.last {
            last if last == self.first => write!(f, "{last}"),
            Span::OPEN => write!(f, "{}..", self.first),
            last => write!(f, "{}..{last}", self.first),
        }
    }
}

/// A fixed interval tree: a sorted array, each node being the middle of its slice.
#[derive(Clone, Debug)]
pub(crate) struct SpanIndex {
    nodes: Vec<Node>,
}

#[derive(Clone, Debug)]
struct Node {
    span: Span,
    value: usize,
    /// The highest sector in this node's whole slice.
    reach: u64,
}

impl SpanIndex {
    pub(crate) fn new(entries: impl Iterator<Item = (Span, usize)>) -> SpanIndex {
        fn measure(nodes: &mut [Node]) -> u64 {
            let (left, rest) = nodes.split_at_mut(nodes.len() / 2);
            let Some((node, right)) = rest.split_first_mut() else {
                return 0;
            };
            node.reach = node.span.last.max(measure(left)).max(measure(right));
            node.reach
        }

        let mut nodes: Vec<Node> = entries
            .map(|(span, value)| Node {
                span,
                value,
                reach: 0,
            })
            .collect();
        nodes.sort_by_key(|node| node.span);
        measure(&mut nodes);
        SpanIndex { nodes }
    }

    /// Calls `visit` with each value whose span meets `query`, and the sectors they share.
    pub(crate) fn overlaps(&self, query: Span, visit: &mut impl FnMut(usize, Span)) {
        fn walk(nodes: &[Node], query: Span, visit: &mut impl FnMut(usize, Span)) {
            let (left, rest) = nodes.split_at(nodes.len() / 2);
            let Some((node, right)) = rest.split_first() else {
                return;
            };
            if node.reach < query.first || nodes[0].span.first > query.last {
                return;
            }
            walk(left, query, visit);
            if let Some(shared) = node.span.intersect(query) {
                visit(node.value, shared);
            }
            walk(right, query, visit);
        }

        walk(&self.nodes, query, visit);
    }
}

/// The sectors that writes have healed, as runs that neither overlap nor touch.
#[derive(Clone, Debug, Default)]
pub(crate) struct Healed {
    last_by_first: BTreeMap<u64, u64>,
}

impl Healed {
    /// Like a drive's spare sectors, this runs out, so that a guest cannot use up host memory.
    const MAX_RUNS: usize = 65_536;

    pub(crate) fn insert(&mut self, mut span: Span) {
        let runs = &mut self.last_by_first;
        while let Some((&first, &last)) = runs.range(..=span.last.saturating_add(1)).next_back()
            && last.saturating_add(1) >= span.first
        {
            runs.remove(&first);
            span.first = span.first.min(first);
            span.last = span.last.max(last);
        }
        if runs.len() < Self::MAX_RUNS {
            runs.insert(span.first, span.last);
        }
    }

    /// The first sector of `span` that is still bad.
    pub(crate) fn first_gap(&self, span: Span) -> Option<u64> {
        match self.last_by_first.range(..=span.first).next_back() {
            Some((_, &last)) if last >= span.last => None,
            Some((_, &last)) if last >= span.first => Some(last + 1),
            _ => Some(span.first),
        }
    }
}
