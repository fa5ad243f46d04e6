//! Starts the other CPUs, one at a time, and sets them to running tasks.

use alloc::alloc::{Layout, alloc, alloc_zeroed};
use alloc::boxed::Box;
use core::ptr;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use core::time::Duration;

use headcrash_rt::{EventLoop, Helper};
use spin::Once;

use crate::console::Console;
use crate::cpus::{self, Local};
use crate::interrupts;
use crate::pc::Pc;

const PAGE: usize = 4096;
const STACK_PAGES: usize = 64;
/// Present, writable, user, accessed and dirty, as ring 0's own tables are.
const MAPPED: u64 = 0x67;
/// The page under 1 MiB where a CPU starts.
const TRAMPOLINE_PAGE: u8 = 8;
/// A host may be slow to run a vCPU.
const PATIENCE: Duration = Duration::from_secs(10);

const TASK_STATE_BYTES: usize = 104 + 65536 / 8 + 1;
/// The descriptors up to the task state's, which takes two.
type Gdt = [u64; 6];

unsafe extern "C" {
    static trampoline: u8;
    static trampoline_end: u8;
    static task_state: [u8; TASK_STATE_BYTES];
    static gdt: Gdt;
    safe static stack_directory: [AtomicU64; 512];
}

/// The address of the [`Local`] for the CPU that is starting.
pub(crate) static NEXT_LOCAL: AtomicU32 = AtomicU32::new(0);
static STARTED: AtomicUsize = AtomicUsize::new(1);
static HELPER: Once<Helper> = Once::new();

/// Returns when all of them run. The first of `apic_ids` is the caller's.
pub(crate) fn start_others(pc: &Pc, apic_ids: &[u8], helper: Helper) {
    if apic_ids.len() == 1 {
        return;
    }
    HELPER.call_once(|| helper);
    let (start, end) = (&raw const trampoline, &raw const trampoline_end);
    let page = ptr::with_exposed_provenance_mut(usize::from(TRAMPOLINE_PAGE) * PAGE);
    // SAFETY: the labels bound some code. The page is RAM, and all that a loader left has been read.
    unsafe { ptr::copy_nonoverlapping(start, page, end.addr() - start.addr()) };

    for (cpu, &apic_id) in apic_ids.iter().enumerate().skip(1) {
        let local = prepare(cpu, apic_id);
        cpus::add(cpu, local);
        NEXT_LOCAL.store(ptr::from_ref(local).expose_provenance() as u32, SeqCst);
        interrupts::start_cpu(apic_id, TRAMPOLINE_PAGE);
        let deadline = pc.now() + PATIENCE;
        loop {
            // The clock comes first: the host may stop this CPU for any time between the two.
            let is_late = pc.now() >= deadline;
            if STARTED.load(SeqCst) > cpu {
                break;
            }
            assert!(!is_late, "CPU {cpu} did not start");
            // The host may have no other core to run it on.
            let _ = pc.idle(Some(deadline)).and_then(|()| pc.poll());
        }
    }
}

/// Where ring 3 starts on the other CPUs.
pub(crate) extern "C" fn run_other() -> ! {
    interrupts::enable_apic();
    STARTED.fetch_add(1, SeqCst);
    interrupts::wake_cpu(0);
    let halt = HELPER.wait().run(cpus::current());
    panic!("{halt}")
}

/// Gives a CPU a stack, a trap stack, a task state and a GDT.
fn prepare(cpu: usize, apic_id: u8) -> &'static Local {
    let (trap_page, table) = (pages(1, alloc_zeroed), pages(1, alloc_zeroed));
    let stack = pages(STACK_PAGES, alloc).expose_provenance();
    for page in 0..STACK_PAGES {
        let entry = (stack + page * PAGE) as u64 | MAPPED;
        // SAFETY: the table is a new page, with room for 512 entries.
        unsafe { table.cast::<u64>().add(page).write(entry) };
    }
    stack_directory[cpu].store(table.expose_provenance() as u64 | MAPPED, SeqCst);

    // SAFETY: only `ltr` has changed either, and that was before ring 3 started.
    let (own_state, own_gdt) = unsafe { (Box::new(task_state), Box::new(gdt)) };
    let (own_state, own_gdt) = (Box::leak(own_state), Box::leak(own_gdt));
    own_state[4..12].copy_from_slice(&(trap_page.addr() as u64 + PAGE as u64).to_le_bytes());
    own_gdt[4] = task_descriptor(own_state.as_ptr().expose_provenance() as u64);
    let base = own_gdt.as_ptr().expose_provenance();
    let local = Local {
        apic_id: u32::from(apic_id).into(),
        stack_top: (cpus::stack_base(cpu) + (STACK_PAGES * PAGE) as u64).into(),
        gdt_pointer: [size_of::<Gdt>() - 1, base, base >> 16, 0, 0].map(|part| part as u16),
        ..Local::default()
    };
    let place = trap_page.cast::<Local>();
    // SAFETY: the page is new, aligned, and never freed.
    unsafe {
        place.write(local);
        &*place
    }
}

/// For an available task state under 4 GiB.
fn task_descriptor(base: u64) -> u64 {
    const AVAILABLE: u64 = 0x89 << 40;
    (TASK_STATE_BYTES as u64 - 1) | (base & 0xFF_FFFF) << 16 | AVAILABLE | base >> 24 << 56
}

/// Pages of the heap, for good.
fn pages(count: usize, allocate: unsafe fn(Layout) -> *mut u8) -> *mut u8 {
    let layout = Layout::from_size_align(count * PAGE, PAGE).expect("a few pages fit");
    // SAFETY: the size is not zero.
    let start = unsafe { allocate(layout) };
    if start.is_null() {
        Console::print("FAIL: too little memory for so many CPUs\n");
        crate::exit(1);
    }
    start
}
