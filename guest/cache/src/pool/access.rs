//! What a task asks of the pool, and what it is given.

use core::ops::Range;

use super::{FrameId, PageName};
use crate::BlockSize;
use crate::memory::Lease;
use crate::sectors::{Placement, Sectors};

/// A task's request to lock part of one page.
pub(crate) struct Access {
    pub(crate) page: PageName,
    pub(crate) block_size: BlockSize,
    /// The offsets in the page that the task will use. The whole blocks around them are locked.
    pub(crate) bytes: Range<usize>,
    /// The locked sectors whose contents the task needs. It will overwrite the others, so they
    /// are not read.
    pub(crate) needed: Sectors,
    /// The locked sectors that a file has just been allocated. What the disk or the cache has for
    /// them is a previous owner's data.
    pub(crate) new: Sectors,
    /// Where the locked sectors lie on the device. It may place the rest of the page too, which
    /// is then read along with them.
    pub(crate) placement: Placement,
}

impl Access {
    /// Wants the contents of these bytes, without yet knowing where they lie.
    pub(crate) fn reading(page: PageName, block_size: BlockSize, bytes: Range<usize>) -> Self {
        Self {
            page,
            block_size,
            needed: block_size.covering(&bytes),
            bytes,
            new: Sectors::empty(),
            placement: Placement::default(),
        }
    }

    /// The sectors to lock.
    pub(crate) fn sectors(&self) -> Sectors {
        self.block_size.covering(&self.bytes)
    }
}

/// The answer to an [`Access`]: a reference to a frame, and the lock and memory of some of its
/// sectors. A [`Hold`](crate::hold::Hold) takes it over, and gives all three back when dropped.
pub(crate) struct Grant {
    pub(crate) frame: FrameId,
    pub(crate) bytes: Lease,
    /// Sectors whose memory still holds some other data. The holder zeroes them, so that the
    /// pool's spin lock is not held meanwhile.
    pub(crate) blank: Sectors,
}
