//! Tells the counters and the replacement policy about each use of a page.

use super::frame::Flags;
use super::{Access, FrameId, Pool};
use crate::BlockSize;
use crate::policy::{Touch, Use};
use crate::sectors::{SECTOR_SIZE, Sectors};

impl Pool {
    /// Takes a reference for an access, and records the use. Call it once, however often the
    /// access sleeps.
    pub(crate) fn begin_use(&mut self, id: FrameId, access: &Access) {
        let sectors = access.sectors();
        self.refer(id);
        self.count_hit_or_miss(id, sectors);
        self.spaces[access.page.space].block_size = access.block_size;
        let kind = self.track_visit(id, access);
        self.touch(id, kind);
    }

    pub(super) fn touch(&mut self, id: FrameId, kind: Use) {
        let touch = Touch {
            kind,
            key: self.key(id),
            spare_room: self.stats.cached_pages < self.capacity,
        };
        self.policy.touch(id, touch);
    }

    fn count_hit_or_miss(&mut self, id: FrameId, sectors: Sectors) {
        let frame = &mut self.frames[id as usize];
        let hit = frame.valid.contains(sectors);
        self.stats.misses += u64::from(!hit);
        self.stats.read_ahead_used += u64::from(hit && frame.flags.contains(Flags::AHEAD));
        frame.flags -= Flags::AHEAD;
        let is_buffer = self.spaces[frame.space].inode.is_none();
        let buffer = is_buffer.then(|| (self.device_page(id), sectors));
        self.hits.note_use(id, buffer, hit);
    }

    /// Tells whether an access reuses its page. Reading a page piece by piece is one visit, or a
    /// scan would make every page look popular. A new visit starts when a sector is asked for again.
    fn track_visit(&mut self, id: FrameId, access: &Access) -> Use {
        let space = &mut self.spaces[access.page.space];
        let frame = &mut self.frames[id as usize];
        let mut asked = BlockSize::SECTOR.covering(&access.bytes);
        if space.cursor == (access.page.index, access.bytes.start) {
            // It goes on where the last access ended, so a sector that they share is no reuse.
            asked -= Sectors::span(0..access.bytes.start.div_ceil(SECTOR_SIZE));
        }
        space.cursor = (access.page.index, access.bytes.end);
        let kind = if frame.touched.is_empty() {
            Use::First
        } else if frame.touched.intersects(asked) {
            frame.touched = Sectors::empty();
            Use::Repeated
        } else {
            Use::Continued
        };
        frame.touched |= BlockSize::SECTOR.covering(&access.bytes);
        kind
    }
}
