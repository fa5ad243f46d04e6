//! Whether a driver waits for a soft reset: for 2 ms, and then until BSY is clear (ATA/ATAPI-6, 9.2).
//!
//! The time is the host's. A host that stalls the guest can hide a mistake, but never makes one up.

use std::time::Duration;

use crate::context::Context;

/// The specification's 2 ms, less what a guest's idea of its clock may be out by.
const SETTLING: Duration = Duration::from_micros(1500);
/// A driver that has slept this long after a reset has waited for it.
const LONGEST: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
pub(super) struct ResetWatch {
    /// When the driver cleared SRST, until it has read a status that it may believe.
    cleared_at: Option<Duration>,
}

impl ResetWatch {
    pub(super) fn note_srst(&mut self, is_set: bool, cx: &Context) {
        self.cleared_at = (!is_set).then(|| cx.now());
    }

    pub(super) fn note_status_read(&mut self, cx: &Context) {
        self.cleared_at.take_if(|time| cx.now() >= *time + SETTLING);
    }

    /// Whether it is too soon for the registers to mean anything.
    pub(super) fn is_settling(&self, cx: &Context) -> bool {
        self.cleared_at
            .is_some_and(|time| cx.now() < time + SETTLING)
    }

    /// Whether a defective drive has yet to show BSY. The devices are polled when that ends.
    pub(super) fn reads_zero(&self, cx: &mut Context) -> bool {
        cx.hardware.ide.reads_zero_after_reset
            && (self.cleared_at).is_some_and(|time| !cx.reached(time + SETTLING))
    }

    /// Whether a command comes before the driver can know that the reset is over.
    pub(super) fn take_unseen(&mut self, cx: &Context) -> bool {
        (self.cleared_at.take()).is_some_and(|time| cx.now() < time + LONGEST)
    }
}
