//! The cache's state, under one spin lock. Only [hits](crate::hits) do without it.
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
//! | Gate | Where a hit takes a frame's sectors without this lock. To seize a frame is to close it. |
//! | Wish | What a sleeping call waits for, and later calls yield. |
//!
//! Start with `acquire`, which follows an access from beginning to end.

mod access;
mod acquire;
mod chains;
mod claim;
mod dirty;
mod discard;
mod frame;
mod gates;
mod growth;
mod jobs;
mod line;
mod locks;
mod radix;
mod reclaim;
mod rivals;
mod spaces;
mod transfer;
mod usage;
mod zeros;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;

use headcrash_rt::block::{DeviceId, IoError};
use headcrash_rt::{DmaBuffer, Runtime};

pub(crate) use self::access::{Access, Grant};
pub(crate) use self::acquire::Progress;
use self::chains::Chains;
pub(crate) use self::dirty::{Selection, Target};
pub(crate) use self::frame::FrameId;
use self::frame::{Flags, Frame};
use self::growth::Growth;
use self::jobs::Job;
pub(crate) use self::jobs::{JobId, JobResult};
use self::line::Line;
pub(crate) use self::line::Turn;
use self::radix::{Forest, Tags};
pub(crate) use self::rivals::{Copies, RivalWrites};
pub(crate) use self::spaces::SpaceId;
use self::spaces::{Device, Space};
pub(crate) use self::transfer::{Errand, Transfer};
use crate::cache::WeakCache;
use crate::hits::Hits;
use crate::policy::{self, Replacement};
use crate::read_ahead::Streams;
use crate::sectors::{Placement, SECTORS_PER_PAGE, Sectors};
use crate::slab::Slab;
use crate::{Error, PageOperations, Settings, Stats};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
    /// A flush, a direct request or a call of `write_super` has ended.
    Ended(JobId),
}

impl Channel {
    pub(crate) const QUEUES: usize = u32::BITS as usize;

    /// Frames share wait queues: a needless wake-up only costs another look.
    pub(crate) fn queue(self) -> usize {
        match self {
            Self::Released => 0,
            Self::Written => 1,
            Self::Unlocked(frame) => 2 + frame as usize % (Self::QUEUES - 2),
            Self::Ended(job) => 2 + job as usize % (Self::QUEUES - 2),
        }
    }
}

/// Why a step stopped short.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Blocked<E = Error> {
    Sleep(Channel),
    /// An earlier call comes first. It is a sleep that also ends at this time.
    Yield(Channel, Duration),
    Failed(E),
}

/// What is to be done once the lock is released.
#[derive(Default)]
pub(crate) struct Outbox {
    pub(crate) transfers: Vec<Transfer>,
    /// A bit for each wait queue to wake.
    pub(crate) queues: u32,
    pub(crate) wake_flushers: bool,
    /// The pages to ask the kernel for.
    pub(crate) grow_by: usize,
    /// Dropping one may call the cache.
    pub(crate) discarded: Vec<Arc<dyn PageOperations>>,
}

pub(crate) struct Pool {
    settings: Settings,
    runtime: Runtime,
    /// The pages that it can expect to have: the limit, unless the kernel is short of memory.
    capacity: usize,
    growth: Growth,
    frames: Vec<Frame>,
    free: Vec<FrameId>,
    policy: Box<dyn Replacement>,
    /// Victims that were left until their I/O ends.
    passed_over: BTreeSet<FrameId>,
    chains: Chains,
    forest: Forest,
    hits: Arc<Hits>,
    /// What the holds of hits refer to.
    inner_handle: WeakCache,
    may_open_gates: bool,
    seized: Vec<FrameId>,
    /// Room to sort the frames that have been hit, by the time of that.
    hit_log: Vec<(u32, FrameId)>,
    line: Line,
    jobs: BTreeMap<JobId, Job>,
    last_job: JobId,
    owed_zeros: BTreeMap<PageName, Placement>,
    /// Sectors that were locked when their device was invalidated, and still are.
    stale: BTreeMap<FrameId, Sectors>,
    devices: BTreeMap<DeviceId, Device>,
    spaces: Slab<Space>,
    names: BTreeMap<(DeviceId, Option<u64>), SpaceId>,
    /// The spaces that have tagged pages.
    unclean: BTreeSet<(DeviceId, SpaceId)>,
    /// The errors of sectors whose last request failed.
    failures: BTreeMap<FrameId, [Option<IoError>; SECTORS_PER_PAGE]>,
    writing_pages: usize,
    stuck_pages: usize,
    /// Those that are dirty or being written.
    unclean_pages: usize,
    /// How often a page's writes have ended, well or not.
    pub(crate) pages_written: u64,
    /// A bit for each wait queue that may have sleepers.
    sleeping: u32,
    pub(crate) streams: Streams,
    pub(crate) stats: Stats,
    pub(crate) outbox: Outbox,
}

impl Pool {
    pub(crate) fn new(
        settings: Settings,
        runtime: Runtime,
        memory: DmaBuffer,
        hits: Arc<Hits>,
        inner_handle: WeakCache,
    ) -> Self {
        let pages = settings.pages;
        let stats = Stats {
            pool_pages: settings.starting_pages(),
            ..Stats::default()
        };
        Self {
            capacity: pages,
            growth: Growth::new(memory),
            frames: Vec::with_capacity(pages),
            free: Vec::new(),
            policy: policy::new(settings.policy, pages),
            passed_over: BTreeSet::new(),
            chains: Chains::new(settings.buckets, pages),
            forest: Forest::new(),
            hits,
            inner_handle,
            may_open_gates: true,
            seized: Vec::with_capacity(gates::USUALLY_SEIZED),
            hit_log: Vec::with_capacity(pages),
            line: Line::new(),
            jobs: BTreeMap::new(),
            last_job: 0,
            owed_zeros: BTreeMap::new(),
            stale: BTreeMap::new(),
            devices: BTreeMap::new(),
            spaces: Slab::with_capacity(0),
            names: BTreeMap::new(),
            unclean: BTreeSet::new(),
            failures: BTreeMap::new(),
            writing_pages: 0,
            stuck_pages: 0,
            unclean_pages: 0,
            pages_written: 0,
            sleeping: 0,
            streams: Streams::new(settings.read_ahead.min(pages / 8)),
            stats,
            outbox: Outbox::default(),
            settings,
            runtime,
        }
    }

    /// Last thing under the lock. Returns what is to be done without it.
    pub(crate) fn leave(&mut self) -> Outbox {
        self.line.end_step();
        self.open_gates();
        core::mem::take(&mut self.outbox)
    }

    pub(crate) fn frame(&self, frame: FrameId) -> &Frame {
        &self.frames[frame as usize]
    }

    pub(crate) fn expect_sleeper(&mut self, channel: Channel) {
        self.sleeping |= 1 << channel.queue();
    }

    pub(crate) fn wake(&mut self, channel: Channel) {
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
        let frame = self.seize(id);
        let (tags, locked, was_stuck) = (frame.tags(), frame.locked, frame.is_stuck());
        change(frame);
        let frame = &self.frames[id as usize];
        self.stuck_pages =
            self.stuck_pages + usize::from(frame.is_stuck()) - usize::from(was_stuck);
        if !frame.locked.contains(locked) {
            self.wake(Channel::Unlocked(id));
        }
        if self.frame(id).tags() != tags {
            self.retag(id, tags);
        }
        let was_passed_over = self.frame(id).locked.is_empty() && self.passed_over.remove(&id);
        let frame = self.frame(id);
        if frame.references > 0 {
            return;
        }
        if frame.is_unused() && frame.valid.is_empty() && frame.flags.contains(Flags::DISCARD) {
            self.free(id);
        } else {
            if was_passed_over && !frame.is_stuck() {
                self.policy.put_back(id);
            }
            self.offer_if_victim(id);
        }
        self.wake(Channel::Released);
    }

    fn offer_if_victim(&mut self, id: FrameId) {
        let frame = &self.frames[id as usize];
        if frame.references == 0 && !frame.is_stuck() {
            self.policy.offer(id, frame.cost());
        }
    }
}
