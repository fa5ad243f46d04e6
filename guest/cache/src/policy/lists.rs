//! Doubly linked lists of frames, oldest first. A frame belongs to at most one.

use alloc::vec;
use alloc::vec::Vec;

use crate::pool::FrameId;
use crate::slab::NIL;

pub(super) type ListId = u8;

pub(crate) struct Lists {
    nodes: Vec<Node>,
    lists: Vec<List>,
    clock: u32,
}

#[derive(Clone, Copy, Default)]
struct Node {
    older: FrameId,
    newer: FrameId,
    stamp: u32,
    list: Option<ListId>,
    /// A parked frame is a member of its list, but not linked into it.
    linked: bool,
}

#[derive(Clone, Copy)]
struct List {
    oldest: FrameId,
    newest: FrameId,
    members: usize,
}

impl Lists {
    pub(super) fn new(lists: usize, frames: usize) -> Self {
        let empty = List {
            oldest: NIL,
            newest: NIL,
            members: 0,
        };
        Self {
            nodes: Vec::with_capacity(frames),
            lists: vec![empty; lists],
            clock: 0,
        }
    }

    pub(super) fn len(&self, list: ListId) -> usize {
        self.lists[usize::from(list)].members
    }

    pub(super) fn oldest(&self, list: ListId) -> Option<FrameId> {
        Some(self.lists[usize::from(list)].oldest).filter(|&frame| frame != NIL)
    }

    pub(super) fn list_of(&self, frame: FrameId) -> Option<ListId> {
        self.nodes[frame as usize].list
    }

    pub(super) fn is_parked(&self, frame: FrameId) -> bool {
        !self.nodes[frame as usize].linked
    }

    /// Advances the clock, and sets the frame's stamp from it.
    pub(super) fn stamp(&mut self, frame: FrameId) {
        self.clock = self.clock.wrapping_add(1);
        self.nodes[frame as usize].stamp = self.clock;
    }

    pub(super) fn stamp_of(&self, frame: FrameId) -> u32 {
        self.nodes[frame as usize].stamp
    }

    /// The ticks since `stamp`. After 2³² of them it is too small, which only misranks a page.
    pub(super) fn since(&self, stamp: u32) -> u32 {
        self.clock.wrapping_sub(stamp)
    }

    pub(super) fn age(&self, frame: FrameId) -> u32 {
        self.since(self.stamp_of(frame))
    }

    /// Makes the frame the newest of `list`, wherever it was.
    pub(super) fn push(&mut self, list: ListId, frame: FrameId) {
        if self.nodes.len() <= frame as usize {
            self.nodes.resize(frame as usize + 1, Node::default());
        }
        self.remove(frame);
        self.nodes[frame as usize].list = Some(list);
        self.lists[usize::from(list)].members += 1;
        self.unpark(frame);
    }

    pub(super) fn remove(&mut self, frame: FrameId) {
        self.park(frame);
        if let Some(list) = self.nodes[frame as usize].list.take() {
            self.lists[usize::from(list)].members -= 1;
        }
    }

    pub(super) fn park(&mut self, frame: FrameId) {
        let node = self.nodes[frame as usize];
        let (Some(list), true) = (node.list, node.linked) else {
            return;
        };
        let list = &mut self.lists[usize::from(list)];
        match node.older {
            NIL => list.oldest = node.newer,
            older => self.nodes[older as usize].newer = node.newer,
        }
        match node.newer {
            NIL => list.newest = node.older,
            newer => self.nodes[newer as usize].older = node.older,
        }
        self.nodes[frame as usize].linked = false;
    }

    /// Links a parked frame as the newest of its list, since it was in use until now.
    pub(super) fn unpark(&mut self, frame: FrameId) {
        let node = &mut self.nodes[frame as usize];
        let (Some(list), false) = (node.list, node.linked) else {
            return;
        };
        let list = &mut self.lists[usize::from(list)];
        (node.older, node.newer, node.linked) = (list.newest, NIL, true);
        match list.newest {
            NIL => list.oldest = frame,
            newest => self.nodes[newest as usize].newer = frame,
        }
        list.newest = frame;
    }

    pub(super) fn unpark_as_oldest(&mut self, frame: FrameId) {
        let node = &mut self.nodes[frame as usize];
        let (Some(list), false) = (node.list, node.linked) else {
            return;
        };
        let list = &mut self.lists[usize::from(list)];
        (node.older, node.newer, node.linked) = (NIL, list.oldest, true);
        match list.oldest {
            NIL => list.newest = frame,
            oldest => self.nodes[oldest as usize].older = frame,
        }
        list.oldest = frame;
    }
}
