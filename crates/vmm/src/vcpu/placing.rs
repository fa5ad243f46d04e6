//! Tells the disks where in the guest each access came from.

use std::time::{Duration, Instant};

use headcrash_devices::Origin;

use super::Handler;
use crate::kvm::Cpu;
use crate::stack;

/// A place costs about as much as an exit. So a plain run spends this much on places, and then one
/// part in so many of its time.
const ALLOWANCE: Duration = Duration::from_micros(400);
const SHARE: u32 = 100;

/// Which accesses are placed.
#[derive(Clone, Copy)]
pub(crate) enum Placing {
    None,
    /// As many as it can afford, having spent this much.
    Some(Duration),
    All,
}

impl Handler<'_> {
    /// After an access that has left the guest. Returns its place, if it has taken that.
    pub(super) fn place_access(&mut self, cpu: &Cpu) -> Option<Origin> {
        let is_affordable = match self.placing {
            Placing::None => false,
            Placing::Some(spent) => spent < ALLOWANCE + self.machine.now() / SHARE,
            Placing::All => true,
        };
        if !(is_affordable && self.machine.disks.with(|it| it.wants_access_origin())) {
            return None;
        }
        let start = Instant::now();
        let origin = self.origin(cpu);
        (self.machine.disks).with(|it| it.set_access_origin(origin.clone()));
        if let Placing::Some(spent) = &mut self.placing {
            *spent += start.elapsed();
        }
        Some(origin)
    }

    pub(super) fn origin(&self, cpu: &Cpu) -> Origin {
        stack::origin(cpu, self.cpu_name(), self.write, &self.symbols)
    }
}
