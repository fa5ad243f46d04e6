//! A port's SATA link: resets, loss and hot-plug (AHCI 1.3.1, 10.4).

use std::time::Duration;

use headcrash_ata::ahci::{
    DET_ESTABLISHED, DET_MASK, DET_RESET, LinkError, PortInterrupt, SIGNATURE_ATA, SIGNATURE_ATAPI,
    received,
};
use headcrash_ata::{Control, Error, Status};

use super::port::Port;
use crate::context::Context;
use crate::diagnosis::snapshot::LinkState;
use crate::drive::Drive;
use crate::{Mistake, ResetKind};

/// PxTFD until a drive has spoken.
pub(super) const NO_DRIVE: Status = Status::from_bits_retain(0x7F);
const NO_SIGNATURE: u32 = u32::MAX;
const DET_DETECTED: u32 = 1;
const DET_OFFLINE: u32 = 4;
const POWER_ACTIVE: u32 = 1 << 8;
const POWER_PARTIAL: u32 = 2 << 8;
const CONTROL_FIELDS: u32 = 0xFFF;

/// The specification's 1 ms, less what a guest's calibration of its clock may be out by.
const SHORTEST_RESET: Duration = Duration::from_micros(900);

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// No drive, or the driver holds the link in reset or offline.
    Down,
    /// The drive has sent COMINIT, and the link is not up yet.
    Negotiating {
        until: Duration,
    },
    /// Up, and waiting for the drive's signature.
    SpinningUp {
        until: Duration,
    },
    /// Up, between the two FISes of a soft reset.
    SoftReset,
    Up,
}

#[derive(Clone)]
pub(super) struct Link {
    state: State,
    /// PxSCTL.
    pub(super) control: u32,
    /// PxSIG.
    pub(super) signature: u32,
    /// PxSCTL.SPD when it came up. Zero sets no limit.
    speed_limit: u32,
    /// In the Partial power state, until the controller has something to send.
    pub(super) is_partial: bool,
    /// When the driver last took it down.
    held_since: Duration,
    /// The signature FIS waits in the controller until FIS receive is on.
    pub(super) signature_unposted: bool,
    /// PxCMD.SUD. Without it, the controller does not call the drive.
    pub(super) is_spun_up: bool,
}

fn signature_of(drive: &Drive) -> u32 {
    if drive.is_optical() {
        SIGNATURE_ATAPI
    } else {
        SIGNATURE_ATA
    }
}

impl Link {
    pub(super) fn new(drive: Option<&Drive>) -> Self {
        let present = drive.is_some();
        Self {
            state: if present { State::Up } else { State::Down },
            control: 0,
            signature: drive.map_or(NO_SIGNATURE, signature_of),
            speed_limit: 0,
            is_partial: false,
            held_since: Duration::ZERO,
            signature_unposted: present,
            is_spun_up: true,
        }
    }

    /// PxSSTS.
    pub(super) fn status(&self, cx: &Context) -> u32 {
        let speed = match (self.speed_limit, cx.hardware.ahci.top_speed) {
            (0, top) => top,
            (limit, top) => limit.min(top),
        };
        match self.state {
            State::Down if self.control & DET_MASK == DET_OFFLINE => DET_OFFLINE,
            State::Down => 0,
            State::Negotiating { .. } => DET_DETECTED,
            _ if self.is_partial => POWER_PARTIAL | speed << 4 | DET_ESTABLISHED,
            _ => POWER_ACTIVE | speed << 4 | DET_ESTABLISHED,
        }
    }

    /// Whether the drive takes FISes.
    pub(super) fn is_ready(&self) -> bool {
        matches!(self.state, State::Up | State::SoftReset)
    }

    pub(super) fn is_in_soft_reset(&self) -> bool {
        self.state == State::SoftReset
    }

    fn is_held_down(&self) -> bool {
        matches!(self.control & DET_MASK, DET_RESET | DET_OFFLINE)
    }
}

impl Port {
    pub(super) fn link_state(&self) -> LinkState {
        match (&self.drive, self.link.state) {
            (None, _) => LinkState::Empty,
            (_, State::SoftReset) => LinkState::HeldInReset,
            (Some(drive), State::Down) if !drive.is_present() => LinkState::Gone,
            (_, State::Down) if self.link.is_held_down() => LinkState::HeldDown,
            (_, State::Down) if !self.link.is_spun_up => LinkState::NotSpunUp,
            (_, State::Down) => LinkState::Gone,
            _ => LinkState::Up,
        }
    }

    pub(super) fn write_link_control(&mut self, value: u32, cx: &mut Context) {
        let was_held = self.link.is_held_down();
        let was_resetting = self.link.control & DET_MASK == DET_RESET;
        self.link.control = value & CONTROL_FIELDS;
        match (was_held, self.link.is_held_down()) {
            (false, true) => {
                self.link.held_since = cx.now();
                self.reset_link(ResetKind::Link, cx);
                self.fis_engine_is_jammed |= cx.hardware.ahci.reset_jams_fis_engine;
                if self.command_engine.enabled {
                    self.report(Mistake::ResetWhileRunning, cx, || {
                        "reset the link with ST set".into()
                    });
                    self.list = Default::default();
                }
            }
            (true, false) => {
                let pulse = cx.now().saturating_sub(self.link.held_since);
                if was_resetting && pulse < SHORTEST_RESET {
                    self.report(Mistake::ShortComreset, cx, || {
                        "held COMRESET for less than 1 ms".into()
                    });
                }
                self.negotiate(false, cx);
            }
            _ => {}
        }
    }

    pub(super) fn reset_link(&mut self, kind: ResetKind, cx: &mut Context) {
        if let Some(drive) = &mut self.drive {
            drive.reset(kind, cx);
        }
        self.take_link_down(cx);
        if kind == ResetKind::Controller {
            self.link.control = 0;
            self.link.is_spun_up = !cx.hardware.ahci.staggers_spin_up;
            self.negotiate(true, cx);
        }
    }

    /// Setting SUD starts a link that is down. Clearing it leaves one that is up alone (10.10.1).
    pub(super) fn write_spin_up(&mut self, on: bool, cx: &Context) {
        let was_on = std::mem::replace(&mut self.link.is_spun_up, on);
        if !was_on && self.link.state == State::Down && !self.link.is_held_down() {
            self.negotiate(false, cx);
        }
    }

    /// As if the link had never been up.
    pub(super) fn spin_down(&mut self) {
        self.link.is_spun_up = false;
        self.forget_drive();
    }

    fn take_link_down(&mut self, cx: &mut Context) {
        self.halt(cx);
        if self.link.status(cx) & DET_MASK == DET_ESTABLISHED {
            self.raise_link_errors(LinkError::PHY_CHANGE);
        }
        self.forget_drive();
    }

    fn forget_drive(&mut self) {
        (self.link.state, self.link.is_partial) = (State::Down, false);
        (self.link.signature, self.link.signature_unposted) = (NO_SIGNATURE, false);
        (self.status, self.error) = (NO_DRIVE, Error::empty());
    }

    /// A link that breaks in the middle of a frame is a fatal interface error too.
    pub(super) fn lose_link(&mut self, mid_frame: bool, cx: &mut Context) {
        self.take_link_down(cx);
        if mid_frame {
            self.raise_link_errors(LinkError::DATA);
            self.raise(PortInterrupt::IFS);
        }
    }

    /// The drive announces itself unasked, which stops a running port.
    pub(super) fn drive_returned(&mut self, cx: &mut Context) {
        self.halt(cx);
        if !self.link.is_held_down() {
            self.negotiate(false, cx);
        }
    }

    /// A link that comes up `quietly`, after a controller reset, leaves PxSERR clear.
    fn negotiate(&mut self, quietly: bool, cx: &Context) {
        if self.link.is_spun_up && self.drive.as_ref().is_some_and(Drive::is_present) {
            if !quietly {
                // The drive's COMINIT sets DIAG.X and makes DET 1 (AHCI 1.3.1, 3.3.10 and 3.3.12).
                // W and N come with it, so that a driver need clear PxSERR only once (10.1.2).
                self.raise_link_errors(
                    LinkError::EXCHANGED | LinkError::COMWAKE | LinkError::PHY_CHANGE,
                );
            }
            let model = &cx.hardware.ahci;
            let reset = if quietly {
                model.reset_time
            } else {
                Duration::ZERO
            };
            let until = cx.now() + reset + model.negotiation;
            self.link.state = State::Negotiating { until };
        }
    }

    /// A FIS that writes the Device Control register.
    pub(super) fn send_control(&mut self, control: Control, cx: &mut Context) {
        match (self.link.state, control.contains(Control::SRST)) {
            (State::Up, true) => {
                self.link.state = State::SoftReset;
                self.list.forget_sent();
                if let Some(drive) = &mut self.drive {
                    drive.reset(ResetKind::Soft, cx);
                }
            }
            (State::SoftReset, false) => {
                self.await_signature(cx.now());
                self.advance_link(cx);
            }
            _ => {}
        }
    }

    pub(super) fn advance_link(&mut self, cx: &mut Context) {
        if let State::Negotiating { until } = self.link.state
            && cx.reached(until)
        {
            self.link.speed_limit = self.link.control >> 4 & 0xF;
            self.await_signature(until + cx.hardware.ahci.spin_up);
            if cx.hardware.ahci.hides_spin_up {
                self.status = NO_DRIVE;
            }
        }
        if let State::SpinningUp { until } = self.link.state
            && cx.reached(until)
        {
            self.receive_signature(cx);
        }
        self.post_signature(cx);
    }

    /// The drive is busy until `time`, or for as long as its reset takes.
    fn await_signature(&mut self, time: Duration) {
        let until = (self.drive.as_ref()).map_or(time, |drive| drive.ready_at().max(time));
        (self.link.state, self.status) = (State::SpinningUp { until }, Status::BSY);
    }

    fn receive_signature(&mut self, cx: &mut Context) {
        let Some(drive) = &self.drive else { return };
        let shown = drive.after_reset();
        self.link.state = State::Up;
        self.list.issued &= !std::mem::take(&mut self.list.awaiting_signature);
        (self.link.signature, self.link.signature_unposted) = (signature_of(drive), true);
        (self.status, self.error) = (shown.status, shown.error);
        self.post_signature(cx);
    }

    fn post_signature(&mut self, cx: &mut Context) {
        if self.fis_engine.enabled
            && std::mem::take(&mut self.link.signature_unposted)
            && let Some(shown) = self.drive.as_ref().map(Drive::after_reset)
        {
            self.post(received::REGISTER, &shown.to_bytes(false), cx);
        }
    }
}
