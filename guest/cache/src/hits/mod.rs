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
//! Locks nest in this order: the pool's, a CPU's, a gate's.

mod cpu;
mod directory;
mod gate;

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use headcrash_rt::block::DeviceId;
use headcrash_rt::sync::atomic::AtomicU32;
use headcrash_rt::{Runtime, SpinLockGuard};

pub(crate) use self::cpu::CpuId;
use self::cpu::{Cpus, Tag};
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
        // An odd constant with well-mixed bits: 2⁶⁴ over the golden ratio.
        const MIX: u64 = 0x9e37_79b9_7f4a_7c15;
        let mixed = (self.index ^ u64::from(self.device.0).rotate_right(24)).wrapping_mul(MIX);
        (mixed ^ mixed >> 32).wrapping_mul(MIX)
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

    /// Locks cached sectors, if their gate lets it.
    #[inline]
    pub(crate) fn take(
        &self,
        cpu: CpuId,
        page: DevicePage,
        sectors: Sectors,
    ) -> Option<(FrameId, Lease)> {
        let hash = page.hash();
        let tag = Tag::new(hash, sectors);
        let mut recent = self.cpus.lock(cpu);
        let place = recent.find(tag);
        let at_gate = |frame| {
            let gate = self.gates.lock(frame)?;
            gate.is_of(page).then_some((frame, gate))
        };
        let (frame, mut gate) = match place {
            Some(place) => at_gate(recent.frame_at(place))?,
            None => self.directory.candidates(hash).find_map(at_gate)?,
        };
        let lease = gate.enter(sectors)?;
        gate.cpus |= cpu.bit();
        let clock = self.cpus.clock(cpu);
        if recent.enter_epoch(self.log.epoch.load(Relaxed)) {
            clock.store(0, Relaxed);
        }
        let now = clock.load(Relaxed).wrapping_add(1);
        clock.store(now, Relaxed);
        gate.uses.add(sectors, now);
        self.log(frame, &mut gate);
        drop(gate);
        recent.count_hit();
        recent.move_to_front(place, tag, frame);
        Some((frame, lease))
    }

    /// Unlocks what [`take`](Self::take) gave, or returns it if the pool has taken the lock over.
    #[inline]
    pub(crate) fn give_back(&self, cpu: CpuId, frame: FrameId, lease: Lease) -> Option<Lease> {
        let mut gate = self.gate(frame);
        if let Err(lease) = gate.leave(lease) {
            return Some(lease);
        }
        // A page is as recent as its release, which matters if other uses came in between.
        let clock = self.cpus.clock(cpu);
        let now = clock.load(Relaxed);
        if !gate.uses.is_latest(now) {
            clock.store(now.wrapping_add(1), Relaxed);
            gate.uses.add(Sectors::empty(), now.wrapping_add(1));
            self.log(frame, &mut gate);
        }
        None
    }

    #[inline]
    fn log(&self, frame: FrameId, gate: &mut Gate) {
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
        let mut recent = self.cpus.lock(cpu);
        if is_hit {
            recent.count_hit();
        }
        if let Some((page, sectors)) = buffer {
            let tag = Tag::new(page.hash(), sectors);
            let place = recent.find(tag);
            recent.move_to_front(place, tag, frame);
            self.gate(frame).cpus |= cpu.bit();
        }
    }

    /// Whether another CPU's `bh_lru` has a reference to a frame whose gate is closed.
    pub(crate) fn is_recent_elsewhere(&self, frame: FrameId) -> bool {
        let (bits, own) = (self.gate(frame).cpus, self.cpus.current());
        let mut others = self.cpus.among(bits).filter(|&cpu| cpu != own);
        others.any(|cpu| self.cpus.visit(cpu).refers_to(frame))
    }

    /// Takes back every `bh_lru`'s references to a frame whose gate is closed, and forgets its hits.
    pub(crate) fn invalidate_bh_lrus(&self, frame: FrameId) {
        let mut gate = self.gate(frame);
        gate.uses = Uses::default();
        let bits = core::mem::take(&mut gate.cpus);
        drop(gate);
        for cpu in self.cpus.among(bits) {
            self.cpus.visit(cpu).release(frame);
        }
    }
}
