//! Leaves the destruction of a VM to a kernel thread.
//!
//! Whoever drops the last reference to a VM waits for several SRCU grace periods, which takes many
//! times longer than a short guest runs. An io_uring instance releases its registered files from a
//! work queue, so one that holds the VM takes the wait off this process.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use kvm_ioctls::VmFd;

const IORING_REGISTER_FILES: libc::c_uint = 2;

/// Returns a holder of `vm`: close it after every other descriptor of the VM and its vCPU. Where
/// io_uring is not allowed there is none, and the last `close` waits.
pub(super) fn holder(vm: &VmFd) -> Option<OwnedFd> {
    // `struct io_uring_params`, with no option set.
    let mut parameters = [0u64; 15];
    // SAFETY: the kernel reads and writes 120 bytes, which is the size of the array.
    let ring = unsafe { libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr()) };
    let ring = RawFd::try_from(ring).ok().filter(|&ring| ring >= 0)?;
    let files = [vm.as_raw_fd()];
    // SAFETY: the kernel reads one descriptor from the array. The ring is new, so nothing else
    // owns it.
    unsafe {
        let call = libc::SYS_io_uring_register;
        libc::syscall(call, ring, IORING_REGISTER_FILES, files.as_ptr(), 1);
        Some(OwnedFd::from_raw_fd(ring))
    }
}
