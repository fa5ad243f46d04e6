//! Hash chains on `(device ^ block) % buckets`, which tell who caches each sector of a device.
//!
//! The hashed block is a page's worth of the device. Files' pages are entered under the blocks
//! that they map, beside the device's own pages: that is how a second copy is found and prevented.

use alloc::vec;
use alloc::vec::Vec;

use headcrash_rt::block::DeviceId;

use super::FrameId;
use crate::Buckets;
use crate::sectors::{DeviceSector, Placement, Run, SECTORS_PER_PAGE, Sectors};
use crate::slab::{NIL, Slab};

pub(super) struct Chains {
    heads: Vec<u32>,
    /// With a chain for each device, whose each is.
    devices: Option<Vec<DeviceId>>,
    extents: Slab<Extent>,
}

/// The sectors that one frame has of one hashed block.
#[derive(Clone, Copy)]
#[repr(Rust, packed(4))]
struct Extent {
    block: u64,
    device: DeviceId,
    frame: FrameId,
    next_in_chain: u32,
    next_of_frame: u32,
    sectors: Sectors,
    /// Rotates the frame's sectors to their places in the block.
    rotation: u8,
    /// The device's own page. It is found here, so it stays even with no sectors.
    home: bool,
}

/// A frame that has disk sectors which another page wants.
#[derive(Clone, Copy)]
pub(super) struct Rival {
    pub(super) frame: FrameId,
    /// Where they are in the rival's page.
    pub(super) theirs: Sectors,
    /// Where they belong in the page that wants them.
    pub(super) ours: Sectors,
}

impl Rival {
    /// Each sector by itself, as `(ours, theirs)`.
    pub(super) fn pairs(&self) -> impl Iterator<Item = (Sectors, Sectors)> {
        let each = |sectors: Sectors| sectors.each().map(Sectors::one);
        each(self.ours).zip(each(self.theirs))
    }
}

impl Chains {
    pub(super) fn new(buckets: Buckets, frames: usize) -> Self {
        let count = match buckets {
            // A prime, so that blocks at a regular stride spread over all chains.
            Buckets::Auto => next_prime(frames),
            Buckets::Fixed(count) => count,
            Buckets::PerDevice => 0,
        };
        Self {
            heads: vec![NIL; count],
            devices: (buckets == Buckets::PerDevice).then(Vec::new),
            extents: Slab::with_capacity(frames),
        }
    }

    pub(super) fn add_device(&mut self, device: DeviceId) {
        if let Some(devices) = &mut self.devices {
            devices.push(device);
            self.heads.push(NIL);
        }
    }

    fn bucket(&self, device: DeviceId, block: u64) -> usize {
        match &self.devices {
            Some(devices) => devices.iter().take_while(|&&other| other != device).count(),
            None => ((u64::from(device.0) ^ block) % self.heads.len() as u64) as usize,
        }
    }

    fn walk(&self, first: u32, next: fn(&Extent) -> u32) -> impl Iterator<Item = (u32, &Extent)> {
        let entry = |id| (id != NIL).then(|| (id, &self.extents[id]));
        core::iter::successors(entry(first), move |(_, extent)| entry(next(extent)))
    }

    fn of_block(&self, device: DeviceId, block: u64) -> impl Iterator<Item = &Extent> {
        self.walk(self.heads[self.bucket(device, block)], |e| e.next_in_chain)
            .map(|(_, extent)| extent)
            .filter(move |extent| { extent.block } == block && extent.device == device)
    }

    /// The frame of the device's own page.
    pub(super) fn home(&self, device: DeviceId, block: u64) -> Option<FrameId> {
        Some(self.of_block(device, block).find(|e| e.home)?.frame)
    }

    /// The frames other than `except` that have sectors of `placement`.
    pub(super) fn rivals(
        &self,
        device: DeviceId,
        placement: Placement,
        except: FrameId,
    ) -> Vec<Rival> {
        let mut rivals = Vec::new();
        for run in placement.runs_by_device_page() {
            let (block, rotation) = locate(run);
            let wanted = run.sectors.rotated(rotation);
            for extent in self.of_block(device, block) {
                let both = wanted & extent.sectors.rotated(extent.rotation.into());
                if extent.frame != except && !both.is_empty() {
                    rivals.push(Rival {
                        frame: extent.frame,
                        theirs: both.rotated(SECTORS_PER_PAGE - usize::from(extent.rotation)),
                        ours: both.rotated(SECTORS_PER_PAGE - rotation),
                    });
                }
            }
        }
        rivals
    }

    /// Where the sectors lie of the frame whose first extent is `first`.
    pub(super) fn placement(&self, first: u32) -> Placement {
        let mut placement = Placement::default();
        for (_, extent) in self.walk(first, |e| e.next_of_frame) {
            for sector in extent.sectors.each() {
                let place = (sector + usize::from(extent.rotation)) % SECTORS_PER_PAGE;
                placement.add(Run {
                    sectors: Sectors::one(sector),
                    start: DeviceSector::of_page(extent.block).plus(place),
                });
            }
        }
        placement
    }

    /// Enters a frame as the device's own page.
    pub(super) fn add_home(&mut self, first: &mut u32, frame: FrameId, device: DeviceId, at: u64) {
        let id = self.extent(first, frame, device, (at, 0));
        self.extents[id].home = true;
    }

    /// Gives a frame the sectors of `placement`, which no other frame has.
    pub(super) fn map(&mut self, first: &mut u32, frame: FrameId, device: DeviceId, to: Placement) {
        self.unmap(first, to.mapped);
        for run in to.runs_by_device_page() {
            let id = self.extent(first, frame, device, locate(run));
            self.extents[id].sectors |= run.sectors;
        }
    }

    /// The frame's extent for this block and rotation, made if need be.
    fn extent(
        &mut self,
        first: &mut u32,
        frame: FrameId,
        device: DeviceId,
        (block, rotation): (u64, usize),
    ) -> u32 {
        let found = self.walk(*first, |e| e.next_of_frame).find(
            |(_, extent)| { extent.block } == block && usize::from(extent.rotation) == rotation,
        );
        if let Some((id, _)) = found {
            return id;
        }
        let bucket = self.bucket(device, block);
        *first = self.extents.insert(Extent {
            block,
            device,
            frame,
            next_in_chain: self.heads[bucket],
            next_of_frame: *first,
            sectors: Sectors::empty(),
            rotation: rotation as u8,
            home: false,
        });
        self.heads[bucket] = *first;
        *first
    }

    pub(super) fn unmap(&mut self, first: &mut u32, sectors: Sectors) {
        self.retain(first, |extent| {
            extent.sectors -= sectors;
            extent.home || !extent.sectors.is_empty()
        });
    }

    pub(super) fn remove_frame(&mut self, first: &mut u32) {
        self.retain(first, |_| false);
    }

    fn retain(&mut self, first: &mut u32, mut keep: impl FnMut(&mut Extent) -> bool) {
        let mut next = core::mem::replace(first, NIL);
        while next != NIL {
            let id = next;
            let extent = &mut self.extents[id];
            next = extent.next_of_frame;
            if keep(extent) {
                extent.next_of_frame = core::mem::replace(first, id);
            } else {
                self.unchain(id);
            }
        }
    }

    fn unchain(&mut self, id: u32) {
        let extent = self.extents[id];
        let bucket = self.bucket(extent.device, extent.block);
        let previous = self
            .walk(self.heads[bucket], |e| e.next_in_chain)
            .take_while(|&(other, _)| other != id)
            .last();
        match previous {
            Some((previous, _)) => self.extents[previous].next_in_chain = extent.next_in_chain,
            None => self.heads[bucket] = extent.next_in_chain,
        }
        self.extents.vacate(id);
    }
}

/// A run's hashed block and rotation.
fn locate(run: Run) -> (u64, usize) {
    let place = run.start.place_in_page();
    let rotation = (place + SECTORS_PER_PAGE - run.sectors.first()) % SECTORS_PER_PAGE;
    (run.start.page(), rotation)
}

fn next_prime(mut number: usize) -> usize {
    while (2..=number.isqrt()).any(|divisor| number.is_multiple_of(divisor)) {
        number += 1;
    }
    number
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_hash_as_the_classic_kernels_did() {
        let chains = Chains::new(Buckets::Fixed(19), 8);
        assert_eq!(chains.bucket(DeviceId(3), 100), (3 ^ 100) % 19);

        let mut chains = Chains::new(Buckets::PerDevice, 8);
        chains.add_device(DeviceId(9));
        chains.add_device(DeviceId(4));
        let buckets = [(9, 1), (9, 77), (4, 1)].map(|(d, block)| chains.bucket(DeviceId(d), block));
        assert_eq!(buckets, [0, 0, 1]);
    }

    #[test]
    fn chains_sized_to_the_pool_stay_short_at_any_stride() {
        for frames in [1_000, 100_000] {
            for stride in [1, 8, 1_000, 32_768] {
                let mut chains = Chains::new(Buckets::Auto, frames as usize);
                for frame in 0..frames {
                    let mut first = NIL;
                    chains.add_home(&mut first, frame, DeviceId(1), u64::from(frame) * stride);
                }
                let length = |&head| chains.walk(head, |e| e.next_in_chain).count();
                assert!(chains.heads.iter().map(length).max() <= Some(3));
            }
        }
    }
}
