//! The channels as a diagnosis sees them.

use headcrash_ata::{Control, Status, TaskFile};

use super::Ide;
use super::bus_master::{COMMAND, START, STATUS};
use super::channel::Channel;
use super::unit::Unit;
use crate::InterruptSource;
use crate::access::Target;
use crate::context::Context;
use crate::diagnosis::snapshot::{ChannelState, Intrq, Phase, Site, State};
use crate::register::Register;

impl Ide {
    pub(crate) fn sites(&self, cx: &Context) -> Vec<Site> {
        let channels = self.channels.iter().enumerate();
        Vec::from_iter(channels.map(|(number, channel)| channel.site(number, cx)))
    }
}

impl Channel {
    fn site(&self, number: usize, cx: &Context) -> Site {
        let [selected, other] = [0, 1].map(|it| self.units[self.selected ^ it].as_ref());
        let present = selected.filter(|unit| unit.drive.is_present());
        let status = present.map_or(self.absent_status(cx), |unit| unit.status().bits());
        let own_intrq = present.map_or(Intrq::None, Unit::intrq);
        let deselected = other.filter(|it| it.intrq() == Intrq::Pending && it.is_unseen());
        let deselected = deselected.filter(|_| present.is_none_or(Unit::is_settled));
        let state = ChannelState {
            phase: match (selected, present) {
                _ if self.is_missed => Phase::Unanswered,
                (None, _) => Phase::Absent,
                (_, None) => Phase::Gone,
                (_, Some(unit)) => unit.progress(),
            },
            status: Status::from_bits_retain(status),
            is_nien_set: self.control.contains(Control::NIEN),
            is_started: self.bus_master.read(COMMAND) & START != 0,
            intrq: deselected.map_or(own_intrq, |_| Intrq::Deselected),
            is_unseen: present.is_some_and(Unit::is_unseen),
            has_ignored_write: present.is_some_and(|unit| unit.has_ignored_write),
        };
        let device = self.selected as u8 * TaskFile::DEVICE_SLAVE;
        let (error, device) = present.map_or((0, device), Unit::error_and_device);
        let mut registers = vec![
            (Register::Status, status),
            (Register::Error, error),
            (Register::Device, device),
            (Register::DeviceControl, self.control.bits()),
        ];
        let command = deselected
            .or(selected)
            .and_then(|it| it.drive.telling_command(cx));
        if state.is_started || command.as_ref().is_some_and(|it| it.is_dma) {
            let dma =
                [COMMAND, STATUS].map(|it| (Register::BusMaster(it), self.bus_master.read(it)));
            registers.extend(dma);
        }
        Site {
            target: Target::Channel(number),
            has_drive: self.drives().next().is_some(),
            registers: Vec::from_iter(registers.into_iter().map(|(it, value)| (it, value.into()))),
            accesses: cx.accesses.of(Target::Channel(number)).cloned().collect(),
            lacks_reads: false,
            command,
            dma_fault: self.bus_master.fault,
            source: InterruptSource::Line(self.irq.number()),
            is_intx_disabled: !self.may_interrupt,
            route: Default::default(),
            state: State::Ide(state),
        }
    }
}
