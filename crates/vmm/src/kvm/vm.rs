//! The virtual machine: its memory and KVM's own interrupt controllers.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use kvm_bindings::{
    KVM_CAP_DISABLE_QUIRKS2, KVM_IRQ_ROUTING_IRQCHIP, KVM_IRQCHIP_IOAPIC, KVM_IRQCHIP_PIC_MASTER,
    KVM_IRQCHIP_PIC_SLAVE, KVM_MEM_READONLY, KVM_X86_QUIRK_SLOT_ZAP_ALL, KVMIO, KvmIrqRouting,
    kvm_enable_cap, kvm_irq_level, kvm_irq_routing_entry, kvm_irq_routing_irqchip, kvm_msi,
    kvm_userspace_memory_region,
};
use kvm_ioctls::{Kvm, VmFd};
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion, MmapRegion};
use vmm_sys_util::ioctl::ioctl_with_mut_ref;
use vmm_sys_util::ioctl_iowr_nr;

use super::{host, teardown};
use crate::Error;
use crate::error::Doing;
use crate::layout::{KVM_PRIVATE, PAGE, irq};

ioctl_iowr_nr!(IRQ_LINE_STATUS, KVMIO, 0x67, kvm_irq_level);

// Fields drop in this order: the holder must outlast `fd`, and the memory both.
pub(crate) struct Vm {
    pub(super) kvm: Kvm,
    pub(crate) fd: VmFd,
    _holder: Option<OwnedFd>,
    ram: GuestMemoryMmap,
    /// The BIOS image and the frame buffer, which the CPU reaches and DMA does not.
    device_memory: GuestMemoryMmap,
    /// What [`Vm::place_register_page`] shows the guest.
    pub(crate) register_page: MmapRegion,
    rose_while_masked: AtomicU32,
}

impl Vm {
    pub(crate) fn new(ram: GuestMemoryMmap, device_memory: GuestMemoryMmap) -> Result<Vm, Error> {
        let register_page = MmapRegion::new(PAGE as usize)
            .map_err(std::io::Error::other)
            .doing("allocate a page")?;
        let (kvm, fd) = host::create_vm()?;
        // Before Linux 6.12 this fails, and removing the register page drops all the guest's mappings.
        let _ = fd.enable_cap(&kvm_enable_cap {
            cap: KVM_CAP_DISABLE_QUIRKS2,
            args: [KVM_X86_QUIRK_SLOT_ZAP_ALL.into(), 0, 0, 0],
            ..Default::default()
        });

        // Memory comes first. Adding a device starts an SRCU grace period, which a later change of
        // memory slots would have to wait out.
        for (slot, region) in (0..).zip(ram.iter().chain(device_memory.iter())) {
            let region = kvm_userspace_memory_region {
                slot,
                flags: 0,
                guest_phys_addr: region.start_addr().0,
                memory_size: region.len(),
                userspace_addr: region.as_ptr() as u64,
            };
            // SAFETY: the regions do not overlap, and `Vm` keeps them mapped for as long as a vCPU
            // can run, since `Cpu` holds the `Vm`.
            unsafe { fd.set_user_memory_region(region) }.doing("give the guest its memory")?;
        }
        fd.set_identity_map_address(KVM_PRIVATE.start)
            .and_then(|()| fd.set_tss_address((KVM_PRIVATE.start + PAGE) as usize))
            .doing("prepare KVM for real mode")?;

        fd.create_irq_chip()
            .and_then(|()| fd.set_gsi_routing(&routing()))
            .doing("create the interrupt controllers")?;

        Ok(Vm {
            kvm,
            _holder: teardown::holder(&fd),
            fd,
            ram,
            device_memory,
            register_page,
            rose_while_masked: AtomicU32::new(0),
        })
    }

    pub(crate) fn memory(&self) -> &GuestMemoryMmap {
        &self.ram
    }

    pub(crate) fn device_memory(&self) -> &GuestMemoryMmap {
        &self.device_memory
    }

    /// Lets the guest read the register page at `address`, or takes it away.
    pub(crate) fn place_register_page(
        &self,
        address: Option<u64>,
    ) -> Result<(), kvm_ioctls::Error> {
        let region = kvm_userspace_memory_region {
            slot: (self.ram.num_regions() + self.device_memory.num_regions()) as u32,
            flags: KVM_MEM_READONLY,
            guest_phys_addr: address.unwrap_or(0),
            memory_size: address.map_or(0, |_| PAGE),
            userspace_addr: self.register_page.as_ptr() as u64,
        };
        // SAFETY: `Vm` keeps the page mapped as it does RAM, and KVM refuses a slot that overlaps.
        unsafe { self.fd.set_user_memory_region(region) }
    }

    pub(crate) fn set_irq(&self, line: u8, level: bool) {
        let mut change = kvm_irq_level {
            level: level.into(),
            ..Default::default()
        };
        change.__bindgen_anon_1.irq = line.into();
        // SAFETY: KVM reads and writes only that structure. It puts a status in the line's place,
        // which is negative if the line was masked. The call fails only without interrupt controllers.
        let status = unsafe {
            ioctl_with_mut_ref(&self.fd, IRQ_LINE_STATUS(), &mut change);
            change.__bindgen_anon_1.status
        };
        if level && status < 0 {
            (self.rose_while_masked).fetch_or(1 << line, Ordering::Relaxed);
        } else if level {
            (self.rose_while_masked).fetch_and(!(1 << line), Ordering::Relaxed);
        }
    }

    /// A bit for each line that was masked at the 8259 and the I/O APIC when it last rose.
    pub(super) fn rose_while_masked(&self) -> u32 {
        self.rose_while_masked.load(Ordering::Relaxed)
    }

    pub(crate) fn send_msi(&self, address: u64, data: u32) {
        // The guest chose the address. If no CPU answers to it, the message is lost.
        let _ = self.fd.signal_msi(kvm_msi {
            address_lo: address as u32,
            address_hi: (address >> 32) as u32,
            data,
            ..Default::default()
        });
    }
}

/// Each line goes to the I/O APIC, and the first sixteen to an 8259 too.
fn routing() -> KvmIrqRouting {
    let mut entries = Vec::new();
    for line in 0..24 {
        let Some(io_apic_pin) = irq::io_apic_pin(line) else {
            continue;
        };
        let pic = [KVM_IRQCHIP_PIC_MASTER, KVM_IRQCHIP_PIC_SLAVE].get(usize::from(line / 8));
        let on_pic = pic.map(|&pic| (pic, line % 8));
        for (irqchip, pin) in on_pic
            .into_iter()
            .chain([(KVM_IRQCHIP_IOAPIC, io_apic_pin)])
        {
            let mut entry = kvm_irq_routing_entry {
                gsi: line.into(),
                type_: KVM_IRQ_ROUTING_IRQCHIP,
                ..Default::default()
            };
            let pin = pin.into();
            entry.u.irqchip = kvm_irq_routing_irqchip { irqchip, pin };
            entries.push(entry);
        }
    }
    KvmIrqRouting::from_entries(&entries).expect("so few routes fit")
}
