//! The set of drives, and dispatch by device number.

use alloc::sync::Arc;
use alloc::vec::Vec;

use headcrash_drivers::{Drive, DriveInfo};
use headcrash_rt::block::{self, BlockIo, DeviceId, Geometry, IoError, Op, Request, Urgency};
use headcrash_rt::{DmaArena, DmaBuffer, Runtime, SpinLock, WaitQueue};

use crate::lane::Lane;
use crate::partition::{self, Source, Table, TableError};
use crate::piecewise::Pieces;
use crate::sectors::Lba;
use crate::service::hd_service;
use crate::{Settings, Stats};

/// A request queue and an `hd_service` task for each of a machine's drives.
pub struct Queue {
    dma: DmaArena,
    lanes: Vec<Arc<Lane>>,
}

/// Where a device lies on its drive.
struct Extent<'a> {
    lane: &'a Arc<Lane>,
    /// Its first byte.
    start: u64,
    geometry: Geometry,
}

impl Queue {
    /// Takes over `drives`, which are numbered from 0. They have no partitions until
    /// [`read_partitions`](Self::read_partitions).
    pub fn new(
        runtime: &Runtime,
        dma: &DmaArena,
        settings: Settings,
        drives: impl IntoIterator<Item: Drive>,
    ) -> Self {
        let start = |drive| {
            let lane = Arc::new(Lane {
                runtime: runtime.clone(),
                dma: dma.clone(),
                settings,
                drive: Drive::info(&drive).clone(),
                state: SpinLock::default(),
                work: WaitQueue::new(),
                drained: WaitQueue::new(),
            });
            runtime.spawn(hd_service(lane.clone(), drive));
            lane
        };
        Self {
            dma: dma.clone(),
            lanes: drives.into_iter().map(start).collect(),
        }
    }

    /// Each drive's number and description.
    pub fn drives(&self) -> impl Iterator<Item = (u16, &DriveInfo)> {
        (0..).zip(self.lanes.iter().map(|lane| &lane.drive))
    }

    /// Reads a drive's partition table, and makes its partitions devices.
    pub async fn read_partitions(&self, drive: u16) -> Result<Table, TableError> {
        let device = DeviceId::new(drive, 0);
        let Extent { lane, geometry, .. } = self.locate(device).ok_or(IoError::NoDevice)?;
        let table = partition::read(WholeDrive(self, device), geometry).await?;
        lane.state.lock().partitions = table.partitions.clone();
        Ok(table)
    }

    /// The counters of all drives together.
    pub fn stats(&self) -> Stats {
        self.lanes.iter().map(|lane| lane.state.lock().stats).sum()
    }

    /// The devices that have had errors, each with the number of its commands that did not succeed.
    pub fn errors(&self) -> Vec<(DeviceId, u64)> {
        let of_lane = |lane: &Arc<Lane>| lane.state.lock().errors.clone();
        self.lanes.iter().flat_map(of_lane).collect()
    }

    /// Prepares for power-off: refuses new requests, waits for the rest, and flushes each drive
    /// that needs it. Returns the first drive that could not be flushed, if any.
    pub async fn close(&self) -> Result<(), (DeviceId, IoError)> {
        let mut result = Ok(());
        for (drive, lane) in (0..).zip(&self.lanes) {
            lane.state.lock().closed = true;
            let drained = || lane.state.lock().transfers == 0;
            lane.drained.wait_until(drained).await;
            if lane.state.lock().unflushed {
                let (device, urgency) = (DeviceId::new(drive, 0), Urgency::WaitedFor);
                let flushed = block::flush(&Pieces { lane, urgency }, device).await;
                result = result.and(flushed.map_err(|error| (device, error)));
            }
        }
        result
    }

    fn locate(&self, device: DeviceId) -> Option<Extent<'_>> {
        let lane = self.lanes.get(usize::from(device.drive()))?;
        let (mut start, mut geometry) = (0, lane.drive.geometry);
        if device.partition() != 0 {
            let state = lane.state.lock();
            let mut all = state.partitions.iter();
            let partition = all.find(|partition| partition.number == device.partition())?;
            start = lane.sector_size().position_of(Lba(partition.start));
            geometry.sectors = partition.sectors;
        }
        Some(Extent {
            lane,
            start,
            geometry,
        })
    }
}

impl BlockIo for Queue {
    fn geometry(&self, device: DeviceId) -> Option<Geometry> {
        Some(self.locate(device)?.geometry)
    }

    fn submit(&self, mut request: Request) {
        let Some(extent) = self.locate(request.device) else {
            return request.complete(Err(IoError::NoDevice));
        };
        if request.op != Op::Flush {
            let end = request.position.checked_add(request.buffer.len() as u64);
            if end.is_none_or(|end| end > extent.geometry.bytes()) {
                return request.complete(Err(IoError::OutOfRange));
            }
            if request.buffer.is_empty() {
                return request.complete(Ok(()));
            }
            request.position += extent.start;
        }
        extent.lane.submit(request);
    }

    fn allocate(&self, len: usize) -> Option<DmaBuffer> {
        self.dma.allocate(len)
    }
}

struct WholeDrive<'a>(&'a Queue, DeviceId);

impl Source for WholeDrive<'_> {
    async fn read(&mut self, position: u64, bytes: &mut [u8]) -> Result<(), IoError> {
        block::read_bytes(self.0, self.1, position, bytes).await
    }
}
