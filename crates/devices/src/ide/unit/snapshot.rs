//! A drive on a channel, as a diagnosis sees it.

use super::{Phase, Unit};
use crate::diagnosis::snapshot::{self, Intrq};

impl Unit {
    pub(crate) fn progress(&self) -> snapshot::Phase {
        let block = |is_write| snapshot::Phase::Block {
            is_write,
            moved: self.buffer.moved_of_block(),
            left: self.buffer.rest_of_block().len(),
        };
        match self.phase {
            _ if self.withholds_drq() => snapshot::Phase::Busy,
            Phase::Idle => snapshot::Phase::Idle,
            Phase::Resetting(None) => snapshot::Phase::HeldInReset,
            Phase::Resetting(Some(_)) | Phase::Busy => snapshot::Phase::Busy,
            Phase::AwaitingDma => snapshot::Phase::AwaitingDma,
            Phase::AwaitingPacket(_) | Phase::Receiving => block(true),
            Phase::Sending(_) => block(false),
        }
    }

    /// Words to add to a finding, if the driver has moved only a part of a block.
    pub(super) fn rest_of_block(&self) -> String {
        match self.progress() {
            snapshot::Phase::Block {
                is_write,
                moved: moved @ 1..,
                left,
            } => {
                let verb = if is_write { "written" } else { "read" };
                format!(
                    ", when it had {verb} only {moved} of a block's {} bytes",
                    moved + left
                )
            }
            _ => String::new(),
        }
    }

    pub(crate) fn intrq(&self) -> Intrq {
        match (self.interrupt_pending, self.is_acknowledged) {
            _ if self.is_collected => Intrq::None,
            (true, _) => Intrq::Pending,
            (false, true) => Intrq::Cleared {
                was_sent: self.has_sent_interrupt,
            },
            (false, false) => Intrq::None,
        }
    }

    pub(crate) fn is_unseen(&self) -> bool {
        self.unseen_end.is_some() || matches!(self.phase, Phase::Sending(_)) && !self.status_checked
    }

    /// Whether the driver has nothing to wait for from it.
    pub(crate) fn is_settled(&self) -> bool {
        self.is_idle() && !self.is_unseen()
    }

    pub(crate) fn error_and_device(&self) -> (u8, u8) {
        (self.shown.error.bits(), self.shown.registers.device)
    }
}
