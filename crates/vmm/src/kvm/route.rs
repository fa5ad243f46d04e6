//! How KVM's interrupt controllers treat a disk controller's interrupt.

use headcrash_devices::{InterruptChip, InterruptSource, Route};
use kvm_bindings::{KVM_IRQCHIP_PIC_SLAVE, kvm_pic_state};
use kvm_ioctls::Error;

use super::Cpu;
use super::apic::{Apic, MASKED};
use crate::layout::irq;

const LEVEL_TRIGGERED: u32 = 1 << 15;
/// The address of a message, without the bits that choose a CPU.
const LOCAL_APICS: u64 = 0xFEE;

/// The interrupt controllers at one instant.
pub(crate) struct Chips {
    /// Both 8259s' registers, with a bit for each of the 16 lines.
    pic: Pic,
    /// The low half of each pin's entry.
    io_apic: [u32; 24],
    apics: Vec<Apic>,
    /// The lines that were masked at both when they last rose.
    rose_while_masked: u32,
}

#[derive(Clone, Copy, Default)]
struct Pic {
    masked: u16,
    requested: u16,
    in_service: u16,
    level_triggered: u16,
    /// The local APIC passes their interrupts on, or is off.
    reaches_cpu: bool,
}

impl Chips {
    /// `cpus` starts with the first, which alone hears the 8259.
    pub(crate) fn read(cpus: &[&Cpu]) -> Result<Chips, Error> {
        let apics: Vec<Apic> = cpus.iter().map(|it| it.apic()).collect::<Result<_, _>>()?;
        let (cpu, chip) = (cpus[0], cpus[0].chip(KVM_IRQCHIP_PIC_SLAVE)?);
        // SAFETY: that ID selects this member of the union.
        let pics = [cpu.pic(&apics[0])?, unsafe { chip.chip.pic }];
        let both = |register: fn(kvm_pic_state) -> u8| u16::from_le_bytes(pics.map(register));
        Ok(Chips {
            pic: Pic {
                masked: both(|it| it.imr),
                requested: both(|it| it.irr),
                in_service: both(|it| it.isr),
                level_triggered: both(|it| it.elcr),
                reaches_cpu: cpu.hears_pic(&apics[0])?,
            },
            io_apic: cpu.io_apic_entries()?,
            apics,
            rose_while_masked: cpu.vm().rose_while_masked(),
        })
    }

    pub(crate) fn route(&self, source: InterruptSource) -> Route {
        let (line, entry) = match source {
            InterruptSource::Line(line) => (line, self.io_apic[usize::from(line)]),
            InterruptSource::Message { address, .. } if address >> 20 != LOCAL_APICS => {
                return Route::NoReceiver;
            }
            InterruptSource::Message { data, .. } => {
                return self.at_apics(data as u8).unwrap_or(Route::Open {
                    chip: InterruptChip::LocalApic,
                    is_edge_triggered: true,
                    rose_while_masked: false,
                });
            }
        };
        let open = |chip, is_edge_triggered| Route::Open {
            chip,
            is_edge_triggered,
            rose_while_masked: self.rose_while_masked >> line & 1 != 0,
        };
        let (pic, bit) = (self.pic, 1 << line);
        if entry & MASKED == 0 {
            let open = open(InterruptChip::IoApic, entry & LEVEL_TRIGGERED == 0);
            self.at_apics(entry as u8).unwrap_or(open)
        } else if pic.masked & bit != 0 || !pic.reaches_cpu {
            Route::Masked
        } else if pic.masked & 1 << irq::CASCADE != 0 {
            // Guests turn the 8259s off by masking all of the first one's lines.
            match pic.masked as u8 {
                u8::MAX => Route::Masked,
                _ => Route::CascadeMasked,
            }
        } else if pic.requested & bit == 0 {
            open(InterruptChip::Pic, pic.level_triggered & bit == 0)
        } else {
            // In the order of priority. The disks' lines are all on the second 8259.
            let mut ahead = (0..irq::CASCADE).chain(8..=line).chain([irq::CASCADE]);
            let blocker = ahead.find(|it| pic.in_service >> it & 1 != 0);
            blocker.map_or(Route::Requested, |it| {
                Route::InService(InterruptChip::Pic, it)
            })
        }
    }

    /// `None` if nothing waits there, and nothing is in the way.
    fn at_apics(&self, vector: u8) -> Option<Route> {
        if !self.apics.iter().any(Apic::is_enabled) {
            return Some(Route::NoReceiver);
        }
        let apic = self.apics.iter().find(|it| it.is_requested(vector))?;
        let blocker = apic
            .highest_in_service()
            .filter(|it| it >> 4 >= vector >> 4);
        Some(blocker.map_or(Route::Requested, |it| {
            Route::InService(InterruptChip::LocalApic, it)
        }))
    }
}

#[cfg(test)]
mod tests {
    use InterruptChip::{IoApic, LocalApic};

    use super::*;

    fn open(chip: InterruptChip, is_edge_triggered: bool) -> Route {
        Route::Open {
            chip,
            is_edge_triggered,
            rose_while_masked: false,
        }
    }

    #[test]
    fn a_line_is_followed_to_the_first_thing_in_its_way() {
        let behind = |line| Route::InService(InterruptChip::Pic, line);
        // The 8259s' masks, requests and lines in service; pin 14's entry; the local APIC's
        // spurious vector register, and its requests and vectors in service from 40h on.
        for ([masked, requested, in_service], entry, apic, expected) in [
            ([0xFFFF, 0, 0], MASKED, [0x1FF, 0, 0], Route::Masked),
            ([0x00FF, 0, 0], MASKED, [0x1FF, 0, 0], Route::Masked),
            ([0x0004, 0, 0], MASKED, [0x1FF, 0, 0], Route::CascadeMasked),
            (
                [0, 0, 0x4004],
                MASKED,
                [0x1FF, 0, 0],
                open(InterruptChip::Pic, true),
            ),
            ([0, 0x4000, 0x8008], MASKED, [0x1FF, 0, 0], Route::Requested),
            ([0, 0x4000, 0x4004], MASKED, [0x1FF, 0, 0], behind(14)),
            ([0, 0x4000, 0x0004], MASKED, [0x1FF, 0, 0], behind(2)),
            ([0, 0x4000, 0x0001], MASKED, [0x1FF, 0, 0], behind(0)),
            ([0xFFFF, 0, 0], 0x40, [0x1FF, 0, 1], open(IoApic, true)),
            ([0xFFFF, 0, 0], 0x8040, [0x1FF, 0, 0], open(IoApic, false)),
            ([0xFFFF, 0, 0], 0x40, [0x0FF, 0, 0], Route::NoReceiver),
            ([0xFFFF, 0, 0], 0x50, [0x1FF, 1 << 16, 1], Route::Requested),
            (
                [0xFFFF, 0, 0],
                0x41,
                [0x1FF, 2, 1],
                Route::InService(LocalApic, 0x40),
            ),
        ] {
            let mut local = Apic(Default::default());
            for (register, value) in [0xF0, 0x220, 0x120].into_iter().zip(apic) {
                local.set(register, value);
            }
            let chips = Chips {
                pic: Pic {
                    masked,
                    requested,
                    in_service,
                    reaches_cpu: true,
                    ..Pic::default()
                },
                io_apic: [entry; 24],
                apics: vec![local],
                rose_while_masked: 0,
            };
            assert_eq!(chips.route(InterruptSource::Line(14)), expected);
        }
    }
}
