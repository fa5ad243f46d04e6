//! What an optical drive says after power-on or a reset, before it will read (MMC-5).

use std::time::Duration;

use super::command::Command;
use super::job::Failure;
use super::packet::{self, REQUEST_SENSE};
use super::sense::Sense;
use crate::context::Context;

const SPIN_UP: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub(super) enum Attention {
    /// No packet has been told of the reset.
    Owed,
    /// The disc is not ready before then.
    Given { ready_at: Duration },
}

impl Attention {
    /// The command as the drive will treat it. A drive without the quirk keeps count too, so that
    /// the guest is not told what firmware has been.
    pub(super) fn screen(
        &mut self,
        mut command: Command,
        has_disc: bool,
        cx: &mut Context,
    ) -> Command {
        let Some(operation) = command.packet.filter(|&it| !packet::ignores_attention(it)) else {
            return command;
        };
        match *self {
            Self::Owed if !cx.hardware.drives.has_unit_attention => {
                *self = Self::Given {
                    ready_at: Duration::ZERO,
                };
                command
            }
            Self::Owed => {
                *self = Self::Given {
                    ready_at: cx.now() + SPIN_UP,
                };
                if operation != REQUEST_SENSE {
                    return command.refused(Failure::sensed(Sense::WAS_RESET));
                }
                command.reply = Sense::WAS_RESET.data()[..command.reply.len()].to_vec();
                command
            }
            Self::Given { ready_at }
                if has_disc && packet::needs_disc(operation) && !cx.reached(ready_at) =>
            {
                command.refused(Failure::sensed(Sense::BECOMING_READY))
            }
            Self::Given { .. } => command,
        }
    }
}
