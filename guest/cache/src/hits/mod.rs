//! Hits that do not take the pool's lock.
//!
//! Each frame has a [`Gate`], on a cache line of its own. While the pool has no business with a
//! device's page, it leaves the gate open. A hit then finds the frame in its CPU's `bh_lru` or in
//! the [`Directory`], and takes its sectors at the gate. It writes only there and to its own CPU's
//! record, so hits on different pages share no cache line.
//!
//! The pool closes a gate before it looks at the frame's locks: see `pool/gates.rs`. A hit that
//! finds it closed, or its sectors taken, asks the pool.
//!
//! Replacement learns of hits late. A frame's first hit puts it in a log, which the pool empties
//! whenever it is entered. Further hits only change its gate.
//!
//! Locks nest in this order: the pool's, a gate's, a CPU's totals.

mod cpu;
mod directory;
mod gate;

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use headcrash_rt::block::DeviceId;
use headcrash_rt::sync::atomic::AtomicU32;
use headcrash_rt::{Runtime, SpinLockGuard};

pub(crate) use self::cpu::CpuId;
use self::cpu::{Cpus, Record, Tag};
use self::directory::Directory;
use self::gate::Gates;
pub(crate) use self::gate::{Gate, Uses};
use crate::memory::Lease;
use crate::pool::FrameId;
use crate::sectors::Sectors;
use crate::slab::NIL;

/// A page of a device's own space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct DevicePage {
    pub(crate) device: DeviceId,
    pub(crate) index: u64,
}

impl DevicePage {
    #[inline]
    fn hash(self) -> u64 {
        mix(self.index ^ u64::from(self.device.0).rotate_right(24))
    }
}

/// A quick hash of one word.
#[inline]
pub(crate) fn mix(word: u64) -> u64 {
    // An odd constant with well-mixed bits: 2⁶⁴ over the golden ratio.
    let product = u128::from(word) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

/// What a hold notes on its lease: the frame, and the CPU if that took it at the gate.
#[derive(Clone, Copy)]
pub(crate) struct Label(u64);

impl Label {
    /// A pool has at most so many bits' worth of frames.
    const FRAME_BITS: u32 = 28;

    #[inline]
    pub(crate) fn new(frame: FrameId, hit_on: Option<CpuId>) -> Self {
        let cpu = hit_on.map_or(0, |cpu| u64::from(cpu.0) + 1);
        Self(cpu << Self::FRAME_BITS | u64::from(frame))
    }

    #[inline]
    pub(crate) fn of(lease: &Lease) -> Self {
        Self(lease.label())
    }

    #[inline]
    pub(crate) fn put_on(self, lease: Lease) -> Lease {
        lease.labelled(self.0)
    }

    #[inline]
    pub(crate) fn frame(self) -> FrameId {
        self.0 as FrameId % (1 << Self::FRAME_BITS)
    }

    #[inline]
    pub(crate) fn hit_on(self) -> Option<CpuId> {
        ((self.0 >> Self::FRAME_BITS) as u16)
            .checked_sub(1)
            .map(CpuId)
    }
}

pub(crate) struct Hits {
    pub(crate) cpus: Cpus,
    directory: Directory,
    gates: Gates,
    log: Log,
}

/// The frames that have been hit since the pool last looked, linked through their gates.
#[repr(align(64))]
struct Log {
    newest: AtomicU32,
    /// How often it has been emptied. The CPUs' clocks start again each time.
    epoch: AtomicU32,
}

impl Hits {
    pub(crate) fn new(frames: usize, runtime: Runtime) -> Self {
        Self {
            cpus: Cpus::new(runtime),
            directory: Directory::new(frames),
            gates: Gates::new(frames),
            log: Log {
                newest: AtomicU32::new(NIL),
                epoch: AtomicU32::new(0),
            },
        }
    }

    /// Locks cached sectors, if their gate lets it. The lease has a [`Label`].
    #[inline]
    pub(crate) fn take(&self, page: DevicePage, sectors: Sectors) -> Option<Lease> {
        let cpu = self.cpus.current();
        let (record, hash) = (self.cpus.record(cpu), page.hash());
        let (tag, began) = (Tag::new(hash, sectors), record.now());
        let at_gate = |frame| {
            let gate = self.gates.lock(frame)?;
            gate.is_of(page).then_some((frame, gate))
        };
        let (place, (frame, mut gate)) = match record.find(tag) {
            Some((place, frame)) => (Some(place), at_gate(frame)?),
            None => (None, self.directory.candidates(hash).find_map(at_gate)?),
        };
        let lease = gate.enter(sectors)?;
        if record.now() != began {
            self.cpus.note_meeting();
        }
        match &mut gate.uncounted {
            (counted, hits) if *counted == cpu && *hits < u16::MAX => *hits += 1,
            _ => self.count_elsewhere(cpu, &mut gate),
        }
        gate.cpus |= cpu.bit();
        record.move_to_front(place, tag, frame);
        self.log(record, frame, &mut gate, sectors);
        Some(Label::new(frame, Some(cpu)).put_on(lease))
    }

    /// Counts a hit for which the gate has no room.
    #[cold]
    fn count_elsewhere(&self, cpu: CpuId, gate: &mut Gate) {
        match gate.uncounted {
            (counted, 1..) if counted != cpu => self.cpus.record(cpu).add_hits(1),
            (_, hits) => {
                self.cpus.record(cpu).add_hits(hits);
                gate.uncounted = (cpu, 1);
            }
        }
    }

    /// Unlocks what [`take`](Self::take) gave, or returns it if the pool has taken the lock over.
    /// The gate is still locked, since this call must be over before the cache can be freed.
    #[inline]
    pub(crate) fn give_back(
        &self,
        cpu: CpuId,
        lease: Lease,
    ) -> Result<SpinLockGuard<'_, Gate>, Lease> {
        let frame = Label::of(&lease).frame();
        let mut gate = self.gate(frame);
        gate.leave(lease)?;
        // A page is as recent as its release, which matters if other uses came in between.
        let record = self.cpus.record(cpu);
        if !gate.uses.is_latest(record.now()) {
            self.log(record, frame, &mut gate, Sectors::empty());
        }
        Ok(gate)
    }

    #[inline]
    fn log(&self, record: &Record, frame: FrameId, gate: &mut Gate, asked: Sectors) {
        gate.uses
            .add(asked, record.tick(self.log.epoch.load(Relaxed)));
        if !gate.is_logged {
            // The pool follows the link only under this gate's lock.
            (gate.is_logged, gate.older) = (true, self.log.newest.swap(frame, AcqRel));
        }
    }

    /// Empties the log, newest first.
    pub(crate) fn take_log(&self, mut receive: impl FnMut(FrameId, Uses)) {
        if self.log.newest.load(Acquire) == NIL {
            return;
        }
        self.log.epoch.fetch_add(1, Relaxed);
        let mut frame = self.log.newest.swap(NIL, AcqRel);
        while frame != NIL {
            let mut gate = self.gate(frame);
            gate.is_logged = false;
            let (cpu, hits) = &mut gate.uncounted;
            self.cpus.record(*cpu).add_hits(core::mem::take(hits));
            receive(frame, core::mem::take(&mut gate.uses));
            frame = gate.older;
        }
    }

    /// Makes sure that a frame has a gate.
    pub(crate) fn add_gate(&self, frame: FrameId) {
        self.gates.add(frame);
    }

    #[inline]
    pub(crate) fn gate(&self, frame: FrameId) -> SpinLockGuard<'_, Gate> {
        self.gates.lock(frame).expect("every frame has a gate")
    }

    /// Lets hits find a frame. Only under the pool's lock, as are the calls below.
    pub(crate) fn list(&self, frame: FrameId, page: DevicePage) {
        self.directory.insert(page.hash(), frame);
    }

    pub(crate) fn unlist(&self, frame: FrameId, page_of: impl Fn(FrameId) -> DevicePage) {
        self.directory.remove(frame, |frame| page_of(frame).hash());
    }

    /// Counts a use that the pool has served. A device's buffer also goes into `bh_lru`.
    pub(crate) fn note_use(
        &self,
        frame: FrameId,
        buffer: Option<(DevicePage, Sectors)>,
        is_hit: bool,
    ) {
        let cpu = self.cpus.current();
        let record = self.cpus.record(cpu);
        if is_hit {
            record.add_hits(1);
        }
        if let Some((page, sectors)) = buffer {
            let tag = Tag::new(page.hash(), sectors);
            let place = record.find(tag).map(|(place, _)| place);
            record.move_to_front(place, tag, frame);
            self.gate(frame).cpus |= cpu.bit();
        }
    }

    /// Whether another CPU's `bh_lru` has a reference to a frame whose gate is closed.
    pub(crate) fn is_recent_elsewhere(&self, frame: FrameId) -> bool {
        let (bits, own) = (self.gate(frame).cpus, self.cpus.current());
        (self.cpus.among(bits)).any(|(cpu, record)| cpu != own && record.refers_to(frame))
    }

    /// Takes back every `bh_lru`'s references to a frame whose gate is closed, and forgets its hits.
    pub(crate) fn invalidate_bh_lrus(&self, frame: FrameId) {
        let mut gate = self.gate(frame);
        gate.uses = Uses::default();
        let bits = core::mem::take(&mut gate.cpus);
        drop(gate);
        for (_, record) in self.cpus.among(bits) {
            record.release(frame);
        }
    }
}
