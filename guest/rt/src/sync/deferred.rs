//! Frees, later and in a task, what an interrupt handler may still refer to.
//!
//! Whoever drops the last reference to something uses the heap, so that must not be a handler. An
//! owner that is done leaves its reference here, where it stays until it is the only one. The list
//! is global because the owner may be a whole cache or executor. Handlers never touch it.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;

use super::SpinLock;
use super::atomic::AtomicBool;
use super::atomic::Ordering::Relaxed;

type IsUnused = Box<dyn FnMut() -> bool + Send>;

struct List {
    entries: SpinLock<Vec<IsUnused>>,
    /// Spares the usual call the lock. It changes only under that lock.
    has_entries: AtomicBool,
}

impl List {
    const fn new() -> Self {
        Self {
            entries: SpinLock::new(Vec::new()),
            has_entries: AtomicBool::new(false),
        }
    }

    fn add(&self, more: impl IntoIterator<Item = IsUnused>) {
        let mut entries = self.entries.lock();
        entries.extend(more);
        self.has_entries.store(!entries.is_empty(), Relaxed);
    }
}

#[cfg(not(shuttle))]
static LIST: List = List::new();
#[cfg(shuttle)]
shuttle::lazy_static! {
    static ref LIST: List = List::new();
}

/// Drops `owned` once it is the last reference: now, or in a later [`collect`].
///
/// Only one of a value's references may be given to this.
pub fn drop_last<T: Send + Sync + 'static>(owned: Arc<T>) {
    drop_when(move || Arc::strong_count(&owned) == 1);
}

/// Drops `is_unused`, and all that it owns, once it returns true: now, or in a later [`collect`].
pub fn drop_when(mut is_unused: impl FnMut() -> bool + Send + 'static) {
    if !is_unused() {
        LIST.add([Box::new(is_unused) as IsUnused]);
    }
}

/// Frees what has become unused. The caller must hold no spin lock.
pub fn collect() {
    if !LIST.has_entries.load(Relaxed) {
        return;
    }
    // They are taken out first, since one may add another.
    let mut entries = mem::take(&mut *LIST.entries.lock());
    entries.retain_mut(|is_unused| !is_unused());
    LIST.add(entries);
}
