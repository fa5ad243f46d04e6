//! The ports as a diagnosis sees them.

use headcrash_ata::ahci::{PortInterrupt, hba, port as register};

use super::Ahci;
use super::port::Port;
use crate::InterruptSource;
use crate::access::Target;
use crate::context::Context;
use crate::diagnosis::snapshot::{PortState, Site, State};
use crate::drive::Drive;
use crate::pci::Pci;
use crate::register::Register;

const SHOWN: [u64; 8] = {
    use register::*;
    [CI, SACT, IS, IE, TFD, CMD, SSTS, SERR]
};

impl Ahci {
    pub(crate) fn sites(&self, pci: &Pci, cx: &Context) -> Vec<Site> {
        let mut sites = Vec::from_iter(self.ports.iter().map(|port| self.site(port, pci, cx)));
        // The controller's own registers count towards the port that the guest has used last.
        let last_used = sites.iter_mut().rev().max_by_key(|site| {
            let last = site.accesses.last().map(|access| access.order);
            (
                site.command.as_ref().map(|it| it.start_ns),
                site.has_drive,
                last,
            )
        });
        if let Some(site) = last_used {
            (site.accesses).extend(cx.accesses.of(Target::Hba(self.function)).cloned());
            site.accesses.sort_by_key(|access| access.order);
        }
        sites
    }

    fn site(&self, port: &Port, pci: &Pci, cx: &Context) -> Site {
        let (function, list) = (pci.function_of(self.function), &port.list);
        let own = SHOWN.map(|offset| (Register::Port(offset), port.peek(offset, cx)));
        let shared = [(Register::Hba(hba::GHC), self.peek(hba::GHC, cx))];
        let accesses = Vec::from_iter(cx.accesses.of(port.target).cloned());
        let bits = |offset| PortInterrupt::from_bits_retain(port.peek(offset, cx));
        let command = port.drive.as_ref().and_then(|it| it.telling_command(cx));
        let is_ram = |address| port.ram.read::<1>(address, 0).is_ok();
        let active = list.active & !list.unqueued_bits;
        let state = PortState {
            is_enabled: self.is_enabled,
            may_interrupt: self.interrupts_enabled,
            is_bus_master: function.is_bus_master(),
            link: port.link_state(),
            is_started: port.command_engine.enabled,
            is_halted: list.halted,
            is_fr_stuck: port.fis_engine_is_jammed,
            has_ignored_issue: port.has_ignored_issue,
            is_busy: list.issued | list.tags != 0 || port.is_drive_busy(),
            orphans: active & !list.tags & !list.issued,
            has_commands: active | list.issued != 0,
            pending: bits(register::IS),
            enabled: bits(register::IE),
            is_unseen: list.unseen_tags | list.unseen_slots != 0
                || port.drive.as_ref().is_some_and(Drive::has_unread_error),
            owes_message: self.owes_message,
            low_buffer: (port.last_buffer).filter(|&it| it >> 32 == 0 && is_ram(it + (1 << 32))),
        };
        Site {
            target: port.target,
            has_drive: port.drive.is_some(),
            registers: own.into_iter().chain(shared).collect(),
            lacks_reads: (accesses.first())
                .is_some_and(|it| Some(it.order) <= cx.accesses.mirrored_at),
            accesses,
            command,
            dma_fault: port.dma_fault,
            source: match function.msi() {
                Some((address, data)) => InterruptSource::Message { address, data },
                None => InterruptSource::Line(self.irq.number()),
            },
            is_intx_disabled: function.msi().is_none() && !function.uses_intx(),
            route: Default::default(),
            state: State::Ahci(state),
        }
    }
}
