//! What KVM holds of a machine at one instant: the vCPUs and the interrupt controllers.

use std::ops::Range;
use std::time::Duration;

use kvm_bindings::{
    KVM_IRQCHIP_IOAPIC, KVM_IRQCHIP_PIC_MASTER, KVM_IRQCHIP_PIC_SLAVE, kvm_debugregs, kvm_irqchip,
    kvm_mp_state, kvm_regs, kvm_sregs, kvm_vcpu_events, kvm_xcrs, kvm_xsave,
};
use kvm_ioctls::Error;

use super::{Clocks, Cpu, Timer, bits, host, msrs};

/// The variable and the fixed MTRRs, and their default type. KVM's list leaves them out.
const MTRRS: [Range<u32>; 5] = [
    0x200..0x210,
    0x250..0x251,
    0x258..0x25A,
    0x268..0x270,
    0x2FF..0x300,
];
/// The guest is not offered these.
const HYPER_V: Range<u32> = 0x4000_0000..0x4000_0200;
/// Writing one is a request for the date.
const WALL_CLOCKS: [u32; 2] = [0x11, 0x4B56_4D00];
const TASK_IS_BUSY: u8 = 2;

pub(crate) struct SavedCpus {
    /// Both are by the vCPU's number.
    cpus: Vec<SavedCpu>,
    clocks: Vec<Clocks>,
    chips: [kvm_irqchip; 3],
}

struct SavedCpu {
    regs: kvm_regs,
    sregs: kvm_sregs,
    xsave: [u32; 1024],
    xcrs: kvm_xcrs,
    debug_regs: kvm_debugregs,
    mp_state: kvm_mp_state,
    events: kvm_vcpu_events,
    msrs: Vec<(u32, u64)>,
}

impl SavedCpus {
    /// The first step, which fixes the instant.
    pub(crate) fn clocks(cpus: &[&Cpu]) -> Result<Vec<Clocks>, Error> {
        // KVM takes a pending INIT or SIPI when it is asked for that state, and so resets the APIC.
        let read = |cpu: &&Cpu| cpu.fd.get_mp_state().and_then(|_| cpu.clocks());
        cpus.iter().map(read).collect()
    }

    /// No vCPU may have run since its `clocks` were read.
    pub(crate) fn new(
        cpus: &[&Cpu],
        clocks: &[Clocks],
        msr_numbers: &[u32],
    ) -> Result<SavedCpus, Error> {
        Ok(SavedCpus {
            cpus: (cpus.iter().map(|cpu| cpu.save(msr_numbers))).collect::<Result<_, _>>()?,
            clocks: clocks.to_vec(),
            chips: [
                cpus[0].chip(KVM_IRQCHIP_PIC_MASTER)?,
                cpus[0].chip(KVM_IRQCHIP_PIC_SLAVE)?,
                cpus[0].chip(KVM_IRQCHIP_IOAPIC)?,
            ],
        })
    }

    /// For as many vCPUs, new or [reusable](Cpu::make_reusable), whose memory is in place.
    pub(crate) fn restore(&self, cpus: &[&Cpu]) -> Result<(), Error> {
        for ((cpu, saved), clocks) in cpus.iter().zip(&self.cpus).zip(&self.clocks) {
            cpu.restore(saved, clocks)?;
        }
        Cpu::set_clocks(cpus, &self.clocks)?;
        // Last, since they pass on the interrupts that they hold, to any of the APICs.
        (self.chips.iter()).try_for_each(|chip| cpus[0].vm.fd.set_irqchip(chip))
    }
}

impl Cpu {
    /// The MSRs that hold state, other than the time.
    pub(crate) fn msrs_to_save(&self) -> Result<Vec<u32>, Error> {
        let mut numbers = self.vm.kvm.get_msr_index_list()?.as_slice().to_vec();
        numbers.extend(MTRRS.into_iter().flatten());
        numbers.retain(|number| {
            !(HYPER_V.contains(number)
                || WALL_CLOCKS.contains(number)
                || [msrs::TSC, msrs::TSC_DEADLINE].contains(number))
        });
        let present = msrs::read(&self.fd, &numbers)?;
        Ok(present.into_iter().map(|(number, _)| number).collect())
    }

    /// Whether the guest may be running guests of its own, whose state is not saved.
    pub(crate) fn is_hypervisor(&self) -> Result<bool, Error> {
        let sregs = self.fd.get_sregs()?;
        Ok(sregs.cr4 & bits::VMX_ENABLED != 0 || sregs.efer & bits::SVM_ENABLED != 0)
    }

    /// Clears what a run has left in KVM that a restore does not set. Returns whether it could.
    pub(crate) fn make_reusable(&mut self) -> Result<bool, Error> {
        // KVM would otherwise finish the last exit's instruction in the next run.
        self.shared.leave_after_this_instruction();
        let is_finished = matches!(self.fd.run(), Err(error) if error.errno() == libc::EINTR);
        if !is_finished || self.is_hypervisor()? {
            return Ok(false);
        }
        msrs::write(&self.fd, &[(msrs::TSC_DEADLINE, 0)])?;
        let mut apic = self.apic()?;
        apic.stop_timer();
        self.fd.set_lapic(&apic.0)?;
        // The guest's page tables are about to change. A change of CR0 makes KVM flush the TLB.
        let mut sregs = self.fd.get_sregs()?;
        sregs.cr0 ^= bits::WRITE_PROTECT;
        self.fd.set_sregs(&sregs).map(|()| true)
    }

    fn save(&self, msr_numbers: &[u32]) -> Result<SavedCpu, Error> {
        Ok(SavedCpu {
            mp_state: self.fd.get_mp_state()?,
            regs: self.fd.get_regs()?,
            sregs: self.fd.get_sregs()?,
            xsave: self.fd.get_xsave()?.region,
            xcrs: self.fd.get_xcrs()?,
            debug_regs: self.fd.get_debug_regs()?,
            events: self.fd.get_vcpu_events()?,
            msrs: msrs::read(&self.fd, msr_numbers)?,
        })
    }

    /// Its timers and its TSC are left for [`Cpu::set_clocks`].
    fn restore(&self, saved: &SavedCpu, clocks: &Clocks) -> Result<(), Error> {
        self.fd.set_regs(&saved.regs)?;
        let mut sregs = saved.sregs;
        if host::is_amd_v() {
            // KVM adds this bit when it reads the register, and an emulated AMD-V then fails on it.
            sregs.tr.type_ &= !TASK_IS_BUSY;
        }
        // They hold the APIC's base and mode, which its registers depend on.
        self.fd.set_sregs(&sregs)?;
        let xsave = kvm_xsave {
            region: saved.xsave,
            ..Default::default()
        };
        // SAFETY: KVM reads beyond the structure only for features that a process must ask for.
        unsafe { self.fd.set_xsave(&xsave) }?;
        // A host without XSAVE has none, and refuses the call.
        if saved.xcrs.nr_xcrs > 0 {
            self.fd.set_xcrs(&saved.xcrs)?;
        }
        self.fd.set_debug_regs(&saved.debug_regs)?;
        let mut apic = clocks.apic;
        if apic.countdown() == Timer::Spent {
            // Its interrupt may still be owed. One too many is harmless, and one too few is a hang.
            apic.count_down(Duration::ZERO);
        }
        self.fd.set_lapic(&apic.0)?;

        // KVM lets some be read that it does not let be written, and those never change.
        let numbers = Vec::from_iter(saved.msrs.iter().map(|(number, _)| *number));
        let present = msrs::read(&self.fd, &numbers)?;
        let changed = saved
            .msrs
            .iter()
            .copied()
            .filter(|msr| !present.contains(msr));
        msrs::write(&self.fd, &Vec::from_iter(changed))?;

        self.fd.set_mp_state(saved.mp_state)?;
        self.fd.set_vcpu_events(&saved.events)
    }
}
