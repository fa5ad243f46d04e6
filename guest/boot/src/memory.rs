//! Divides RAM between the heap and DMA.

use alloc::string::String;
use core::ffi::{CStr, c_char};
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU64, Ordering};

use headcrash_rt::{DmaArena, DmaBuffer, SpinLock};
use talc::TalcLock;
use talc::source::Manual;

const PAGE: usize = 4096;
const UPPER_MEMORY: usize = 1 << 20;
/// PCI devices may lie above this.
const MAX_RAM: usize = 3 << 30;
const MIN_FREE: usize = 1 << 20;

#[global_allocator]
static HEAP: TalcLock<SpinLock<()>, Manual> = TalcLock::new(Manual);

static RAM_END: AtomicU64 = AtomicU64::new(0);

unsafe extern "C" {
    static image_end: u8;
}

/// The start of the Multiboot information structure.
#[repr(C)]
pub(crate) struct BootInfo {
    flags: u32,
    _lower_kib: u32,
    upper_kib: u32,
    _boot_device: u32,
    command_line: u32,
    _tables: [u32; 11],
    loader_name: u32,
}

impl BootInfo {
    /// The command line without the kernel's name, which every loader but GRUB 2 puts first.
    fn arguments(&self) -> &'static [u8] {
        let command_line = self.string(2, self.command_line);
        if self.string(9, self.loader_name).starts_with(b"GRUB") {
            return command_line;
        }
        let name = command_line.iter().take_while(|&&byte| byte != b' ');
        &command_line[name.count()..]
    }

    /// A string that is there if bit number `flag` is set.
    fn string(&self, flag: u32, address: u32) -> &'static [u8] {
        if self.flags & 1 << flag == 0 {
            return &[];
        }
        let start = ptr::with_exposed_provenance::<c_char>(address as usize);
        // SAFETY: the loader left a terminated string there, and `init` uses no memory that it has
        // yet to read.
        unsafe { CStr::from_ptr(start) }.to_bytes()
    }
}

/// Starts the heap. Returns the command line without the kernel's name, and the DMA memory.
///
/// # Safety
///
/// The RAM beyond the image must be unused.
pub(crate) unsafe fn init(info: &BootInfo) -> (String, DmaArena) {
    let command_line = info.arguments();
    let mut start = (&raw const image_end).addr();
    let mut end = MAX_RAM.min(UPPER_MEMORY + info.upper_kib as usize * 1024);
    RAM_END.store(end as u64, Ordering::Relaxed);

    // Loaders may put the command line anywhere: take the larger side of it.
    let text = command_line.as_ptr().addr();
    if (start..start.midpoint(end)).contains(&text) {
        start = text + command_line.len();
    } else if (start..end).contains(&text) {
        end = text;
    }
    let start = start.next_multiple_of(PAGE);
    if end < start + MIN_FREE {
        // With `std`, a panic needs the heap.
        crate::ending::fail(None, &"too little memory");
    }
    let middle = start.midpoint(end) / PAGE * PAGE;

    // SAFETY: the lower half is unused RAM, mapped to itself.
    unsafe {
        HEAP.lock()
            .claim(ptr::with_exposed_provenance_mut(start), middle - start)
    };
    // SAFETY: so is the upper half, whose address is not null.
    let dma = unsafe {
        let pointer = NonNull::new_unchecked(ptr::with_exposed_provenance_mut(middle));
        DmaBuffer::from_raw_parts(pointer, end - middle, Some(middle as u64), ())
    };

    let command_line = String::from_utf8_lossy(command_line.trim_ascii_start());
    (command_line.into(), DmaArena::new(dma))
}

/// The top of a new stack of 2 MiB, which a device finds at the addresses that the CPU uses.
/// The 2 MiB below it are unmapped, so that an overflow faults.
#[cfg(feature = "std")]
pub(crate) fn identity_mapped_stack() -> usize {
    use headcrash_rt::Platform;

    const LARGE_PAGE: usize = 2 << 20;
    unsafe extern "C" {
        /// The page directories of the first 4 GiB.
        safe static identity: [AtomicU64; 2048];
    }

    let memory = crate::pc().dma().allocate(3 * LARGE_PAGE);
    let memory = memory.expect("too little memory: a test needs 16 MiB");
    let guard = memory.start().expose_provenance().div_ceil(LARGE_PAGE);
    core::mem::forget(memory);
    // Nothing has touched that page, so no TLB holds it.
    identity[guard].store(0, Ordering::SeqCst);
    (guard + 2) * LARGE_PAGE
}

/// Whether `address` is neither RAM nor an alias of it, as the stack's is.
pub(crate) fn is_device(address: u64) -> bool {
    (RAM_END.load(Ordering::Relaxed)..1 << 32).contains(&address)
}
