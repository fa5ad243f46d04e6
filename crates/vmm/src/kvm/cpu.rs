//! A vCPU: what it says it is, and the state it starts in.

use std::sync::Arc;

use kvm_bindings::{
    CpuId, KVM_EXIT_INTERNAL_ERROR, KVM_MAX_CPUID_ENTRIES, kvm_dtable, kvm_regs, kvm_segment,
    kvm_sregs,
};
use kvm_ioctls::{Cap, VcpuFd};

use super::shared::{Kicker, SharedPage};
use super::{View, Vm, firmware_state};
use crate::Error;
use crate::boot::{Entry, KernelEntry};
use crate::error::Doing;
use crate::instruction;

/// Bits of RFLAGS, CR0, CR4 and EFER.
pub(crate) mod bits {
    pub(crate) const FLAGS_ALWAYS_SET: u64 = 1 << 1;
    pub(crate) const TRAP: u64 = 1 << 8;
    pub(crate) const INTERRUPTS_ON: u64 = 1 << 9;

    pub(crate) const PROTECTED: u64 = 1 << 0;
    pub(crate) const HAS_387: u64 = 1 << 4;
    pub(crate) const WRITE_PROTECT: u64 = 1 << 16;
    pub(crate) const PAGING: u64 = 1 << 31;

    pub(crate) const LARGE_PAGES: u64 = 1 << 4;
    pub(crate) const PAE: u64 = 1 << 5;
    pub(crate) const SSE: u64 = 1 << 9 | 1 << 10;
    pub(crate) const FIVE_LEVELS: u64 = 1 << 12;
    pub(crate) const VMX_ENABLED: u64 = 1 << 13;

    pub(crate) const LONG_MODE_ENABLED: u64 = 1 << 8;
    pub(crate) const LONG_MODE_ACTIVE: u64 = 1 << 10;
    pub(crate) const SVM_ENABLED: u64 = 1 << 12;
}

pub(crate) struct Cpu {
    /// From 0. It is also its APIC ID.
    pub(crate) number: usize,
    pub(crate) fd: VcpuFd,
    pub(crate) shared: SharedPage,
    /// A debugger is stepping it, and the instruction has made an exit.
    pub(crate) is_mid_step: bool,
    /// It also keeps the guest's memory mapped.
    pub(super) vm: Arc<Vm>,
}

impl Cpu {
    /// Only the first starts at `entry`. The others wait for the guest's INIT and SIPI.
    pub(crate) fn new(vm: &Arc<Vm>, number: usize, entry: &Entry) -> Result<Cpu, Error> {
        let fd = vm.fd.create_vcpu(number as u64).doing("create a vCPU")?;
        cpuid(vm, number as u32)
            .and_then(|cpuid| fd.set_cpuid2(&cpuid))
            .doing("set the vCPU's features")?;
        if number > 0 {
            // KVM leaves the newest vCPU out of its map of APICs until one of them changes, and an
            // INIT to it would be lost.
            (fd.get_lapic().and_then(|apic| fd.set_lapic(&apic))).doing("reset a local APIC")?;
        }
        firmware_state::allow_fast_strings(&fd);
        if let Entry::Kernel(entry) = entry {
            firmware_state::allow_caching(&fd);
            if number == 0 {
                firmware_state::apply(&vm.fd, &fd).doing("set up the interrupt controllers")?;
                enter(&fd, entry).doing("set the vCPU's registers")?;
            }
        }
        Ok(Cpu {
            number,
            shared: SharedPage::map(&fd).doing("map the vCPU's state")?,
            fd,
            is_mid_step: false,
            vm: vm.clone(),
        })
    }

    /// Maps some of the memory that KVM shares through the vCPU.
    pub(crate) fn map(&self, offset: u64, len: usize) -> std::io::Result<vm_memory::MmapRegion> {
        super::shared::map(&self.fd, offset, len)
    }

    /// The vCPU must run on the calling thread.
    pub(crate) fn kicker(&self) -> Result<Kicker, Error> {
        Kicker::new(self.shared.clone()).doing("set up the vCPU's signal")
    }

    /// The linear address of the current instruction.
    pub(crate) fn instruction(&self) -> u64 {
        let sregs = self.fd.get_sregs().unwrap_or_default();
        code_address(&sregs, self.fd.get_regs().unwrap_or_default().rip)
    }

    /// The bytes there, as far as they are mapped to memory.
    pub(crate) fn code(&self) -> Vec<u8> {
        let (vm, sregs) = (&*self.vm, &self.fd.get_sregs().unwrap_or_default());
        let address = code_address(sregs, self.fd.get_regs().unwrap_or_default().rip);
        View { vm, sregs }.read(address, instruction::LONGEST)
    }

    pub(crate) fn vm(&self) -> &Arc<Vm> {
        &self.vm
    }

    pub(crate) fn is_in_ring_0(&self) -> Result<bool, kvm_ioctls::Error> {
        Ok(self.fd.get_sregs()?.ss.dpl == 0)
    }

    /// KVM's code for the internal error that the vCPU last left for, if it did.
    pub(crate) fn internal_error(&mut self) -> Option<u32> {
        let run = self.fd.get_kvm_run();
        if run.exit_reason != KVM_EXIT_INTERNAL_ERROR {
            return None;
        }
        // SAFETY: that exit reason selects this member of the union.
        Some(unsafe { run.__bindgen_anon_1.internal.suberror })
    }
}

/// 2, 4 or 8, by the mode of the code.
pub(crate) fn word_bytes(sregs: &kvm_sregs) -> u64 {
    match (is_64_bit_code(sregs), sregs.cs.db) {
        (true, _) => 8,
        (_, 1) => 4,
        _ => 2,
    }
}

fn is_64_bit_code(sregs: &kvm_sregs) -> bool {
    sregs.efer & bits::LONG_MODE_ACTIVE != 0 && sregs.cs.l != 0
}

/// Outside 64-bit code it wraps at 4 GiB, by which some higher-half kernels run without paging.
pub(crate) fn code_address(sregs: &kvm_sregs, offset: u64) -> u64 {
    match is_64_bit_code(sregs) {
        true => offset,
        false => sregs.cs.base.wrapping_add(offset) & u64::from(u32::MAX),
    }
}

/// All that KVM supports, as a package of one core with one thread.
fn cpuid(vm: &Vm, apic_id: u32) -> Result<CpuId, kvm_ioctls::Error> {
    const TSC_DEADLINE: u32 = 1 << 24;
    const HYPERVISOR: u32 = 1 << 31;
    const XSAVE: u32 = 1 << 26;
    const FMA_AVX_AND_F16C: u32 = 1 << 12 | 1 << 28 | 1 << 29;
    const AVX2: u32 = 1 << 5;
    const HYPER_THREADING: u32 = 1 << 28;
    const CACHE_SHARERS: u32 = !0 << 14;

    let mut cpuid = vm.kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)?;
    // AVX cannot be turned on without XSAVE, yet a nested host may offer just the one.
    let lacks_xsave =
        (cpuid.as_slice().iter()).any(|leaf| leaf.function == 1 && leaf.ecx & XSAVE == 0);
    for leaf in cpuid.as_mut_slice() {
        match leaf.function {
            1 => {
                leaf.ebx = leaf.ebx & 0xFFFF | 1 << 16 | apic_id << 24;
                leaf.ecx |= HYPERVISOR;
                if vm.kvm.check_extension(Cap::TscDeadlineTimer) {
                    leaf.ecx |= TSC_DEADLINE;
                }
                leaf.edx &= !HYPER_THREADING;
                if lacks_xsave {
                    leaf.ecx &= !FMA_AVX_AND_F16C;
                }
            }
            7 if lacks_xsave && leaf.index == 0 => leaf.ebx &= !AVX2,
            4 | 0x8000_001D => leaf.eax &= !CACHE_SHARERS,
            // The topology leaves, which describe the host.
            0xB | 0x1F => (leaf.eax, leaf.ebx, leaf.ecx, leaf.edx) = (0, 0, 0, apic_id),
            0x8000_001E => (leaf.eax, leaf.ebx, leaf.ecx, leaf.edx) = (apic_id, 0, apic_id, 0),
            0x8000_0008 => leaf.ecx = 0,
            _ => {}
        }
    }
    Ok(cpuid)
}

fn enter(fd: &VcpuFd, entry: &KernelEntry) -> Result<(), kvm_ioctls::Error> {
    const DATA: u8 = 0x3;
    const CODE: u8 = 0xB;

    let mut sregs = fd.get_sregs()?;
    let data = kvm_segment {
        limit: u32::MAX,
        selector: entry.code_selector + 8,
        type_: DATA,
        present: 1,
        db: 1,
        s: 1,
        g: 1,
        ..Default::default()
    };
    (sregs.ds, sregs.es, sregs.fs, sregs.gs, sregs.ss) = (data, data, data, data, data);
    sregs.cs = kvm_segment {
        selector: entry.code_selector,
        type_: CODE,
        ..data
    };
    sregs.gdt = kvm_dtable {
        base: entry.gdt,
        limit: data.selector + 7,
        ..Default::default()
    };
    // With no IDT, an early exception is a triple fault at the guilty instruction.
    sregs.idt = kvm_dtable::default();
    sregs.cr0 = bits::PROTECTED | bits::HAS_387;
    if let Some(page_table) = entry.page_table {
        (sregs.cs.l, sregs.cs.db) = (1, 0);
        sregs.cr0 |= bits::PAGING;
        sregs.cr3 = page_table;
        sregs.cr4 = bits::PAE | bits::SSE;
        sregs.efer = bits::LONG_MODE_ENABLED | bits::LONG_MODE_ACTIVE;
    }
    fd.set_sregs(&sregs)?;
    fd.set_regs(&kvm_regs {
        rflags: bits::FLAGS_ALWAYS_SET,
        ..entry.registers
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_address_wraps_at_4_gib_outside_64_bit_code() {
        let mut sregs = kvm_sregs::default();
        sregs.cs.base = 0x4000_0000;
        assert_eq!(code_address(&sregs, 0xC010_0000), 0x10_0000);
        sregs.cs.l = 1;
        assert_eq!(code_address(&sregs, 0xC010_0000), 0x10_0000);
        sregs.efer = bits::LONG_MODE_ACTIVE;
        assert_eq!(code_address(&sregs, !0 << 31), !0 << 31);
    }
}
