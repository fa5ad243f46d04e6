//! A disk at one instant, as what has changed since it was opened.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::Disk;
use crate::ExtentMap;
use crate::cache::SavedCache;
use crate::image::{Blocking, Change, Image};
use crate::scatter::Scatter;

/// The image's changes between two saves. Zeroed ranges have no data.
pub(super) type Layer = Vec<(Range<u64>, Vec<u8>)>;

/// What [`Disk::restore`] needs. Those of one disk share what they have in common.
pub struct SavedDisk {
    size: u64,
    layers: Vec<Arc<Layer>>,
    cache: SavedCache,
    unflushed: bool,
    touched: Option<ExtentMap<()>>,
}

impl SavedDisk {
    /// The memory that it takes beyond an earlier one of the same disk.
    pub fn bytes_beyond(&self, earlier: Option<&SavedDisk>) -> usize {
        let new = &self.layers[earlier.map_or(0, |earlier| earlier.layers.len())..];
        let changes = new.iter().flat_map(|layer| layer.iter());
        changes.map(|(_, data)| data.len()).sum::<usize>() + self.cache.data.len()
    }
}

#[doc(hidden)]
impl Disk {
    /// Makes [`save`](Self::save) possible. Call it before the first write.
    pub fn prepare_to_save(&mut self) {
        self.image.changes = Some(ExtentMap::default());
    }

    /// Its content and its cache as they are now. That takes bytes from `room`, as do the earlier
    /// saves that it builds on. If they are too many, it fails before it has read any.
    pub fn save(&mut self, room: &mut u64) -> io::Result<SavedDisk> {
        let changes = self.image.changes.take();
        let changes = changes.ok_or_else(|| io::Error::other("the disk's changes are unknown"))?;
        let written = changes
            .iter()
            .filter(|(_, change)| *change == Change::Written);
        let written: u64 = written.map(|(range, _)| range.end - range.start).sum();
        let earlier = self.layers.iter().flat_map(|layer| layer.iter());
        let earlier: usize = earlier.map(|(_, data)| data.len()).sum();
        let cache = self.cache.save();
        *room =
            (room.checked_sub(written + (earlier + cache.data.len()) as u64)).ok_or_else(|| {
                io::Error::other("the guest has written more than checkpoints may hold")
            })?;
        let mut layer = Layer::new();
        for (range, change) in changes.iter() {
            let mut data = Vec::new();
            if change == Change::Written {
                data.resize((range.end - range.start) as usize, 0);
                let into = [data.as_mut_slice().into()];
                (self.image).read(&Scatter::new(range.start, &into), Blocking::Allowed)?;
            }
            layer.push((range, data));
        }
        self.layers
            .extend((!layer.is_empty()).then(|| layer.into()));
        self.prepare_to_save();
        Ok(SavedDisk {
            size: self.size,
            layers: self.layers.clone(),
            cache,
            unflushed: self.unflushed,
            touched: self.touched.clone(),
        })
    }

    /// Repeats the changes of the disk that was saved. Both must have been opened in the same way,
    /// but this one may have grown.
    pub fn restore(&mut self, saved: &SavedDisk) -> io::Result<()> {
        if saved.size > self.size {
            return Err(io::Error::other("the disk has shrunk"));
        }
        for (range, data) in saved.layers.iter().flat_map(|layer| layer.iter()) {
            match data.is_empty() {
                true => self.image.zero(range.clone())?,
                false => self.image.write(range.start, data)?,
            }
        }
        self.cache.restore(&saved.cache);
        (self.unflushed, self.evicted) = (saved.unflushed, !saved.layers.is_empty());
        self.touched.clone_from(&saved.touched);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Durability;
    use crate::log::LogPosition;

    #[test]
    fn a_save_counts_the_earlier_ones_and_refuses_more_than_its_room() {
        let mut disk = Disk::in_memory(1 << 20);
        disk.prepare_to_save();
        for (offset, left) in [(0, Some(6000)), (4096, Some(1904)), (8192, None)] {
            let now = LogPosition::default();
            disk.write(offset, &[1; 4096], Durability::Cached, now)
                .unwrap();
            disk.flush().unwrap();
            let mut room = 10_096;
            assert_eq!(disk.save(&mut room).ok().map(|_| room), left);
        }
    }
}
