//! Reading and writing model-specific registers.

use kvm_bindings::{KVM_MAX_MSR_ENTRIES, Msrs, kvm_msr_entry};
use kvm_ioctls::{Error, VcpuFd};

pub(super) const TSC: u32 = 0x10;
pub(super) const TSC_DEADLINE: u32 = 0x6E0;

fn list(registers: impl Iterator<Item = (u32, u64)>) -> Msrs {
    let entry = |(index, data)| kvm_msr_entry {
        index,
        data,
        ..Default::default()
    };
    // KVM takes one fewer than the list can hold.
    let entries = Vec::from_iter(registers.take(KVM_MAX_MSR_ENTRIES - 1).map(entry));
    Msrs::from_entries(&entries).expect("so many fit")
}

/// Each register's number and value. It leaves out those that this vCPU lacks.
pub(super) fn read(vcpu: &VcpuFd, mut numbers: &[u32]) -> Result<Vec<(u32, u64)>, Error> {
    let mut values = Vec::new();
    while !numbers.is_empty() {
        let mut entries = list(numbers.iter().map(|&number| (number, 0)));
        let count = vcpu.get_msrs(&mut entries)?;
        values.extend((entries.as_slice()[..count].iter()).map(|entry| (entry.index, entry.data)));
        numbers = &numbers[count + usize::from(count < entries.as_slice().len())..];
    }
    Ok(values)
}

/// Writes them in order, up to the first that KVM refuses.
pub(super) fn write(vcpu: &VcpuFd, registers: &[(u32, u64)]) -> Result<(), Error> {
    match vcpu.set_msrs(&list(registers.iter().copied()))? {
        count if count == registers.len() => Ok(()),
        _ => Err(Error::new(libc::EINVAL)),
    }
}
