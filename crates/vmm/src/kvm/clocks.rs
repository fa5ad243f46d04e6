//! The clocks that KVM keeps for a guest: the TSC, kvmclock, and the local APIC's timer.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use kvm_bindings::{
    KVM_CLOCK_REALTIME, KVM_VCPU_TSC_CTRL, KVM_VCPU_TSC_OFFSET, KVMIO, kvm_clock_data,
    kvm_device_attr,
};
use kvm_ioctls::{Error, VcpuFd};
use vmm_sys_util::ioctl::ioctl_with_ref;
use vmm_sys_util::ioctl_iow_nr;

use super::apic::{Apic, Timer};
use super::{Cpu, host, msrs, teardown};
use crate::clock::nanoseconds;

ioctl_iow_nr!(SET_DEVICE_ATTR, KVMIO, 0xE1, kvm_device_attr);
ioctl_iow_nr!(GET_DEVICE_ATTR, KVMIO, 0xE2, kvm_device_attr);

const MILLISECOND_NANOS: i128 = 1_000_000;

/// How far this host's KVM lets a guest's clocks be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeControl {
    /// All of them. A guest cannot tell that its clock has jumped.
    Full,
    /// All but `rdtsc`, which keeps the host's time. PVM is such a KVM.
    AllButTsc,
    /// Not well enough to skip idle time or take checkpoints. That needs Linux 5.16.
    None,
}

/// Tries it out, once.
pub fn time_control() -> TimeControl {
    static KNOWN: OnceLock<TimeControl> = OnceLock::new();
    let try_out = || {
        let (_, vm) = host::create_vm().ok()?;
        let holder = teardown::holder(&vm);
        let vcpu = vm.create_vcpu(0).ok()?;
        let wanted = tsc_offset(&vcpu).ok()?.wrapping_add(1 << 40);
        set_tsc_offset(&vcpu, wanted).ok()?;
        let follows = tsc_offset(&vcpu) == Ok(wanted);
        drop((vcpu, vm, holder));
        Some(match follows {
            true => TimeControl::Full,
            false => TimeControl::AllButTsc,
        })
    };
    *KNOWN.get_or_init(|| try_out().unwrap_or(TimeControl::None))
}

fn access_tsc_offset(vcpu: &VcpuFd, request: libc::c_ulong, mut value: u64) -> Result<u64, Error> {
    let attribute = kvm_device_attr {
        group: KVM_VCPU_TSC_CTRL,
        attr: KVM_VCPU_TSC_OFFSET.into(),
        addr: (&raw mut value).expose_provenance() as u64,
        flags: 0,
    };
    // SAFETY: KVM reads the attribute, and reads or writes the eight bytes that it points to.
    match unsafe { ioctl_with_ref(vcpu, request, &attribute) } {
        0 => Ok(value),
        _ => Err(Error::last()),
    }
}

fn tsc_offset(vcpu: &VcpuFd) -> Result<u64, Error> {
    access_tsc_offset(vcpu, GET_DEVICE_ATTR(), 0)
}

fn set_tsc_offset(vcpu: &VcpuFd, offset: u64) -> Result<(), Error> {
    access_tsc_offset(vcpu, SET_DEVICE_ATTR(), offset).map(drop)
}

/// What they showed at one instant.
#[derive(Clone, Copy)]
pub(crate) struct Clocks {
    pub(super) apic: Apic,
    tsc: u64,
    tsc_offset: u64,
    /// Zero if none is set.
    tsc_deadline: u64,
    tsc_khz: u32,
    kvmclock: kvm_clock_data,
}

impl Clocks {
    pub(crate) fn timer(&self) -> Timer {
        match self.tsc_deadline {
            _ if self.apic.is_timer_masked() => Timer::Silent,
            0 => self.apic.countdown(),
            // Only real time brings such a deadline nearer.
            _ if time_control() != TimeControl::Full => Timer::Due(Duration::ZERO),
            deadline => {
                let cycles = i128::from(deadline.saturating_sub(self.tsc));
                let nanos = cycles * MILLISECOND_NANOS / i128::from(self.tsc_khz.max(1));
                Timer::Due(Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX)))
            }
        }
    }

    /// Whether the local APIC's timer is, masked or not.
    pub(crate) fn is_counting(&self) -> bool {
        matches!(self.apic.countdown(), Timer::Due(_))
    }
}

impl Cpu {
    pub(crate) fn clocks(&self) -> Result<Clocks, Error> {
        let apic = self.apic()?;
        let registers = msrs::read(&self.fd, &[msrs::TSC, msrs::TSC_DEADLINE])?;
        let value = |place: usize| registers.get(place).map_or(0, |(_, value)| *value);
        let mut kvmclock = self.vm.fd.get_clock()?;
        if kvmclock.flags & KVM_CLOCK_REALTIME == 0 {
            let date = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            kvmclock.realtime = nanoseconds(date).cast_unsigned();
        }
        Ok(Clocks {
            apic,
            tsc: value(0),
            // No clock is set where KVM lacks this.
            tsc_offset: tsc_offset(&self.fd).unwrap_or(0),
            tsc_deadline: if apic.is_timer_by_tsc() { value(1) } else { 0 },
            tsc_khz: self.fd.get_tsc_khz()?,
            kvmclock,
        })
    }

    /// Moves those of all a machine's vCPUs ahead. Each one's `clocks` must be fresh, and the guest
    /// must not have run since.
    pub(crate) fn advance_clocks(
        cpus: &[&Cpu],
        clocks: &[Clocks],
        by: Duration,
    ) -> Result<(), Error> {
        for (cpu, clocks) in cpus.iter().zip(clocks) {
            let cycles =
                i128::from(nanoseconds(by)) * i128::from(clocks.tsc_khz) / MILLISECOND_NANOS;
            cpu.set_tsc_and_timer(clocks, cycles.try_into().unwrap_or(0), by)?;
        }
        // They share one kvmclock.
        let (vm, clocks) = (&cpus[0].vm, &clocks[0]);
        vm.fd.set_clock(&kvm_clock_data {
            clock: (clocks.kvmclock.clock).wrapping_add_signed(nanoseconds(by)),
            // KVM then adds the time that has passed since the reading.
            flags: KVM_CLOCK_REALTIME,
            ..clocks.kvmclock
        })
    }

    /// Makes them go on from an earlier reading, at which the guest stood as it does now.
    pub(crate) fn set_clocks(cpus: &[&Cpu], clocks: &[Clocks]) -> Result<(), Error> {
        // Moving every offset by one distance keeps the TSCs as far apart as they were.
        let host_tsc = |clocks: &Clocks| clocks.tsc.wrapping_sub(clocks.tsc_offset);
        let cycles = host_tsc(&clocks[0]).wrapping_sub(host_tsc(&cpus[0].clocks()?));
        for (cpu, clocks) in cpus.iter().zip(clocks) {
            cpu.set_tsc_and_timer(clocks, cycles, Duration::ZERO)?;
        }
        cpus[0].vm.fd.set_clock(&kvm_clock_data {
            clock: clocks[0].kvmclock.clock,
            ..Default::default()
        })
    }

    /// Moves the TSC's offset by `cycles` from that reading, and the APIC's timer to where it stands
    /// `later`. The TSC comes first, since on Intel's CPUs KVM times the APIC by it.
    fn set_tsc_and_timer(
        &self,
        clocks: &Clocks,
        cycles: u64,
        later: Duration,
    ) -> Result<(), Error> {
        if time_control() == TimeControl::Full {
            set_tsc_offset(&self.fd, clocks.tsc_offset.wrapping_add(cycles))?;
        }
        // KVM would restart one that is not counting.
        if clocks.is_counting() {
            let mut apic = clocks.apic;
            apic.count_down(later);
            self.fd.set_lapic(&apic.0)?;
        }
        // KVM turns a deadline into the host's time only when it is written.
        match clocks.tsc_deadline {
            0 => Ok(()),
            deadline => msrs::write(&self.fd, &[(msrs::TSC_DEADLINE, deadline)]),
        }
    }
}
