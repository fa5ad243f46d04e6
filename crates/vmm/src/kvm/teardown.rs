//! Leaves the destruction of a VM to a kernel thread.
//!
//! Whoever drops the last reference to a VM waits for several SRCU grace periods, which takes many
//! times longer than a short guest runs. An io_uring instance releases its registered files from a
//! work queue, so one that holds the VM takes the wait off this process.

use std::os::fd::{AsRawFd, OwnedFd};

use kvm_ioctls::VmFd;
use rustix::io_uring::{IoringRegisterOp, io_uring_params, io_uring_register, io_uring_setup};

/// Returns a holder of `vm`: close it after every other descriptor of the VM and its vCPU. Where
/// io_uring is not allowed there is none, and the last `close` waits.
pub(super) fn holder(vm: &VmFd) -> Option<OwnedFd> {
    // SAFETY: no option is set, so the parameters name no descriptor.
    let ring = unsafe { io_uring_setup(1, &mut io_uring_params::default()) }.ok()?;
    let files = [vm.as_raw_fd()];
    // SAFETY: the kernel reads one descriptor from the array, and `vm` keeps that open.
    unsafe {
        io_uring_register(
            &ring,
            IoringRegisterOp::RegisterFiles,
            files.as_ptr().cast(),
            1,
        )
    }
    .ok()?;
    Some(ring)
}
