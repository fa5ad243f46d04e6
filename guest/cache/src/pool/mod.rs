//! The cache's state, all under one spin lock.
//!
//! Nothing here sleeps or calls a device. A step that cannot go on returns [`Blocked`], and is
//! run again from the top after the wake-up. Requests and wake-ups wait in the [`Outbox`] until
//! the lock is released.
//!
//! | Term | Meaning |
//! | --- | --- |
//! | Page | 4 KiB of a file or of a device, cached or not. A [`PageName`] says which. |
//! | Space | All the pages of one file, or of one device. |
//! | Frame | 4 KiB of the pool's memory, which holds one page at a time. |
//! | Sector | An eighth of a page. Each is locked, valid (holds its contents) and dirty by itself. |
//! | Placement | Where a page's sectors lie on the device. A file's may be scattered, or be holes. |
//! | Claim | To make a frame the only one that caches some of the device's sectors. |
//! | Rival | Another frame that has those sectors, and must give them up first. |
//! | Access | A task's request to lock part of a page. |
//! | Grant | The answer: that part's lock and memory, and a reference that keeps the frame. |
//!
//! Start with `acquire`, which follows an access from beginning to end.

mod access;
mod acquire;
mod chains;
mod claim;
mod dirty;
mod discard;
mod frame;
mod locks;
mod memory;
mod radix;
mod recent;
mod reclaim;
mod rivals;
mod spaces;
mod transfer;
mod usage;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec;
use alloc::vec::Vec;

use headcrash_rt::block::{DeviceId, IoError};
use headcrash_rt::{DmaBuffer, Runtime};

pub(crate) use self::access::{Access, Grant};
pub(crate) use self::acquire::Progress;
use self::chains::Chains;
pub(crate) use self::dirty::{Selection, Target};
pub(crate) use self::frame::FrameId;
use self::frame::{Flags, Frame};
use self::memory::SpareRuns;
use self::radix::{Forest, Tags};
use self::recent::RecentBuffers;
pub(crate) use self::rivals::{Copies, RivalWrites};
pub(crate) use self::spaces::SpaceId;
use self::spaces::{Device, Space};
pub(crate) use self::transfer::Transfer;
use crate::policy::{self, Replacement};
use crate::read_ahead::Streams;
use crate::sectors::{SECTORS_PER_PAGE, Sectors};
use crate::slab::Slab;
use crate::{Error, Settings, Stats};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PageName {
    pub(crate) space: SpaceId,
    pub(crate) index: u64,
}

/// What a task sleeps on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    /// A frame may have become a victim.
    Released,
    /// A write has ended.
    Written,
    /// Some of this frame has been unlocked.
    Unlocked(FrameId),
}

impl Channel {
    pub(crate) const QUEUES: usize = u64::BITS as usize;

    /// Frames share wait queues: a needless wake-up only costs another look.
    pub(crate) fn queue(self) -> usize {
        match self {
            Self::Released => 0,
            Self::Written => 1,
            Self::Unlocked(frame) => 2 + frame as usize % (Self::QUEUES - 2),
        }
    }
}

/// Why a step stopped short.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Blocked<E = Error> {
    Sleep(Channel),
    Failed(E),
}

/// What is to be done once the lock is released.
#[derive(Default)]
pub(crate) struct Outbox {
    pub(crate) transfers: Vec<Transfer>,
    /// A bit for each wait queue to wake.
    pub(crate) queues: u64,
    pub(crate) wake_flushers: bool,
}

pub(crate) struct Pool {
    settings: Settings,
    runtime: Runtime,
    /// Memory that no frame has had yet.
    untouched: DmaBuffer,
    frames: Vec<Frame>,
    free: Vec<FrameId>,
    spare_runs: SpareRuns,
    policy: Box<dyn Replacement>,
    chains: Chains,
    forest: Forest,
    recent: Vec<RecentBuffers>,
    devices: BTreeMap<DeviceId, Device>,
    spaces: Slab<Space>,
    names: BTreeMap<(DeviceId, Option<u64>), SpaceId>,
    /// The spaces that have tagged pages.
    unclean: BTreeSet<(DeviceId, SpaceId)>,
    /// The errors of sectors whose last request failed.
    failures: BTreeMap<FrameId, [Option<IoError>; SECTORS_PER_PAGE]>,
    writing_pages: usize,
    stuck_pages: usize,
    /// A bit for each wait queue that may have sleepers.
    sleeping: u64,
    pub(crate) streams: Streams,
    pub(crate) stats: Stats,
    pub(crate) outbox: Outbox,
}

impl Pool {
    pub(crate) fn new(settings: Settings, runtime: Runtime, memory: DmaBuffer) -> Self {
        let pages = settings.pages;
        Self {
            untouched: memory,
            frames: Vec::with_capacity(pages),
            free: Vec::new(),
            spare_runs: SpareRuns::default(),
            policy: policy::new(settings.policy, pages),
            chains: Chains::new(settings.buckets, pages),
            forest: Forest::new(),
            recent: vec![RecentBuffers::default(); runtime.cpu_count()],
            devices: BTreeMap::new(),
            spaces: Slab::with_capacity(0),
            names: BTreeMap::new(),
            unclean: BTreeSet::new(),
            failures: BTreeMap::new(),
            writing_pages: 0,
            stuck_pages: 0,
            sleeping: 0,
            streams: Streams::new(settings.read_ahead.min(pages / 8)),
            stats: Stats::default(),
            outbox: Outbox::default(),
            settings,
            runtime,
        }
    }

    pub(crate) fn frame(&self, frame: FrameId) -> &Frame {
        &self.frames[frame as usize]
    }

    pub(crate) fn expect_sleeper(&mut self, channel: Channel) {
        self.sleeping |= 1 << channel.queue();
    }

    fn wake(&mut self, channel: Channel) {
        let sleepers = self.sleeping & 1 << channel.queue();
        self.sleeping &= !sleepers;
        self.outbox.queues |= sleepers;
    }

    /// Finds a device's page in the hash chains, or a file's in its radix tree.
    pub(crate) fn find(&self, name: PageName) -> Option<FrameId> {
        let space = &self.spaces[name.space];
        if space.inode.is_none() {
            return self.chains.home(space.device, name.index);
        }
        let closest = self.forest.closest(space.pages, name.index);
        closest.filter(|&frame| self.frame(frame).index == name.index)
    }

    /// Finds the page of a buffer, looking first among this CPU's recent ones.
    pub(crate) fn find_buffer(&mut self, name: PageName, sectors: Sectors) -> Option<FrameId> {
        if self.spaces[name.space].inode.is_some() {
            return self.find(name);
        }
        let recent = self.recent[self.runtime.current_cpu()].get((name, sectors));
        let recent = recent.filter(|&frame| self.frame(frame).name() == name);
        self.stats.recent_hits += u64::from(recent.is_some());
        recent.or_else(|| self.find(name))
    }

    /// The indexes of a space's pages, by a search of the whole pool.
    pub(crate) fn indexes(&self, space: SpaceId) -> Vec<u64> {
        let frames = self.frames.iter().filter(|frame| frame.space == space);
        frames.map(|frame| frame.index).collect()
    }

    /// A file's first page at or after `from`.
    pub(crate) fn find_from(&self, from: PageName) -> Option<FrameId> {
        self.find_tagged(from, None)
    }

    fn find_tagged(&self, from: PageName, tags: Option<Tags>) -> Option<FrameId> {
        let tree = self.spaces[from.space].pages;
        let index_of = |frame| self.frame(frame).index;
        self.forest.next(tree, from.index, tags, &index_of)
    }

    /// Changes a frame, then all that follows from its state: tags, counts, wake-ups and its
    /// standing as a victim. The frame may be free afterwards.
    fn update(&mut self, id: FrameId, change: impl FnOnce(&mut Frame)) {
        let frame = &mut self.frames[id as usize];
        let (tags, locked, was_stuck) = (frame.tags(), frame.locked, frame.is_stuck());
        change(frame);
        self.stuck_pages =
            self.stuck_pages + usize::from(frame.is_stuck()) - usize::from(was_stuck);
        if !frame.locked.contains(locked) {
            self.wake(Channel::Unlocked(id));
        }
        if self.frame(id).tags() != tags {
            self.retag(id, tags);
        }
        let frame = self.frame(id);
        if frame.references > 0 {
            return;
        }
        if frame.is_unused() && frame.valid.is_empty() && frame.flags.contains(Flags::DISCARD) {
            self.free(id);
        } else if !frame.is_stuck() {
            self.policy.offer(id, frame.cost());
        }
        self.wake(Channel::Released);
    }
}
