//! An image that can note where it changes.

use std::io;
use std::ops::Range;

use super::{Blocking, Image};
use crate::ExtentMap;
use crate::scatter::Scatter;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    Written,
    Zeroed,
}

pub(crate) struct Noted {
    pub(crate) inner: Box<dyn Image>,
    /// `None` if they are not wanted.
    pub(crate) changes: Option<ExtentMap<Change>>,
}

impl Noted {
    fn note(&mut self, range: Range<u64>, change: Change) {
        if let Some(changes) = &mut self.changes {
            changes.insert(range, change);
        }
    }
}

impl Image for Noted {
    fn read(&mut self, into: &Scatter, blocking: Blocking) -> io::Result<()> {
        self.inner.read(into, blocking)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.note(offset..offset + data.len() as u64, Change::Written);
        self.inner.write(offset, data)
    }

    fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        self.note(range.clone(), Change::Zeroed);
        self.inner.zero(range)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.inner.sync()
    }

    fn next_data(&mut self, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
        self.inner.next_data(within)
    }
}
