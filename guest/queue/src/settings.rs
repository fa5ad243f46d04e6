//! What can be tuned.

use core::time::Duration;

/// How a [`Queue`](crate::Queue) works. Start from the default and set fields.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Make one command of adjacent requests.
    pub merge: bool,
    /// How often a failed command is tried again.
    pub retries: u32,
    /// How long a command may take. Its third try has twice as long, and its fourth, the last that
    /// may time out, four times. A drive that has proved slow gets more, up to that same limit.
    pub timeout: Duration,
    /// How long other requests may overtake a delayed write or a read-ahead.
    pub write_deadline: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            merge: true,
            retries: 5,
            timeout: Duration::from_secs(2),
            write_deadline: Duration::from_millis(500),
        }
    }
}
