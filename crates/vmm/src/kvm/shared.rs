//! The page that KVM shares with a vCPU, for the fields that `kvm-ioctls` does not hand out.

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use kvm_bindings::{KVM_PIO_PAGE_OFFSET, kvm_run};
use kvm_ioctls::VcpuFd;
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};
use vmm_sys_util::signal::{self, SIGRTMIN};

use crate::layout::PAGE;

const IMMEDIATE_EXIT: usize = offset_of!(kvm_run, immediate_exit);
/// `io.size`, which follows the byte of `io.direction`.
const PORT_WIDTH: usize = offset_of!(kvm_run, __bindgen_anon_1) + 1;
/// `mmio.data`, which follows `mmio.phys_addr`.
const MMIO_DATA: usize = offset_of!(kvm_run, __bindgen_anon_1) + size_of::<u64>();
/// The data of a port access has a page of its own.
const PORT_DATA: usize = KVM_PIO_PAGE_OFFSET as usize * PAGE as usize;

/// Maps some of the memory behind a vCPU's descriptor.
pub(super) fn map(vcpu: &VcpuFd, offset: u64, len: usize) -> io::Result<MmapRegion> {
    // SAFETY: `vcpu` keeps the descriptor open during this borrow.
    let fd = unsafe { BorrowedFd::borrow_raw(vcpu.as_raw_fd()) }.try_clone_to_owned()?;
    MmapRegion::from_file(FileOffset::new(File::from(fd), offset), len).map_err(io::Error::other)
}

/// A second mapping of the page, so that it can be used while `VcpuFd` is borrowed.
#[derive(Clone)]
pub(crate) struct SharedPage(Arc<MmapRegion>);

impl SharedPage {
    pub(super) fn map(vcpu: &VcpuFd) -> io::Result<SharedPage> {
        Ok(SharedPage(Arc::new(map(
            vcpu,
            0,
            PORT_DATA + PAGE as usize,
        )?)))
    }

    /// The width in bytes of the port access that the vCPU has just left for.
    pub(crate) fn port_width(&self) -> usize {
        self.byte(PORT_WIDTH).load(Ordering::Relaxed).into()
    }

    /// Gives the result of the memory read that the vCPU has just left for.
    pub(crate) fn answer_read(&self, data: &[u8]) {
        self.store(MMIO_DATA, data);
    }

    /// Changes the result of the port read that the vCPU has just left for, from `offset` on.
    pub(crate) fn answer_port_read(&self, offset: usize, data: &[u8]) {
        self.store(PORT_DATA + offset, data);
    }

    fn store(&self, start: usize, data: &[u8]) {
        for (offset, &value) in (start..).zip(data) {
            self.byte(offset).store(value, Ordering::Relaxed);
        }
    }

    /// The next entry finishes the instruction at hand, and then ends as a kick does.
    pub(crate) fn leave_after_this_instruction(&self) {
        self.byte(IMMEDIATE_EXIT).store(1, Ordering::SeqCst);
    }

    fn byte(&self, offset: usize) -> &AtomicU8 {
        self.0.get_atomic_ref(offset).expect("a field of kvm_run")
    }
}

/// Makes the vCPU leave the guest, from any thread.
pub(crate) struct Kicker {
    page: SharedPage,
    thread: libc::pid_t,
}

impl Kicker {
    /// For a vCPU that runs on the calling thread.
    pub(super) fn new(page: SharedPage) -> io::Result<Kicker> {
        extern "C" fn ignore(_: libc::c_int, _: *mut libc::siginfo_t, _: *mut libc::c_void) {}
        signal::register_signal_handler(SIGRTMIN(), ignore)?;
        signal::unblock_signal(SIGRTMIN()).map_err(|error| io::Error::other(error.to_string()))?;
        let thread = rustix::thread::gettid().as_raw_pid();
        Ok(Kicker { page, thread })
    }

    /// Lets the vCPU enter the guest again.
    pub(crate) fn acknowledge(&self) {
        self.page.byte(IMMEDIATE_EXIT).store(0, Ordering::SeqCst);
    }

    pub(crate) fn kick(&self) {
        // The flag catches a vCPU that is about to enter the guest, and the signal one that has.
        self.page.leave_after_this_instruction();
        // SAFETY: no pointer is involved, and the signal's handler does nothing.
        unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), self.thread, SIGRTMIN()) };
    }
}
