//! Radix trees from a page's index to its frame, one for each address space.
//!
//! Paths are compressed, so a tree has fewer nodes than pages however they are scattered. Each
//! link carries the tags of all the pages below it.

use super::FrameId;
use crate::slab::{NIL, Slab};

const BITS: u32 = 4;
const FANOUT: usize = 1 << BITS;
/// Set in a slot that names a node and not a frame.
const NODE: u32 = 1 << 31;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(super) struct Tags: u8 {
        const DIRTY = 1;
        const WRITEBACK = 2;
    }
}

/// A whole tree, or a subtree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tree {
    slot: u32,
    pub(super) tags: Tags,
}

enum Top {
    Empty,
    Page(FrameId),
    Node(u32),
}

impl Tree {
    pub(super) const EMPTY: Self = Self::page(NIL, Tags::empty());

    const fn page(frame: FrameId, tags: Tags) -> Self {
        Self { slot: frame, tags }
    }

    fn top(self) -> Top {
        match self.slot {
            NIL => Top::Empty,
            slot if slot & NODE == 0 => Top::Page(slot),
            slot => Top::Node(slot & !NODE),
        }
    }
}

struct Node {
    /// The index of any page that is or was below: they all agree above this node's digit.
    sample: u64,
    slots: [u32; FANOUT],
    occupied: u16,
    dirty: u16,
    writeback: u16,
    shift: u8,
}

impl Node {
    fn digit(&self, index: u64) -> usize {
        (index >> self.shift) as usize % FANOUT
    }

    fn prefix(&self, index: u64) -> u64 {
        index >> self.shift >> BITS
    }

    fn child(&self, digit: usize) -> Tree {
        Tree {
            slot: self.slots[digit],
            tags: self.tags(1 << digit),
        }
    }

    fn tags(&self, children: u16) -> Tags {
        let mut tags = Tags::empty();
        tags.set(Tags::DIRTY, self.dirty & children != 0);
        tags.set(Tags::WRITEBACK, self.writeback & children != 0);
        tags
    }

    fn set_child(&mut self, digit: usize, child: Tree) {
        let set = |bits: &mut u16, on: bool| *bits = *bits & !(1 << digit) | u16::from(on) << digit;
        self.slots[digit] = child.slot;
        set(&mut self.occupied, child.slot != NIL);
        set(&mut self.dirty, child.tags.contains(Tags::DIRTY));
        set(&mut self.writeback, child.tags.contains(Tags::WRITEBACK));
    }
}

/// The nodes of every tree. A frame knows its own index, which callers supply as `index_of`.
pub(super) struct Forest(Slab<Node>);

impl Forest {
    pub(super) fn new() -> Self {
        Self(Slab::with_capacity(0))
    }

    /// The only frame that could hold `index`. The caller compares their indexes.
    pub(super) fn closest(&self, mut tree: Tree, index: u64) -> Option<FrameId> {
        loop {
            match tree.top() {
                Top::Empty => return None,
                Top::Page(frame) => return Some(frame),
                Top::Node(id) => tree.slot = self.0[id].slots[self.0[id].digit(index)],
            }
        }
    }

    /// Adds a page that is not in the tree, and returns the new tree.
    pub(super) fn insert(
        &mut self,
        tree: Tree,
        frame: FrameId,
        index_of: &impl Fn(FrameId) -> u64,
    ) -> Tree {
        let (index, page) = (index_of(frame), Tree::page(frame, Tags::empty()));
        let neighbour = match tree.top() {
            Top::Empty => return page,
            Top::Page(other) => index_of(other),
            Top::Node(id) => {
                let node = &self.0[id];
                if node.prefix(index) == node.prefix(node.sample) {
                    let digit = node.digit(index);
                    let child = self.insert(node.child(digit), frame, index_of);
                    self.0[id].set_child(digit, child);
                    return tree;
                }
                node.sample
            }
        };
        let mut fork = Node {
            sample: index,
            slots: [NIL; FANOUT],
            occupied: 0,
            dirty: 0,
            writeback: 0,
            shift: ((index ^ neighbour).ilog2() / BITS * BITS) as u8,
        };
        fork.set_child(fork.digit(neighbour), tree);
        fork.set_child(fork.digit(index), page);
        Tree {
            slot: self.0.insert(fork) | NODE,
            tags: tree.tags,
        }
    }

    /// Removes a page that is in the tree, and returns the new tree.
    pub(super) fn remove(&mut self, tree: Tree, index: u64) -> Tree {
        self.replace(tree, index, Tree::EMPTY)
    }

    /// Sets the tags of a page that is in the tree, and returns the new tree.
    pub(super) fn retag(&mut self, tree: Tree, index: u64, frame: FrameId, tags: Tags) -> Tree {
        self.replace(tree, index, Tree::page(frame, tags))
    }

    fn replace(&mut self, tree: Tree, index: u64, page: Tree) -> Tree {
        let Top::Node(id) = tree.top() else {
            return page;
        };
        let digit = self.0[id].digit(index);
        let child = self.replace(self.0[id].child(digit), index, page);
        let node = &mut self.0[id];
        node.set_child(digit, child);
        if node.occupied.is_power_of_two() {
            let only = node.child(node.occupied.trailing_zeros() as usize);
            self.0.vacate(id);
            return only;
        }
        Tree {
            slot: tree.slot,
            tags: node.tags(u16::MAX),
        }
    }

    /// The first page at or after `from`; with `wanted`, the first that has one of those tags.
    pub(super) fn next(
        &self,
        tree: Tree,
        from: u64,
        wanted: Option<Tags>,
        index_of: &impl Fn(FrameId) -> u64,
    ) -> Option<FrameId> {
        if wanted.is_some_and(|wanted| !tree.tags.intersects(wanted)) {
            return None;
        }
        match tree.top() {
            Top::Empty => None,
            Top::Page(frame) => (index_of(frame) >= from).then_some(frame),
            Top::Node(id) => {
                let node = &self.0[id];
                let first = match node.prefix(from).cmp(&node.prefix(node.sample)) {
                    core::cmp::Ordering::Less => 0,
                    core::cmp::Ordering::Equal => node.digit(from),
                    core::cmp::Ordering::Greater => return None,
                };
                (first..FANOUT)
                    .find_map(|digit| self.next(node.child(digit), from, wanted, index_of))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeMap;
    use alloc::vec::Vec;
    use core::cell::Cell;

    use super::*;

    #[test]
    fn agrees_with_an_ordered_map() {
        let mut rng = fastrand::Rng::with_seed(1);
        let indexes: Vec<u64> = (0..300).map(|_| rng.u64(..) >> rng.u32(..64)).collect();
        let index_of = |frame: FrameId| indexes[frame as usize];
        let (mut forest, mut tree) = (Forest::new(), Tree::EMPTY);
        let mut model: BTreeMap<u64, (FrameId, Tags)> = BTreeMap::new();
        for _ in 0..20_000 {
            let frame = rng.u32(..300);
            let (index, tags) = (index_of(frame), Tags::from_bits_truncate(rng.u8(..)));
            match model.get_mut(&index) {
                None => {
                    tree = forest.insert(tree, frame, &index_of);
                    model.insert(index, (frame, Tags::empty()));
                }
                Some(page) if rng.bool() => {
                    tree = forest.retag(tree, index, page.0, tags);
                    page.1 = tags;
                }
                Some(_) => {
                    tree = forest.remove(tree, index);
                    model.remove(&index);
                }
            }
            let from = index_of(rng.u32(..300));
            let found = forest.closest(tree, from).filter(|&f| index_of(f) == from);
            assert_eq!(found, model.get(&from).map(|page| page.0));
            let mut later = model.range(from..).map(|(_, page)| page);
            let next = forest.next(tree, from, None, &index_of);
            assert_eq!(next, later.clone().next().map(|page| page.0));
            let next = forest.next(tree, from, Some(tags), &index_of);
            assert_eq!(next, later.find(|p| p.1.intersects(tags)).map(|p| p.0));
            assert_eq!(tree.tags, model.values().map(|page| page.1).collect());
        }
    }

    #[test]
    fn a_walk_for_dirty_pages_looks_at_no_clean_one() {
        let looks = Cell::new(0);
        let index_of = |frame: FrameId| {
            looks.set(looks.get() + 1);
            u64::from(frame)
        };
        let mut forest = Forest::new();
        let tree = (0..10_000).fold(Tree::EMPTY, |tree, f| forest.insert(tree, f, &index_of));
        let tree = forest.retag(tree, 9_000, 9_000, Tags::DIRTY);
        looks.set(0);
        let found = forest.next(tree, 0, Some(Tags::DIRTY), &index_of);
        assert_eq!((found, looks.get()), (Some(9_000), 1));
    }
}
