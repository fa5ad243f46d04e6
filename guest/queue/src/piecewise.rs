//! Carries out, a piece at a time, a request that does not fit a command.

use alloc::sync::Arc;
use core::mem;

use headcrash_rt::DmaBuffer;
use headcrash_rt::block::{self, BlockIo, DeviceId, Geometry, IoError, Op, Request, Urgency};

use crate::elevator::Entry;
use crate::lane::Lane;
use crate::overlap::Claim;
use crate::sectors::{Lba, SectorCount};

/// The most that is copied at a time for a buffer that the drive cannot reach.
const BOUNCE_BYTES: usize = 64 << 10;

/// A way to the drive for the holder of a claim, which must not wait for itself.
pub(crate) struct Pieces<'a> {
    pub(crate) lane: &'a Lane,
    pub(crate) urgency: Urgency,
}

impl BlockIo for Pieces<'_> {
    fn geometry(&self, _device: DeviceId) -> Option<Geometry> {
        Some(self.lane.drive.geometry)
    }

    fn submit(&self, request: Request) {
        let urgency = self.urgency;
        self.lane.enqueue(Request { urgency, ..request }, None);
    }

    fn allocate(&self, len: usize) -> Option<DmaBuffer> {
        self.lane.dma.allocate(len)
    }
}

pub(crate) async fn transfer(lane: Arc<Lane>, mut request: Request, claim: Claim) {
    let pieces = Pieces {
        lane: &lane,
        urgency: request.urgency,
    };
    let mut rest = mem::take(&mut request.buffer);
    let mut result = Ok(());
    while result.is_ok() && !rest.is_empty() {
        let position = request.position + request.buffer.len() as u64;
        let piece;
        (piece, result) = pieces.next(&request, position, &mut rest).await;
        rejoin(&mut request.buffer, piece);
    }
    rejoin(&mut request.buffer, rest);
    let claim = Some(claim);
    lane.complete(Entry { request, claim }, result);
}

fn rejoin(buffer: &mut DmaBuffer, next: DmaBuffer) {
    // Pieces return in order. There is a gap only if one was dropped, and the request then fails.
    let _beyond_a_gap = buffer.join(next);
}

impl Pieces<'_> {
    /// Takes a piece off the front of `rest`, and moves it.
    async fn next(
        &self,
        &Request { device, op, .. }: &Request,
        position: u64,
        rest: &mut DmaBuffer,
    ) -> (DmaBuffer, Result<(), IoError>) {
        let sector_size = self.lane.sector_size();
        let skip = sector_size.offset_at(position);
        let whole = sector_size
            .round_down(rest.len())
            .min(self.lane.drive.max_bytes);
        if skip != 0 || whole == 0 {
            let to_sector_end = sector_size.len_of(SectorCount::ONE) - skip;
            let mut piece = rest.split_to(rest.len().min(to_sector_end));
            let sector = sector_size.sector_at(position);
            let result = self
                .within_sector(device, op, sector, skip, &mut piece)
                .await;
            return (piece, result);
        }
        if self.lane.can_reach(rest) {
            let piece = rest.split_to(whole);
            return match op {
                Op::Write => block::write_block(self, device, position, piece).await,
                _ => block::read_block(self, device, position, piece).await,
            };
        }
        let mut piece = rest.split_to(whole.min(BOUNCE_BYTES));
        let result = match op {
            Op::Write => block::write_bytes(self, device, position, &piece).await,
            _ => block::read_bytes(self, device, position, &mut piece).await,
        };
        (piece, result)
    }

    /// Moves part of a sector. A write reads it first, to keep its other bytes.
    async fn within_sector(
        &self,
        device: DeviceId,
        op: Op,
        lba: Lba,
        skip: usize,
        bytes: &mut [u8],
    ) -> Result<(), IoError> {
        let sector_size = self.lane.sector_size();
        let position = sector_size.position_of(lba);
        let sector = self.allocate(sector_size.len_of(SectorCount::ONE));
        let sector = sector.ok_or(IoError::NoMemory)?;
        let (mut sector, result) = block::read_block(self, device, position, sector).await;
        result?;
        let part = &mut sector[skip..][..bytes.len()];
        if op == Op::Write {
            part.copy_from_slice(bytes);
            return block::write_block(self, device, position, sector).await.1;
        }
        bytes.copy_from_slice(part);
        Ok(())
    }
}
