//! The clock and the ways to wait, for code that has no executor.

use core::sync::atomic::Ordering;
use core::time::Duration;

use headcrash_rt::EventLoop;

use crate::{clock, cpus, pc};

/// A driver that halts counts on its kernel's timer. This is the period of one at 100 Hz.
const TICK: Duration = Duration::from_millis(10);

unsafe extern "C" {
    /// Halts until an interrupt, unless one is pending. Returns a bit for the one that came.
    safe fn headcrash_boot_idle() -> u32;
}

/// The time since boot.
///
/// Unlike `rdtsc`, it is right on every host when an audit skips time or starts from a checkpoint.
pub fn now() -> Duration {
    pc().now()
}

/// Waits for at least this long, and runs interrupt handlers meanwhile.
pub fn sleep(duration: Duration) {
    wait_until(duration, || false);
}

/// Runs interrupt handlers until `condition` holds. Returns `false` if it does not by the timeout.
///
/// The condition is tried at once, after each interrupt, and at least every 55 ms.
pub fn wait_until(timeout: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = now().saturating_add(timeout);
    loop {
        // The clock comes first: the host may stop this CPU for any time between the two.
        let is_late = now() >= deadline;
        run_handlers();
        if condition() {
            return true;
        }
        if is_late {
            return false;
        }
        idle(deadline);
    }
}

/// What a driver's `hlt` does.
pub(crate) extern "C" fn halt() {
    let deadline = now() + TICK;
    // An alarm that an earlier wait has left is no tick.
    while !run_handlers() && now() < deadline {
        idle(deadline);
    }
}

/// Returns whether a device had interrupted.
fn run_handlers() -> bool {
    pc().dispatch() & !(1 << clock::ALARM_LINE) != 0
}

fn idle(deadline: Duration) {
    pc().interrupt_by(deadline);
    let arrived = headcrash_boot_idle();
    cpus::local().pending.fetch_or(arrived, Ordering::Relaxed);
}
