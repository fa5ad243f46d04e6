//! BOHC, with the firmware that answers it (AHCI 1.3.1, 10.6).

use std::time::Duration;

use headcrash_ata::ahci::Ownership;

use super::Write;
use crate::context::Context;

/// Longer than the 25 ms after which a driver may go on, unless BB is set.
const CLEAN_UP: Duration = Duration::from_millis(40);

#[derive(Clone, Default)]
pub(super) struct Handoff {
    pub(super) register: Ownership,
    releases_at: Duration,
    /// A reset has ended whatever the firmware was doing. Linux takes every controller that way.
    pub(super) was_reset: bool,
}

impl Handoff {
    pub(super) fn owned_by_firmware() -> Self {
        Self {
            register: Ownership::BOS | Ownership::SOOE,
            ..Self::default()
        }
    }

    pub(super) fn firmware_may_interfere(&self) -> bool {
        self.register.contains(Ownership::BOS) && !self.was_reset
    }

    /// BOS and BB are the firmware's to change.
    pub(super) fn write(&mut self, write: Write, cx: &mut Context) {
        let merged = Ownership::from_bits_truncate(write.onto(self.register.bits()));
        self.register -= Ownership::from_bits_truncate(write.value) & Ownership::OOC;
        if (merged - self.register).contains(Ownership::OOS) {
            self.register |= Ownership::OOC;
            if self.register.contains(Ownership::BOS) {
                self.register |= Ownership::BB;
                self.releases_at = cx.now() + CLEAN_UP;
            }
        }
        for bit in [Ownership::OOS, Ownership::SOOE] {
            self.register.set(bit, merged.contains(bit));
        }
        self.advance(cx);
    }

    pub(super) fn advance(&mut self, cx: &mut Context) {
        if self.register.contains(Ownership::BB) && cx.reached(self.releases_at) {
            self.register -= Ownership::BOS | Ownership::BB | Ownership::OOC;
        }
    }
}
