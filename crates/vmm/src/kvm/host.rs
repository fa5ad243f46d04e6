//! Opens KVM, and says how to mend a host where that fails.

use std::path::Path;

use kvm_ioctls::{Cap, Kvm, VmFd};

use crate::Error;

const NEEDED: [(Cap, &str); 4] = [
    (Cap::UserMemory, "user memory"),
    (Cap::Irqchip, "in-kernel interrupt controllers"),
    (Cap::SignalMsi, "MSI"),
    (Cap::ImmediateExit, "immediate exits"),
];

/// Checks that this user can open KVM, and that it has what the machine needs.
pub fn probe() -> Result<(), Error> {
    open().map(drop)
}

/// Whether this host's KVM is PVM, a software backend that interprets a guest's ring 0.
pub fn is_pvm() -> bool {
    Path::new("/sys/module/kvm_pvm").exists()
}

pub(super) fn is_amd_v() -> bool {
    Path::new("/sys/module/kvm_amd").exists() && !is_pvm()
}

/// Whether the CPU itself walks a guest's page tables, by EPT or NPT.
pub(crate) fn has_nested_paging() -> bool {
    let switches = ["kvm_intel/parameters/ept", "kvm_amd/parameters/npt"];
    let read = |switch| std::fs::read(Path::new("/sys/module").join(switch)).ok();
    // A kernel with both built in shows both.
    let values = Vec::from_iter(switches.into_iter().filter_map(read));
    !is_pvm() && !values.is_empty() && values.iter().all(|it| matches!(it[..], [b'Y' | b'1', ..]))
}

fn open() -> Result<Kvm, Error> {
    let kvm = Kvm::new().map_err(|error| Error::KvmUnavailable {
        problem: format!("cannot open /dev/kvm: {error}"),
        remedy: remedy(error.errno()),
    })?;
    if let Some((_, feature)) = NEEDED.iter().find(|(cap, _)| !kvm.check_extension(*cap)) {
        return Err(Error::KvmUnavailable {
            problem: format!("/dev/kvm does not offer {feature}"),
            remedy: "use Linux 4.11 or later on x86-64",
        });
    }
    Ok(kvm)
}

pub(super) fn create_vm() -> Result<(Kvm, VmFd), Error> {
    let kvm = open()?;
    loop {
        match kvm.create_vm() {
            Ok(vm) => return Ok((kvm, vm)),
            Err(error) if error.errno() == libc::EINTR => {}
            Err(error) => {
                return Err(Error::KvmUnavailable {
                    problem: format!("KVM cannot create a machine: {error}"),
                    remedy: remedy(error.errno()),
                });
            }
        }
    }
}

fn remedy(errno: i32) -> &'static str {
    match errno {
        libc::EACCES => {
            "join its group (`sudo usermod -aG kvm $USER`, then log in again), \
             or on a CI runner add a udev rule: \
             `echo 'KERNEL==\"kvm\", MODE=\"0666\"' | sudo tee /etc/udev/rules.d/99-kvm.rules && \
             sudo udevadm control --reload && sudo udevadm trigger --settle --name-match=kvm`"
        }
        libc::EPERM => "let the container use it, as with `docker run --device /dev/kvm`",
        libc::EBUSY => "stop the other hypervisor, such as VirtualBox, that holds the CPU",
        libc::ENOMEM | libc::EMFILE | libc::ENFILE => "free some memory or file descriptors",
        _ => {
            "turn on virtualization in the firmware (nested virtualization in a VM) and load \
             kvm_intel or kvm_amd; give a container `--device /dev/kvm`"
        }
    }
}
