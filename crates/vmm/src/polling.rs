//! Remembers the guest's last reads, to say at a timeout which device but the disks it was waiting for.

use std::collections::VecDeque;
use std::time::Duration;

use crate::fast::Place;

const REMEMBERED: usize = 64;
/// This many reads of one register are polling it.
const POLLS: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct Read {
    pub(crate) place: Place,
    pub(crate) value: u32,
    /// Which CPU made it, if there are several.
    pub(crate) cpu: Option<usize>,
    time: Duration,
}

#[derive(Default)]
pub(crate) struct RecentReads(VecDeque<Read>);

impl RecentReads {
    pub(crate) fn note(&mut self, place: Place, data: &[u8], cpu: Option<usize>, time: Duration) {
        // A longer one moves data.
        if data.len() > size_of::<u32>() {
            return;
        }
        if self.0.len() == REMEMBERED {
            self.0.pop_front();
        }
        let value = data
            .iter()
            .rev()
            .fold(0, |value, &byte| value << 8 | u32::from(byte));
        self.0.push_back(Read {
            place,
            value,
            cpu,
            time,
        });
    }

    /// The guest has written to a device's port, so its reads there were only to see that it may.
    pub(crate) fn forget_near(&mut self, port: u16) {
        (self.0)
            .retain(|read| !matches!(read.place, Place::Port(other) if other & !7 == port & !7));
    }

    /// The last read of each register that the guest has polled from `since` until about `now`.
    pub(crate) fn polled(&self, since: Duration, now: Duration) -> Vec<Read> {
        // A guest may sleep between polls.
        let recent = now.saturating_sub((now / 4).max(Duration::from_millis(100)));
        let mut polled: Vec<Read> = Vec::new();
        for read in self.0.iter().rev().take_while(|read| read.time >= recent) {
            let same = self
                .0
                .iter()
                .filter(|other| other.place == read.place && other.time >= since);
            if same.count() >= POLLS && !polled.iter().any(|known| known.place == read.place) {
                polled.push(*read);
            }
        }
        polled
    }
}
