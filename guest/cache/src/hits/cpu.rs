//! What each CPU has to itself: `bh_lru`, its count of hits, and a clock that orders them.
//!
//! A record has a lock, since a thread may be moved or preempted while it uses one. Other CPUs take
//! that lock only to evict a frame, or to read the counters.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use headcrash_rt::sync::atomic::{AtomicU32, AtomicUsize};
use headcrash_rt::{Runtime, SpinLock, SpinLockGuard};

use crate::pool::FrameId;
use crate::sectors::Sectors;

const ENTRIES: usize = 8;
/// The records among which threads are spread if the scheduler does not tell their CPUs apart.
const SPARES: usize = 4;

/// The number of a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CpuId(u16);

impl CpuId {
    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.into()
    }

    /// Its place in a set of CPUs, which it shares with every sixteenth.
    #[inline]
    pub(super) fn bit(self) -> u16 {
        1 << (self.0 % 16)
    }
}

/// A hash of a buffer's device, block and size. It is never 0, which marks a vacant entry.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Tag(u32);

impl Tag {
    #[inline]
    pub(super) fn new(page_hash: u64, sectors: Sectors) -> Self {
        Self((page_hash >> 32) as u32 & !0xFF | u32::from(sectors.bits()))
    }
}

/// `bh_lru`: the eight latest buffers. Each entry is a reference: its frame is not given to another
/// page until the entry has been taken out.
#[derive(Default)]
pub(super) struct Recent {
    /// A ring, so that a new entry moves no other.
    tags: [Tag; ENTRIES],
    frames: [FrameId; ENTRIES],
    front: usize,
    hits: u64,
    recent_hits: u64,
    epoch: u32,
}

impl Recent {
    #[inline]
    pub(super) fn find(&self, tag: Tag) -> Option<usize> {
        self.tags.iter().position(|&other| other == tag)
    }

    #[inline]
    pub(super) fn frame_at(&self, place: usize) -> FrameId {
        self.frames[place % ENTRIES]
    }

    /// `place` is where the buffer was found. A new one pushes the oldest out.
    #[inline]
    pub(super) fn move_to_front(&mut self, place: Option<usize>, tag: Tag, frame: FrameId) {
        let before = |place: usize| place.wrapping_sub(1) % ENTRIES;
        let mut front = self.front % ENTRIES;
        match place {
            Some(mut place) => {
                self.recent_hits += 1;
                while place != front {
                    self.tags[place] = self.tags[before(place)];
                    self.frames[place] = self.frames[before(place)];
                    place = before(place);
                }
            }
            None => front = before(front),
        }
        (self.tags[front], self.frames[front], self.front) = (tag, frame, front);
    }

    pub(super) fn refers_to(&self, frame: FrameId) -> bool {
        (0..ENTRIES).any(|place| self.frames[place] == frame && self.tags[place] != Tag::default())
    }

    pub(super) fn release(&mut self, frame: FrameId) {
        for place in (0..ENTRIES).filter(|&place| self.frames[place] == frame) {
            self.tags[place] = Tag::default();
        }
    }

    #[inline]
    pub(super) fn count_hit(&mut self) {
        self.hits += 1;
    }

    /// Returns whether it is a new one to this CPU.
    #[inline]
    pub(super) fn enter_epoch(&mut self, epoch: u32) -> bool {
        core::mem::replace(&mut self.epoch, epoch) != epoch
    }
}

/// Some CPUs fetch cache lines in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Record {
    recent: SpinLock<Recent>,
    clock: AtomicU32,
}

pub(crate) struct Cpus {
    runtime: Runtime,
    count: usize,
    records: Box<[Record]>,
    /// How often two threads have met at one record, when the scheduler reports one CPU.
    meetings: AtomicUsize,
}

impl Cpus {
    pub(super) fn new(runtime: Runtime) -> Self {
        let count = runtime.cpu_count().clamp(1, u16::MAX.into());
        let records = if count == 1 { SPARES } else { count };
        Self {
            runtime,
            count,
            records: (0..records).map(|_| Record::default()).collect(),
            meetings: AtomicUsize::new(0),
        }
    }

    pub(crate) fn records(&self) -> usize {
        self.records.len()
    }

    #[inline]
    pub(crate) fn current(&self) -> CpuId {
        if self.count > 1 {
            return CpuId(self.runtime.current_cpu().min(self.count - 1) as u16);
        }
        // Threads have different stacks. Each meeting deals them out anew, until they stay apart.
        let meetings = self.meetings.load(Relaxed);
        let stack = (&raw const meetings).addr() as u64 >> 14;
        let dealt = stack.wrapping_mul((meetings as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        CpuId((dealt >> (u64::BITS - SPARES.ilog2())) as u16)
    }

    /// The caller's own record.
    #[inline]
    pub(super) fn lock(&self, cpu: CpuId) -> SpinLockGuard<'_, Recent> {
        let record = self.records[cpu.index()].recent.try_lock();
        record.unwrap_or_else(|| self.meet(cpu))
    }

    #[cold]
    fn meet(&self, cpu: CpuId) -> SpinLockGuard<'_, Recent> {
        if self.count == 1 {
            self.meetings.fetch_add(1, Relaxed);
        }
        self.visit(cpu)
    }

    /// Any CPU's record.
    pub(super) fn visit(&self, cpu: CpuId) -> SpinLockGuard<'_, Recent> {
        self.records[cpu.index()].recent.lock()
    }

    /// It is read and written without the lock: a lost tick only misranks a page.
    #[inline]
    pub(super) fn clock(&self, cpu: CpuId) -> &AtomicU32 {
        &self.records[cpu.index()].clock
    }

    /// The records whose [`bit`](CpuId::bit) is set.
    pub(super) fn among(&self, bits: u16) -> impl Iterator<Item = CpuId> {
        let all = (0..self.records.len() as u16).map(CpuId);
        all.filter(move |cpu| cpu.bit() & bits != 0)
    }

    /// All hits, and the lookups that `bh_lru` answered.
    pub(crate) fn totals(&self) -> (u64, u64) {
        let records = self.among(!0).map(|cpu| self.visit(cpu));
        records.fold((0, 0), |sum, it| (sum.0 + it.hits, sum.1 + it.recent_hits))
    }

    pub(crate) fn hits_by_cpu(&self) -> Vec<u64> {
        match self.count {
            1 => [self.totals().0].into(),
            _ => self.among(!0).map(|cpu| self.visit(cpu).hits).collect(),
        }
    }
}
