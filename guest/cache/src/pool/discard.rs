//! Forgets cached sectors without writing them.

use super::frame::Flags;
use super::{Blocked, FrameId, PageName, Pool};
use crate::sectors::Sectors;

impl Pool {
    /// Forgets sectors, dirty or not, and gives up the claim on them. Nobody but the caller may
    /// have them locked. A frame that is left empty is freed as soon as it is unused.
    pub(crate) fn discard(&mut self, id: FrameId, sectors: Sectors) {
        self.chains
            .unmap(&mut self.frames[id as usize].extents, sectors);
        self.clear_failures(id, sectors);
        self.update(id, |frame| {
            frame.valid -= sectors;
            frame.dirty -= sectors;
            frame.unwritten -= sectors;
            frame.flags |= Flags::DISCARD;
        });
    }

    /// Discards sectors of a page, if it is cached, once they are unlocked.
    pub(crate) fn forget<E>(&mut self, name: PageName, sectors: Sectors) -> Result<(), Blocked<E>> {
        if let Some(id) = self.find(name) {
            self.wait_unlocked(id, sectors)?;
            self.discard(id, sectors);
        }
        Ok(())
    }
}
