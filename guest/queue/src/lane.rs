//! One drive's requests, between their submitters and its `hd_service`.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use headcrash_drivers::DriveInfo;
use headcrash_rt::block::{DeviceId, IoError, Op, Request};
use headcrash_rt::{DmaArena, DmaBuffer, Runtime, SpinLock, WaitQueue};

use crate::elevator::{Elevator, Entry};
use crate::overlap::{Claim, Overlaps};
use crate::partition::Partition;
use crate::sectors::SectorSize;
use crate::{Settings, Stats, piecewise};

pub(crate) struct Lane {
    pub(crate) runtime: Runtime,
    pub(crate) dma: DmaArena,
    pub(crate) settings: Settings,
    pub(crate) drive: DriveInfo,
    pub(crate) state: SpinLock<State>,
    /// Wakes `hd_service`.
    pub(crate) work: WaitQueue,
    /// Wakes when the last claim is released.
    pub(crate) drained: WaitQueue,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) partitions: Vec<Partition>,
    pub(crate) elevator: Elevator,
    pub(crate) stats: Stats,
    /// The failed commands that each device had a request in.
    pub(crate) errors: BTreeMap<DeviceId, u64>,
    /// Reads and writes that have not ended.
    pub(crate) transfers: usize,
    /// A write has gone out since the last flush.
    pub(crate) unflushed: bool,
    pub(crate) closed: bool,
    overlaps: Overlaps<Request>,
}

impl Lane {
    /// Takes a request that lies within the drive.
    pub(crate) fn submit(self: &Arc<Self>, request: Request) {
        let mut state = self.state.lock();
        if state.closed {
            drop(state);
            return request.complete(Err(IoError::NoDevice));
        }
        state.stats.requests += 1;
        if request.op == Op::Flush {
            drop(state);
            return self.enqueue(request, None);
        }
        state.transfers += 1;
        let len = request.buffer.len();
        let sectors = self.sector_size().covering(request.position, len);
        let free = state.overlaps.claim(sectors, request);
        drop(state);
        if let Some((request, claim)) = free {
            self.admit(request, claim);
        }
    }

    fn admit(self: &Arc<Self>, request: Request, claim: Claim) {
        let len = request.buffer.len();
        let whole_sectors = self.sector_size().is_aligned(request.position, len);
        if whole_sectors && len <= self.drive.max_bytes && self.can_reach(&request.buffer) {
            self.enqueue(request, Some(claim));
        } else {
            let task = piecewise::transfer(self.clone(), request, claim);
            self.runtime.spawn(task);
        }
    }

    /// Hands `hd_service` a request that fits a command and overlaps no other that it has.
    pub(crate) fn enqueue(&self, request: Request, claim: Option<Claim>) {
        let now = self.runtime.now();
        let entry = Entry { request, claim };
        self.state.lock().elevator.push(entry, now);
        self.work.wake_all();
    }

    pub(crate) fn complete(self: &Arc<Self>, entry: Entry, result: Result<(), IoError>) {
        let mut state = self.state.lock();
        let is_piece = entry.claim.is_none() && entry.request.op != Op::Flush;
        state.stats.failed += u64::from(result.is_err() && !is_piece);
        state.transfers -= usize::from(entry.claim.is_some());
        let freed = entry.claim.map(|claim| state.overlaps.release(claim));
        let drained = state.transfers == 0;
        drop(state);
        for (request, claim) in freed.into_iter().flatten() {
            self.admit(request, claim);
        }
        entry.request.complete(result);
        if drained {
            self.drained.wake_all();
        }
    }

    pub(crate) fn sector_size(&self) -> SectorSize {
        SectorSize::of(self.drive.geometry)
    }

    pub(crate) fn can_reach(&self, buffer: &DmaBuffer) -> bool {
        !self.drive.uses_dma || buffer.bus_address().is_some_and(|address| address % 2 == 0)
    }
}
