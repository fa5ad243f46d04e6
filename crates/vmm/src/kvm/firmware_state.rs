//! Leaves KVM's devices as a BIOS would, since directly booted kernels count on that.

use kvm_bindings::{KVM_IRQCHIP_PIC_MASTER, KVM_IRQCHIP_PIC_SLAVE, kvm_irqchip};
use kvm_ioctls::{Error, VcpuFd, VmFd};

use super::apic::{self, Apic};
use super::msrs;

const MTRRS_ON_WRITE_BACK: (u32, u64) = (0x2FF, 1 << 11 | 6);

pub(super) fn apply(vm: &VmFd, vcpu: &VcpuFd) -> Result<(), Error> {
    // Unmasked: the timer, keyboard, cascade and floppy; the RTC, mouse, FPU and primary IDE.
    // PCI's lines 10 and 11 are level-triggered.
    set_pic(vm, KVM_IRQCHIP_PIC_MASTER, 0x08, 0xB8, 0)?;
    set_pic(vm, KVM_IRQCHIP_PIC_SLAVE, 0x70, 0x8E, 0x0C)?;
    set_virtual_wire(vcpu)
}

pub(super) fn allow_caching(vcpu: &VcpuFd) {
    // It only makes a guest faster, so KVM may refuse it.
    let _ = msrs::write(vcpu, &[MTRRS_ON_WRITE_BACK]);
}

fn set_pic(vm: &VmFd, chip_id: u32, vector: u8, masked: u8, level: u8) -> Result<(), Error> {
    let mut chip = kvm_irqchip {
        chip_id,
        ..Default::default()
    };
    vm.get_irqchip(&mut chip)?;
    // SAFETY: the ID of an 8259 selects this member of the union.
    let pic = unsafe { &mut chip.chip.pic };
    (pic.irq_base, pic.imr, pic.elcr, pic.init4) = (vector, masked, level, 1);
    vm.set_irqchip(&chip)
}

/// The local APIC is on, and passes the 8259's interrupts through.
fn set_virtual_wire(vcpu: &VcpuFd) -> Result<(), Error> {
    const ENABLED: u32 = 0x1FF;
    const EXTERNAL: u32 = 0x700;
    const NMI: u32 = 0x400;
    let mut registers = Apic(vcpu.get_lapic()?);
    registers.set(apic::SPURIOUS_VECTOR, ENABLED);
    registers.set(apic::LINT0, EXTERNAL);
    registers.set(apic::LINT1, NMI);
    vcpu.set_lapic(&registers.0)
}

/// A CPU comes out of reset with this on, so SeaBIOS leaves it alone. KVM's has it off.
pub(super) fn allow_fast_strings(vcpu: &VcpuFd) {
    // The two higher bits say that the CPU lacks BTS and PEBS, and cannot be cleared.
    const MISC_ENABLE: (u32, u64) = (0x1A0, 1 | 3 << 11);
    // Like the MTRRs, it only makes a guest faster.
    let _ = msrs::write(vcpu, &[MISC_ENABLE]);
}
