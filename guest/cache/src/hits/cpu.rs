//! What each CPU has to itself: `bh_lru`, its count of hits, and a clock that orders them.
//!
//! A record has no lock, which would be a fifth of a hit's time. Two threads can still meet at one,
//! if the first is moved or preempted. They then only misrank a page or lose an entry, since a
//! frame's gate checks every entry that is used.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use headcrash_rt::sync::atomic::{AtomicU32, AtomicUsize};
use headcrash_rt::{Runtime, SpinLock};

use crate::pool::FrameId;
use crate::sectors::Sectors;

const ENTRIES: usize = 8;
/// So many fit a [`Label`](super::Label). Any further ones share the last record.
const MAX_CPUS: usize = 4095;
/// The records among which threads are spread if the scheduler does not tell their CPUs apart.
const SPARES: usize = 4;

/// The number of a record.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct CpuId(pub(super) u16);

impl CpuId {
    /// Its place in a set of CPUs, which it shares with every sixteenth.
    #[inline]
    pub(super) fn bit(self) -> u16 {
        1 << (self.0 % 16)
    }
}

/// A hash of a buffer's device, block and size.
#[derive(Clone, Copy)]
pub(super) struct Tag(u32);

impl Tag {
    const VACANT: u32 = 0;

    #[inline]
    pub(super) fn new(page_hash: u64, sectors: Sectors) -> Self {
        Self((page_hash >> 32) as u32 & !0xFF | u32::from(sectors.bits()))
    }
}

/// Some CPUs fetch cache lines in pairs.
#[derive(Default)]
#[repr(C, align(128))]
pub(super) struct Record {
    /// `bh_lru`: the eight latest buffers, in a ring so that a new one moves no other. Each entry is
    /// a reference to its frame, which eviction respects and must take back.
    tags: [AtomicU32; ENTRIES],
    frames: [AtomicU32; ENTRIES],
    front: AtomicUsize,
    /// The lookups that it has answered, since they were last added to `totals`.
    answers: AtomicU32,
    /// Counts uses, from the start of the log's present epoch.
    clock: AtomicU32,
    epoch: AtomicU32,
    totals: SpinLock<Totals>,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    hits: u64,
    answers: u64,
}

impl Record {
    /// The place of a buffer in `bh_lru`, and its frame.
    #[inline]
    pub(super) fn find(&self, tag: Tag) -> Option<(usize, FrameId)> {
        let is_ours = |entry: &AtomicU32| entry.load(Relaxed) == tag.0;
        // Most lookups end at this test, which is quicker for not keeping the place.
        let place =
            (self.tags.iter().any(is_ours)).then(|| self.tags.iter().position(is_ours))??;
        Some((place, self.frames[place].load(Relaxed)))
    }

    /// `place` is where the buffer was found. A new one pushes the oldest out.
    #[inline]
    pub(super) fn move_to_front(&self, place: Option<usize>, tag: Tag, frame: FrameId) {
        let before = |place: usize| place.wrapping_sub(1) % ENTRIES;
        let mut front = self.front.load(Relaxed) % ENTRIES;
        match place {
            Some(mut place) => {
                self.count_answer();
                while place != front {
                    for ring in [&self.tags, &self.frames] {
                        ring[place].store(ring[before(place)].load(Relaxed), Relaxed);
                    }
                    place = before(place);
                }
            }
            None => front = before(front),
        }
        self.tags[front].store(tag.0, Relaxed);
        self.frames[front].store(frame, Relaxed);
        self.front.store(front, Relaxed);
    }

    #[inline]
    fn count_answer(&self) {
        let answers = self.answers.load(Relaxed).wrapping_add(1);
        self.answers.store(answers, Relaxed);
        if answers == 0 {
            self.totals.lock().answers += 1 << u32::BITS;
        }
    }

    fn entries_of(&self, frame: FrameId) -> impl Iterator<Item = &AtomicU32> {
        let entries = self.tags.iter().zip(&self.frames);
        entries.filter_map(move |(tag, other)| (other.load(Relaxed) == frame).then_some(tag))
    }

    pub(super) fn refers_to(&self, frame: FrameId) -> bool {
        (self.entries_of(frame)).any(|tag| tag.load(Relaxed) != Tag::VACANT)
    }

    pub(super) fn release(&self, frame: FrameId) {
        (self.entries_of(frame)).for_each(|tag| tag.store(Tag::VACANT, Relaxed));
    }

    #[inline(never)]
    pub(super) fn add_hits(&self, hits: u16) {
        self.totals.lock().hits += u64::from(hits);
    }

    #[inline]
    pub(super) fn now(&self) -> u32 {
        self.clock.load(Relaxed)
    }

    /// Returns the new time.
    #[inline]
    pub(super) fn tick(&self, epoch: u32) -> u32 {
        let mut now = self.now().wrapping_add(1);
        if self.epoch.load(Relaxed) != epoch {
            self.epoch.store(epoch, Relaxed);
            now = 1;
        }
        self.clock.store(now, Relaxed);
        now
    }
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
        let count = runtime.cpu_count().clamp(1, MAX_CPUS);
        let records = if count == 1 { SPARES } else { count };
        Self {
            runtime,
            count,
            records: (0..records).map(|_| Record::default()).collect(),
            meetings: AtomicUsize::new(0),
        }
    }

    #[inline]
    pub(super) fn current(&self) -> CpuId {
        if self.count > 1 {
            return CpuId(self.runtime.current_cpu().min(self.count - 1) as u16);
        }
        // Threads have different stacks. Each meeting deals them out anew, until they stay apart.
        let meetings = self.meetings.load(Relaxed);
        if meetings == 0 {
            return CpuId(0);
        }
        let stack = (&raw const meetings).addr() as u64 >> 14;
        let dealt = super::mix(stack ^ super::mix(meetings as u64));
        CpuId((dealt % SPARES as u64) as u16)
    }

    /// Another thread has used the caller's record in the middle of its hit.
    #[cold]
    pub(super) fn note_meeting(&self) {
        if self.count == 1 {
            self.meetings.fetch_add(1, Relaxed);
        }
    }

    #[inline]
    pub(super) fn record(&self, cpu: CpuId) -> &Record {
        &self.records[usize::from(cpu.0)]
    }

    /// The records whose [`bit`](CpuId::bit) is set.
    pub(super) fn among(&self, bits: u16) -> impl Iterator<Item = (CpuId, &Record)> {
        let all = (0..).map(CpuId).zip(&self.records);
        all.filter(move |(cpu, _)| cpu.bit() & bits != 0)
    }

    /// The lookups that `bh_lru` has answered.
    pub(crate) fn answers(&self) -> u64 {
        let of = |it: &Record| it.totals.lock().answers + u64::from(it.answers.load(Relaxed));
        self.records.iter().map(of).sum()
    }

    /// The hits up to when the log was last emptied.
    pub(crate) fn hits(&self) -> impl Iterator<Item = u64> {
        self.records.iter().map(|record| record.totals.lock().hits)
    }

    pub(crate) fn hits_by_cpu(&self) -> Vec<u64> {
        match self.count {
            1 => [self.hits().sum()].into(),
            _ => self.hits().collect(),
        }
    }
}
