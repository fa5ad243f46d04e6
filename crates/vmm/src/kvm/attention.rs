//! What could reach a paused vCPU: the state of its flags and of KVM's interrupt controllers.

use std::ops::Range;

use kvm_bindings::{
    KVM_IRQCHIP_IOAPIC, KVM_IRQCHIP_PIC_MASTER, KVM_MP_STATE_HALTED, KVM_MP_STATE_INIT_RECEIVED,
    KVM_MP_STATE_UNINITIALIZED, kvm_irqchip, kvm_pic_state,
};
use kvm_ioctls::Error;
use vm_memory::{Bytes, GuestAddress};

use super::apic::{Apic, LINT0, MASKED, PERFORMANCE_COUNTERS};
use super::{Cpu, bits};
use crate::instruction;
use crate::layout::irq;
use crate::platform::Attention;

const UNSTARTED: [u32; 2] = [KVM_MP_STATE_UNINITIALIZED, KVM_MP_STATE_INIT_RECEIVED];
const APIC_ENABLED: u64 = 1 << 11;
/// Where the BIOS and its option ROMs are.
const FIRMWARE: Range<u64> = 0xC_0000..0x10_0000;

/// Whether an entry sends an SMI, an NMI or an INIT, which the interrupt flag does not hold back.
fn is_unmaskable(entry: u32) -> bool {
    entry & MASKED == 0 && matches!(entry >> 8 & 7, 2 | 4 | 5)
}

impl Cpu {
    /// One that the guest has not started counts too.
    pub(crate) fn is_halted(&self) -> Result<bool, Error> {
        let state = self.fd.get_mp_state()?.mp_state;
        Ok(state == KVM_MP_STATE_HALTED || UNSTARTED.contains(&state))
    }

    pub(crate) fn has_started(&self) -> Result<bool, Error> {
        Ok(!UNSTARTED.contains(&self.fd.get_mp_state()?.mp_state))
    }

    pub(crate) fn has_interrupts_on(&self) -> Result<bool, Error> {
        Ok(self.fd.get_regs()?.rflags & bits::INTERRUPTS_ON != 0)
    }

    pub(super) fn chip(&self, chip_id: u32) -> Result<kvm_irqchip, Error> {
        let mut chip = kvm_irqchip {
            chip_id,
            ..Default::default()
        };
        self.vm.fd.get_irqchip(&mut chip).map(|()| chip)
    }

    /// The low half of each pin's entry.
    pub(super) fn io_apic_entries(&self) -> Result<[u32; 24], Error> {
        let chip = self.chip(KVM_IRQCHIP_IOAPIC)?;
        // SAFETY: that ID selects this member of the union, and any entry can be read as bits.
        Ok(unsafe { chip.chip.ioapic.redirtbl.map(|entry| entry.bits as u32) })
    }

    pub(super) fn apic(&self) -> Result<Apic, Error> {
        self.fd.get_lapic().map(Apic)
    }

    pub(super) fn hears_pic(&self, apic: &Apic) -> Result<bool, Error> {
        Ok(apic.get(LINT0) & MASKED == 0 || self.fd.get_sregs()?.apic_base & APIC_ENABLED == 0)
    }

    /// The first 8259. All its lines are masked if its output does not reach the CPU.
    pub(super) fn pic(&self, apic: &Apic) -> Result<kvm_pic_state, Error> {
        let chip = self.chip(KVM_IRQCHIP_PIC_MASTER)?;
        // SAFETY: that ID selects this member of the union.
        let mut pic = unsafe { chip.chip.pic };
        if !self.hears_pic(apic)? {
            pic.imr = !0;
        }
        Ok(pic)
    }

    /// Whether the PIT's line is open at either interrupt controller.
    pub(crate) fn hears_pit(&self) -> Result<bool, Error> {
        Ok(self.pic(&self.apic()?)?.imr & 1 << irq::TIMER == 0
            || self.io_apic_entries()?[usize::from(irq::CASCADE)] & MASKED == 0)
    }

    /// Whether it would take an interrupt as soon as it ran. A halted one still shows as halted.
    pub(crate) fn has_interrupt_waiting(&self) -> Result<bool, Error> {
        let (events, apic) = (self.fd.get_vcpu_events()?, self.apic()?);
        let pic = self.pic(&apic)?;
        let requests = pic.irr & !pic.imr;
        let has_plain_priorities =
            pic.priority_add == 0 && pic.special_mask == 0 && pic.special_fully_nested_mode == 0;
        let is_held_back =
            has_plain_priorities && pic.isr.trailing_zeros() <= requests.trailing_zeros();
        let has_request = apic.has_request() || requests != 0 && !is_held_back;
        Ok(
            events.nmi.pending | events.nmi.injected | events.interrupt.injected != 0
                || has_request && self.has_interrupts_on()?,
        )
    }

    /// It covers the lines of the first 8259, where the keyboard and the serial ports are.
    pub(crate) fn attention(&self) -> Result<Attention, Error> {
        let (sregs, pic) = (self.fd.get_sregs()?, self.pic(&self.apic()?)?);
        let mut open_lines = u16::from(!pic.imr);
        for (pin, entry) in self.io_apic_entries()?.into_iter().enumerate().take(8) {
            open_lines |= u16::from(entry & MASKED == 0) << pin;
        }
        // The BIOS's handler would keep the keys from the kernel that it is about to load.
        let vector = u64::from(pic.irq_base) + u64::from(irq::KEYBOARD);
        let segment: u16 = (self.vm.memory().read_obj(GuestAddress(vector * 4 + 2))).unwrap_or(0);
        if sregs.cr0 & bits::PROTECTED == 0 && FIRMWARE.contains(&(u64::from(segment) << 4)) {
            open_lines &= !(1 << irq::KEYBOARD);
        }
        Ok(Attention {
            open_lines,
            interrupts_on: self.has_interrupts_on()?,
            is_halted: self.is_halted()?,
        })
    }

    /// Whether it has halted with interrupts off, and no NMI can come.
    pub(crate) fn cannot_wake(&self) -> Result<bool, Error> {
        Ok(self.is_halted()? && !self.has_interrupts_on()? && !self.may_get_nmi()?)
    }

    /// Whether it cannot wake, or jumps to itself with nothing to interrupt that.
    pub(crate) fn is_parked_for_good(&self) -> Result<bool, Error> {
        let is_open = self.fd.get_regs()?.rflags & (bits::INTERRUPTS_ON | bits::TRAP) != 0;
        Ok(!is_open
            && (self.is_halted()? || instruction::jumps_to_itself(&self.code()))
            && !self.may_get_nmi()?
            && !self.has_interrupt_waiting()?)
    }

    /// Whether one waits, or a timer, a counter or a device is set to send one.
    pub(crate) fn may_get_nmi(&self) -> Result<bool, Error> {
        let apic = self.apic()?;
        // The counters stand still in a halt.
        let counters = (!self.is_halted()?).then(|| apic.get(PERFORMANCE_COUNTERS));
        let local = counters.into_iter().chain([apic.get(LINT0)]);
        Ok(self.fd.get_vcpu_events()?.nmi.pending != 0
            || local.chain(self.io_apic_entries()?).any(is_unmaskable))
    }

    /// Whether it runs the BIOS's code. `None` once paging is on: the BIOS is then out of use.
    pub(crate) fn is_in_firmware(&self) -> Option<bool> {
        let pages = self.fd.get_sregs().ok()?.cr0 & bits::PAGING != 0;
        (!pages).then(|| FIRMWARE.contains(&self.instruction()))
    }
}
