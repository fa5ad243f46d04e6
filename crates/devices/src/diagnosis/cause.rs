//! Why what a guest waits for does not come.

use headcrash_ata::Status;
use headcrash_ata::ahci::{hba, port};
use serde::Serialize;

use super::report::ending;
use super::snapshot::{ChannelState, DmaFault, Intrq, LinkState, Phase, PortState, Site, State};
use super::wait::GIVING_UP;
use super::{Activity, Guest, InterruptChip, InterruptSource, Route, Snapshot};
use crate::CommandResult;
use crate::access::Access;
use crate::ide::bus_master;
use crate::register::Register;

/// What a guest waits for, and why that does not come.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Cause {
    /// Equal for hangs of the same kind.
    pub kind: CauseKind,
    /// One sentence, with no capital and no full stop.
    pub text: String,
}

named_enum! {
    /// What keeps a guest waiting.
    CauseKind {
        InterruptTakenBack = "interrupt-taken-back": "A Status read cleared the interrupt before it reached a CPU.",
        MaskedAtDrive = "masked-at-drive": "nIEN is set, or the drive is not selected.",
        MaskedAtController = "masked-at-controller": "PxIE, GHC.IE, PCI or MSI keeps the interrupt in the disk controller.",
        MaskedAtInterruptController = "masked-at-interrupt-controller": "The 8259 and the APICs pass the interrupt to no CPU.",
        MaskedAtCpu = "masked-at-cpu": "The CPU has interrupts off.",
        NoEoi = "no-eoi": "An earlier interrupt is still in service.",
        EdgeLost = "edge-lost": "The interrupt is pending, and no new edge or message announces it.",
        InterruptDropped = "interrupt-dropped": "A fault dropped the interrupt.",
        CommandFailed = "command-failed": "The command has ended with an error.",
        PortHalted = "port-halted": "The port has stopped on an error.",
        PortStopped = "port-stopped": "The port is not started, or not enabled.",
        EngineStuck = "engine-stuck": "PxCMD.FR does not clear.",
        BitWithoutCommand = "bit-without-command": "A bit of PxSACT belongs to no command.",
        PartialBlock = "partial-block": "A PIO block is half moved.",
        UnmovedBlock = "unmoved-block": "The drive waits for the guest to move a PIO block.",
        BusMasterStopped = "bus-master-stopped": "DMA is not started, or not allowed.",
        DmaOutsideRam = "dma-outside-ram": "DMA went to an address that is not RAM.",
        DmaAddressCut = "dma-address-cut": "The controller cut a DMA address to 32 bits.",
        NoDrive = "no-drive": "No drive answers there.",
        LinkDown = "link-down": "The drive or its link is gone, or is held down.",
        HeldInReset = "held-in-reset": "SRST is still set.",
        DriveHung = "drive-hung": "The drive never ends its command.",
        DriveBusy = "drive-busy": "The drive needs more time. This wait alone can still end.",
        Idle = "idle": "No command is under way, so the register does not change.",
    }
}

use CauseKind::*;

/// A kind, and the words that follow "but".
type Reason = (CauseKind, String);

fn because(kind: CauseKind, words: impl Into<String>) -> Option<Reason> {
    Some((kind, words.into()))
}

impl Snapshot {
    pub(super) fn cause_at(&self, site: &Site, guest: &Guest) -> Option<Cause> {
        let polled = self.polled(site, guest);
        let registers = Vec::from_iter(polled.iter().map(|it| it.register.name())).join(" and ");
        let (wait, (kind, reason)) = if !polled.is_empty() {
            let wait = match guest.activity {
                Activity::Ended => format!("the guest had been polling {registers}, but "),
                _ => format!("the guest polls {registers}, but "),
            };
            (wait, self.unchanging(site, &polled, guest)?)
        } else if self.awaits_interrupt(site, guest) {
            let source = site.source;
            let reason = undelivered(site, guest).or_else(|| self.obstacle(site))?;
            (format!("the guest waits for {source}, but "), reason)
        } else if self.is_last_used(site) && guest.activity == Activity::Ended {
            let is_recent = self.now <= site.last_access() + GIVING_UP;
            (String::new(), damage(site, is_recent)?)
        } else {
            return None;
        };
        let text = wait + &reason;
        Some(Cause { kind, text })
    }

    /// Why the registers that a guest polls stay as they are.
    fn unchanging(&self, site: &Site, polled: &[&Access], guest: &Guest) -> Option<Reason> {
        let polls = |register| polled.iter().any(|it| it.register == register);
        let by_register = match site.state {
            State::Ide(channel) if polls(Register::BusMaster(bus_master::STATUS)) => {
                let is_masked = channel.is_nien_set && channel.intrq == Intrq::Pending;
                let words = "nIEN is set in Device Control, which also keeps the bus master's Interrupt bit clear";
                dropped(site).or(because(MaskedAtDrive, words).filter(|_| is_masked))
            }
            State::Ahci(port) if polls(Register::Port(port::CMD)) && port.is_enabled => {
                let words = "FR stays set after a COMRESET, until GHC.HR resets this controller";
                // The drive and its commands have no say in that register.
                return because(EngineStuck, words).filter(|_| port.is_fr_stuck);
            }
            State::Ahci(port) if polls(Register::Hba(hba::IS)) => {
                dropped(site).or_else(|| masked_by_port(site, &port))
            }
            State::Ahci(_)
                if polled
                    .iter()
                    .all(|it| matches!(it.register, Register::Hba(_))) =>
            {
                return None;
            }
            State::Ahci(_) if polls(Register::Port(port::IS)) => dropped(site),
            _ => None,
        };
        let reason = by_register.or_else(|| self.obstacle(site)).or_else(|| {
            let last = (site.command.as_ref())
                .map(|it| format!(": the last was {}, which {}", it.name, ending(it)));
            let words = format!("no command is under way{}", last.unwrap_or_default());
            because(Idle, words).filter(|_| self.is_at_rest)
        })?;
        // Guests also probe for drives and watch for new ones, while they do other work.
        let is_unanswered = matches!(site.state, State::Ide(it) if it.phase == Phase::Unanswered);
        let may_be_routine = matches!(reason.0, NoDrive | Idle) && !is_unanswered;
        let is_all_it_does = guest.activity != Activity::Ended
            && polled.iter().any(|poll| {
                let is_over = |other: &Site| other.last_access() <= poll.first;
                let mut others = self.sites.iter().filter(|it| it.target != site.target);
                guest.last_output <= poll.first && others.all(is_over)
            })
            && !(guest.activity == Activity::Halted && guest.listens_for_input);
        (is_all_it_does || !may_be_routine).then_some(reason)
    }

    /// Why the drive does not get on with its command.
    fn obstacle(&self, site: &Site) -> Option<Reason> {
        let obstacle = match site.state {
            State::Ide(channel) => ide_obstacle(site, &channel),
            State::Ahci(port) => ahci_obstacle(site, &port),
        };
        match obstacle {
            Some((DriveHung | LinkDown, _)) if !self.is_at_rest => {
                let words = format!("the drive needs more time{}", under_faults(site));
                because(DriveBusy, words)
            }
            Some((DriveHung, _)) => obstacle.filter(|_| {
                (site.command.as_ref()).is_some_and(|it| it.result != CommandResult::Ok)
            }),
            _ => obstacle,
        }
    }
}

fn command_name(site: &Site) -> &'static str {
    site.command.as_ref().map_or("the command", |it| it.name)
}

fn under_faults(site: &Site) -> String {
    let faults = site.command.iter().flat_map(|it| &it.faults);
    String::from_iter(faults.map(|fault| format!(", under the fault {}", fault.kind)))
}

/// What has gone wrong with a guest's last command, even if it did not wait for that.
fn damage(site: &Site, is_recent: bool) -> Option<Reason> {
    // Drivers do read only the start of IDENTIFY's data, and get away with it.
    let moves_sectors = site.command.as_ref().is_some_and(|it| it.lba.is_some());
    match site.state {
        State::Ide(channel) if channel.has_ignored_write => ide_obstacle(site, &channel)
            .filter(|(kind, _)| matches!(kind, PartialBlock | UnmovedBlock)),
        State::Ide(channel) if matches!(channel.phase, Phase::Block { moved: 1.., .. }) => {
            ide_obstacle(site, &channel).filter(|_| is_recent && moves_sectors)
        }
        _ => dma_fault(site),
    }
}

fn dma_fault(site: &Site) -> Option<Reason> {
    match site.dma_fault? {
        DmaFault::OutsideRam(address) => because(
            DmaOutsideRam,
            format!("the last command's DMA went to {address:#x}, which is not RAM"),
        ),
        DmaFault::Cut(address) => because(
            DmaAddressCut,
            format!(
                "the last command's DMA went to {:#x} instead of {address:#x}, since CAP.S64A is clear",
                address as u32
            ),
        ),
    }
}

fn hung(site: &Site) -> Option<Reason> {
    let (name, faults) = (command_name(site), under_faults(site));
    because(DriveHung, format!("the drive never ends {name}{faults}"))
}

fn ide_obstacle(site: &Site, channel: &ChannelState) -> Option<Reason> {
    let (name, status) = (command_name(site), channel.status.bits());
    match channel.phase {
        Phase::Unanswered => because(
            NoDrive,
            "nothing answers at that port: the controller is in native mode, where its BARs give its ports",
        ),
        Phase::Absent => because(
            NoDrive,
            format!("the selected drive is not there, so the status stays {status:02X}h"),
        ),
        Phase::Gone => because(LinkDown, format!("the drive is gone{}", under_faults(site))),
        Phase::HeldInReset => because(
            HeldInReset,
            "SRST is still set in Device Control, so the drive stays busy",
        ),
        Phase::Busy => hung(site),
        Phase::AwaitingDma if channel.is_started => because(
            BusMasterStopped,
            format!(
                "{name} waits for the bus master, whose Start bit must be cleared and set again"
            ),
        ),
        Phase::AwaitingDma => because(
            BusMasterStopped,
            format!("{name} waits for the bus master, whose Start bit is clear"),
        ),
        Phase::Block {
            is_write,
            moved,
            left,
        } => {
            let verb = if is_write { "written" } else { "read" };
            let effect = match channel.has_ignored_write {
                true => "has ignored the next command",
                false => "waits for the rest",
            };
            match moved {
                0 if !channel.has_ignored_write => because(
                    UnmovedBlock,
                    format!(
                        "the drive shows DRQ, and waits for {left} bytes of {name} to be {verb}"
                    ),
                ),
                0 => because(
                    UnmovedBlock,
                    format!(
                        "a block of {name} was never {verb}, so the drive still shows DRQ and {effect}"
                    ),
                ),
                _ => because(
                    PartialBlock,
                    format!(
                        "only {moved} of the {} bytes in a block of {name} were {verb}, so the drive still shows DRQ and {effect}",
                        moved + left
                    ),
                ),
            }
        }
        Phase::Idle => dma_fault(site).or_else(|| {
            let has_failed = channel.status.contains(Status::ERR);
            let command = site.command.as_ref().filter(|_| has_failed)?;
            let words = format!(
                "{name} {}, so no DRQ and no other status will come",
                ending(command)
            );
            because(CommandFailed, words)
        }),
    }
}

fn ahci_obstacle(site: &Site, port: &PortState) -> Option<Reason> {
    let (name, faults) = (command_name(site), under_faults(site));
    let failed = (site.command.as_ref()).filter(|it| it.result == CommandResult::Error);
    match port.link {
        _ if !port.is_enabled => because(
            PortStopped,
            "GHC.AE is clear, so the port's registers read as zero",
        ),
        LinkState::Empty => because(NoDrive, "the port has no drive"),
        LinkState::Gone => because(LinkDown, format!("the link is down{faults}")),
        LinkState::HeldDown => because(LinkDown, "PxSCTL.DET still holds the link down"),
        LinkState::NotSpunUp => because(LinkDown, "PxCMD.SUD is clear, so the link stays down"),
        LinkState::HeldInReset => because(HeldInReset, "no second FIS has cleared SRST"),
        LinkState::Up if site.dma_fault.is_some() => dma_fault(site),
        LinkState::Up if port.has_ignored_issue => because(
            PortStopped,
            "its command was issued with PxCMD.ST clear, and so was ignored",
        ),
        LinkState::Up if port.is_halted && port.is_started => {
            let error = match failed {
                Some(command) => format!("when {name} {}", ending(command)),
                None => format!("on an error{faults}"),
            };
            let words = format!(
                "the port stopped {error}; PxCI and PxSACT keep their bits until PxCMD.ST is cleared"
            );
            because(PortHalted, words)
        }
        LinkState::Up if port.is_busy && !port.is_bus_master => because(
            BusMasterStopped,
            "bus mastering is off in the PCI command register, so the controller cannot fetch the command",
        ),
        LinkState::Up if port.is_busy => match failed {
            Some(_) => None,
            None => hung(site),
        },
        LinkState::Up if port.orphans != 0 => because(
            BitWithoutCommand,
            format!(
                "bit {} of PxSACT belongs to no queued command, so nothing will clear it",
                port.orphans.trailing_zeros()
            ),
        ),
        LinkState::Up => None,
    }
}

fn dropped(site: &Site) -> Option<Reason> {
    let command = site.command.as_ref().filter(|it| it.has_ended())?;
    let is_owed = match site.state {
        State::Ide(channel) => channel.intrq != Intrq::Pending,
        State::Ahci(port) => !port.is_busy,
    };
    let is_dropped = command.faults.iter().any(|it| it.kind == "lost-irq");
    let words = format!(
        "{} ended with no interrupt, under the fault lost-irq",
        command.name
    );
    because(InterruptDropped, words).filter(|_| is_dropped && is_owed)
}

fn masked_by_port(site: &Site, port: &PortState) -> Option<Reason> {
    // Bits left from before a command that is still under way are not what the guest waits for.
    let is_news = !port.pending.is_empty() && (port.is_halted || !port.is_busy);
    let bits = Register::Port(port::IS).decode(site.value(Register::Port(port::IS)));
    let words = format!("PxIE enables none of the bits in PxIS ({})", bits.join(" "));
    because(MaskedAtController, words).filter(|_| is_news && !port.pending.intersects(port.enabled))
}

/// Follows an interrupt from the drive to the CPU, up to the first thing that is in its way.
fn undelivered(site: &Site, guest: &Guest) -> Option<Reason> {
    if let Some(reason) = dropped(site) {
        return Some(reason);
    }
    let acknowledgement = match site.state {
        State::Ide(channel) => match channel.intrq {
            Intrq::None => return None,
            Intrq::Cleared { was_sent } => return taken_back(site, was_sent),
            Intrq::Deselected => {
                let words = "the drive that has the interrupt is no longer selected";
                return because(MaskedAtDrive, words);
            }
            Intrq::Pending if channel.is_nien_set => {
                let words = "nIEN is set in Device Control, so the drive keeps its interrupt back";
                return because(MaskedAtDrive, words);
            }
            Intrq::Pending => "Status is read",
        },
        State::Ahci(port) => {
            let is_message = matches!(site.source, InterruptSource::Message { .. });
            if !port.pending.intersects(port.enabled) {
                return masked_by_port(site, &port);
            } else if port.is_busy && !port.is_halted {
                return None;
            } else if !port.may_interrupt {
                return because(MaskedAtController, "GHC.IE is clear");
            } else if is_message && !port.is_bus_master {
                let words =
                    "a message needs bus mastering, which is off in the PCI command register";
                return because(MaskedAtController, words);
            } else if is_message && port.owes_message {
                let words = "the port's bit in IS was never cleared, so no new message was sent";
                return because(EdgeLost, words);
            }
            "PxIS and IS are cleared"
        }
    };
    if site.is_intx_disabled {
        let words = "Interrupt Disable is set in the PCI command register";
        return because(MaskedAtController, words);
    }
    held_on_route(site.route, acknowledgement, guest)
}

fn taken_back(site: &Site, was_sent: bool) -> Option<Reason> {
    let mask = match site.route {
        _ if !was_sent => "the drive's interrupt was masked",
        // KVM's 8259 remembers an edge that came while it was masked.
        Route::Open {
            chip: InterruptChip::IoApic,
            rose_while_masked: true,
            ..
        } => "the line was masked at the I/O APIC",
        _ => return None,
    };
    let name = command_name(site);
    let words = format!("its own read of Status took back the interrupt for {name}, while {mask}");
    because(InterruptTakenBack, words)
}

fn held_on_route(route: Route, acknowledgement: &str, guest: &Guest) -> Option<Reason> {
    match route {
        Route::Masked => because(
            MaskedAtInterruptController,
            "neither the 8259 nor the I/O APIC lets it through: it is masked",
        ),
        Route::CascadeMasked => because(
            MaskedAtInterruptController,
            "the first 8259 masks IRQ 2, through which the second reaches the CPU",
        ),
        Route::NoReceiver => because(
            MaskedAtInterruptController,
            "it is addressed to no local APIC that is enabled",
        ),
        Route::InService(InterruptChip::Pic, line) => because(
            NoEoi,
            format!("IRQ {line} is still in service at the 8259, which has had no EOI"),
        ),
        Route::InService(_, vector) => because(
            NoEoi,
            format!(
                "vector {vector:02X}h is still in service at the local APIC, which has had no EOI"
            ),
        ),
        Route::Requested => {
            let interrupts_on = false;
            let is_off = guest.activity == Activity::Running { interrupts_on };
            because(MaskedAtCpu, "the CPU has interrupts off").filter(|_| is_off)
        }
        Route::Open {
            chip: chip @ InterruptChip::IoApic,
            is_edge_triggered: true,
            rose_while_masked: true,
        } => because(
            EdgeLost,
            format!("the line rose while it was masked at the {chip}, which lost that edge"),
        ),
        Route::Open {
            chip,
            is_edge_triggered: true,
            ..
        } if chip != InterruptChip::LocalApic => because(
            EdgeLost,
            format!(
                "the line is edge-triggered at the {chip}, and stays high until {acknowledgement}"
            ),
        ),
        Route::Open { .. } | Route::Unknown => None,
    }
}
