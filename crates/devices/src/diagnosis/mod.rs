//! Says how a guest has left its disk controller, and why what it waits for will not come.
//!
//! A [`Snapshot`] holds the devices' side, and a [`Guest`] what the machine knows of the CPUs. The
//! rest is a pure function of the two: `wait` finds what the guest waits for, and `cause` why that
//! will not come.

mod cause;
mod report;
pub(crate) mod snapshot;
mod wait;

pub use cause::{Cause, CauseKind};
pub use report::{AccessRecord, ControllerReport, RegisterValue};
pub use snapshot::{InterruptChip, InterruptSource, Route, Snapshot};
pub use wait::{Activity, Guest};

use snapshot::Site;

impl Snapshot {
    /// Whether the guest was polling a disk controller.
    pub fn is_polled(&self, guest: &Guest) -> bool {
        guest.activity != Activity::Ended
            && (self.sites.iter()).any(|site| !self.polled(site, guest).is_empty())
    }

    /// What the guest waits for and why that does not come, if the evidence decides it.
    pub fn cause(&self, guest: &Guest) -> Option<Cause> {
        self.focus(guest)?.1
    }

    /// The port or channel that matters. `None` if the guest has used none. It reads symbols.
    pub fn report(&self, guest: &Guest) -> Option<ControllerReport> {
        let (site, cause) = self.focus(guest)?;
        Some(ControllerReport::new(site, cause))
    }

    fn focus(&self, guest: &Guest) -> Option<(&Site, Option<Cause>)> {
        let used = self.sites.iter().filter(|site| !site.accesses.is_empty());
        let judged = used.map(|site| (site, self.cause_at(site, guest)));
        judged.max_by_key(|(site, cause)| {
            (
                cause.as_ref().map(|cause| cause.kind != CauseKind::Idle),
                guest.activity != Activity::Ended && !self.polled(site, guest).is_empty(),
                site.command.as_ref().map(|command| command.start_ns),
                site.has_drive,
                site.last_access(),
            )
        })
    }
}
