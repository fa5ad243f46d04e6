//! Leaves KVM's devices as a BIOS would, since directly booted kernels count on that.

use kvm_bindings::{
    KVM_IRQCHIP_PIC_MASTER, KVM_IRQCHIP_PIC_SLAVE, Msrs, kvm_irqchip, kvm_msr_entry,
};
use kvm_ioctls::{Error, VcpuFd, VmFd};

pub(super) fn apply(vm: &VmFd, vcpu: &VcpuFd) -> Result<(), Error> {
    // Unmasked: the timer, keyboard, cascade and floppy; the RTC, mouse, FPU and primary IDE.
    // PCI's lines 10 and 11 are level-triggered.
    set_pic(vm, KVM_IRQCHIP_PIC_MASTER, 0x08, 0xB8, 0)?;
    set_pic(vm, KVM_IRQCHIP_PIC_SLAVE, 0x70, 0x8E, 0x0C)?;
    start_timer(vm)?;
    set_virtual_wire(vcpu)?;
    set_msrs(vcpu)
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

/// 18.2 interrupts a second.
fn start_timer(vm: &VmFd) -> Result<(), Error> {
    const RATE_GENERATOR: u8 = 2;
    const LOW_THEN_HIGH: u8 = 3;
    let mut pit = vm.get_pit2()?;
    let channel = &mut pit.channels[0];
    (channel.mode, channel.count) = (RATE_GENERATOR, 0x1_0000);
    channel.rw_mode = LOW_THEN_HIGH;
    (channel.read_state, channel.write_state) = (LOW_THEN_HIGH, LOW_THEN_HIGH);
    vm.set_pit2(&pit)
}

/// The local APIC is on, and passes the 8259's interrupts through.
fn set_virtual_wire(vcpu: &VcpuFd) -> Result<(), Error> {
    const SPURIOUS_VECTOR: (usize, u32) = (0xF0, 0x1FF);
    const LINT0_EXTERNAL: (usize, u32) = (0x350, 0x700);
    const LINT1_NMI: (usize, u32) = (0x360, 0x400);
    let mut apic = vcpu.get_lapic()?;
    for (offset, value) in [SPURIOUS_VECTOR, LINT0_EXTERNAL, LINT1_NMI] {
        apic.regs[offset..offset + 4].copy_from_slice(&value.to_le_bytes().map(u8::cast_signed));
    }
    vcpu.set_lapic(&apic)
}

fn set_msrs(vcpu: &VcpuFd) -> Result<(), Error> {
    const MTRRS_ON_WRITE_BACK: (u32, u64) = (0x2FF, 1 << 11 | 6);
    // The two higher bits say that the CPU lacks BTS and PEBS, and cannot be cleared.
    const FAST_STRINGS: (u32, u64) = (0x1A0, 1 | 3 << 11);
    let entries = [MTRRS_ON_WRITE_BACK, FAST_STRINGS].map(|(index, data)| kvm_msr_entry {
        index,
        data,
        ..Default::default()
    });
    // Both only make a guest faster, so KVM may take fewer than it is given.
    let entries = Msrs::from_entries(&entries).expect("two entries fit");
    vcpu.set_msrs(&entries).map(drop)
}
