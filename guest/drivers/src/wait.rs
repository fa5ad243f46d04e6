//! Ways to wait for hardware, none of them for ever.

use core::sync::atomic::{AtomicU32, Ordering};
use core::time::Duration;

use headcrash_rt::{Runtime, WaitQueue};

/// How often a driver looks for a completion whose interrupt was lost.
pub(crate) const WATCHDOG: Duration = Duration::from_millis(20);

/// Carries events from an interrupt handler to a task.
#[derive(Default)]
pub(crate) struct Signal {
    events: AtomicU32,
    sleepers: WaitQueue,
}

impl Signal {
    pub(crate) fn raise(&self, events: u32) {
        self.events.fetch_or(events, Ordering::AcqRel);
        self.sleepers.wake_all();
    }

    /// The events since the last call.
    pub(crate) fn take(&self) -> u32 {
        self.events.swap(0, Ordering::AcqRel)
    }

    /// The same, without taking them.
    pub(crate) fn peek(&self) -> u32 {
        self.events.load(Ordering::Acquire)
    }

    /// Sleeps until there is an event to take.
    pub(crate) async fn raised(&self) {
        self.sleepers.wait_until(|| self.peek() != 0).await;
    }
}

/// Waits for something that raises no interrupt, and says whether it came within `limit`.
pub(crate) async fn poll_until(
    runtime: &Runtime,
    limit: Duration,
    mut condition: impl FnMut() -> bool,
) -> bool {
    let deadline = runtime.now().saturating_add(limit);
    let mut pause = Duration::from_micros(50);
    loop {
        // The clock comes first: the host may stop this CPU for any time between the two.
        let late = runtime.now() >= deadline;
        if condition() {
            return true;
        }
        if late {
            return false;
        }
        runtime.sleep(pause).await;
        pause = WATCHDOG.min(pause * 2);
    }
}
