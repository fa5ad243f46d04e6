//! A read-only page at ABAR with the registers' values. Reading it needs no exit; writing does.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use headcrash_devices::Storage;
use kvm_ioctls::Cap;
use vm_memory::VolatileMemory;

use crate::kvm::Vm;

pub(super) struct Mirror {
    vm: Arc<Vm>,
    address: Option<u64>,
}

impl Mirror {
    pub(super) fn new(vm: &Arc<Vm>) -> Option<Mirror> {
        vm.fd.check_extension(Cap::ReadonlyMem).then(|| Mirror {
            vm: vm.clone(),
            address: None,
        })
    }

    /// Moves it, or with `None` takes it away. Only while the vCPU is out of the guest.
    pub(super) fn place(&mut self, address: Option<u64>, storage: &mut Storage) {
        if address == self.address {
            return;
        }
        if self.address.is_some() && self.vm.place_register_page(None).is_ok() {
            self.address = None;
        }
        if address.is_some() && self.vm.place_register_page(address).is_ok() {
            self.address = address;
        }
        self.update(storage);
    }

    pub(super) fn update(&self, storage: &mut Storage) {
        if self.address.is_none() {
            return;
        }
        storage.mirror_ahci(|offset, value| {
            if let Ok(register) = self
                .vm
                .register_page
                .get_atomic_ref::<AtomicU32>(offset as usize)
            {
                register.store(value, Ordering::Release);
            }
        });
    }
}
