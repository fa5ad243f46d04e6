//! Ways to spare the guest exits, which are nearly all that a disk command costs.
//!
//! KVM offers two. It can *defer* a write: put it in a [`Ring`], and let the guest run on. And it
//! can serve reads from a [`Mirror`], a page that holds the registers' values.
//!
//! A read must see every earlier write. So each call to the devices has three steps:
//!
//! 1. [`FastPaths::catch_up`] carries out the writes that wait in the ring.
//! 2. The caller makes its own access.
//! 3. [`FastPaths::publish`] updates the mirror, and only then lets interrupts through.
//!
//! A read from the mirror skips step 1. So while there is a mirror, no write that changes a
//! register is deferred, and AHCI uses one shortcut or the other. IDE can only use the ring.
//!
//! A mirror answers in nanoseconds, where hardware takes a microsecond. A guest that counts its
//! polls would give up on a sound drive. So the mirror goes whenever there is something to poll for.
//!
//! Where every mistake must be seen, only the inside of a block of IDE data is deferred.
//!
//! [`Policy`] chooses from the guest's traffic and its time, [`Arrangement`] turns that choice into addresses,
//! and [`Pace`] keeps the times.

mod arrangement;
mod contest;
mod mirror;
mod pace;
mod policy;
mod ring;

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use headcrash_devices::Storage;

use crate::Config;
use crate::kvm::{Cpu, Vm};
use arrangement::Arrangement;
use mirror::Mirror;
use pace::{Activity, LONG_TICK, Pace, SHORT_TICK};
use policy::{Mode, Policy};
pub(crate) use ring::Place;
use ring::Ring;

/// How long the guest stands still for host I/O to keep its mirror, whose removal costs as much.
const WAIT_FOR_HOST: Duration = Duration::from_millis(1);

/// Why the devices are being called.
#[derive(Clone, Copy)]
pub(crate) enum Occasion {
    Read(Place),
    Write(Place),
    /// Any other exit.
    Exit,
    /// On the event thread, while the guest runs.
    Poll,
}

pub(crate) struct FastPaths {
    /// Each is `None` if it is not wanted, or this KVM lacks it.
    ring: Option<Ring>,
    mirror: Option<Mirror>,
    policy: Policy,
    arrangement: Arrangement,
    pace: Pace,
    /// Of the guest's last write to a port.
    pub(crate) port_width: usize,
}

impl FastPaths {
    /// Uses what this KVM offers, and `config` allows.
    pub(crate) fn new(vm: &Arc<Vm>, cpu: &Cpu, config: &Config) -> FastPaths {
        // Another CPU could write to the ring as it is closed, or read a mirror that is half updated.
        // A debugger must see each access as it is made.
        let are_wanted = config.fast_paths && config.cpus == 1 && config.gdb.is_none();
        let ring = are_wanted.then(|| Ring::new(vm, cpu)).flatten();
        let mirror = are_wanted.then(|| Mirror::new(vm)).flatten();
        FastPaths {
            policy: match config.sees_every_mistake {
                true => Policy::exact(),
                false => Policy::new(ring.is_some(), mirror.is_some()),
            },
            port_width: 1,
            ring,
            mirror,
            arrangement: Arrangement::default(),
            pace: Pace::default(),
        }
    }

    /// Step 1: brings the devices up to date with the guest. The result is for step 3.
    pub(crate) fn catch_up(&mut self, storage: &mut Storage) -> CaughtUp {
        let mode = self.arrangement.ahci_mode();
        storage.hold_ahci_interrupts(mode != Mode::Direct);
        if mode == Mode::Mirrored {
            storage.assume_ahci_was_read();
        }
        let mut activity = Activity::default();
        while let Some(write) = self.ring.as_mut().and_then(Ring::pop) {
            match write.place {
                Place::Port(port) => storage.port_write(port, write.data().len(), write.data()),
                Place::Memory(address) => storage.mmio_write(address, write.data()),
            };
            activity.wrote = true;
            activity.issued += u32::from(self.policy.note_write(write.place, storage));
        }
        if storage.has_unplaced_finding() && !self.policy.is_exact() {
            // The instruction at fault is long past, so announce the finding without its address.
            storage.poll();
        }
        CaughtUp(activity)
    }

    /// Step 3: shows the guest the result. Returns when the ring must be looked at again.
    pub(crate) fn publish(
        &mut self,
        CaughtUp(mut activity): CaughtUp,
        storage: &mut Storage,
        occasion: Occasion,
        now: Duration,
    ) -> Option<Duration> {
        self.policy.note_time(now);
        match occasion {
            Occasion::Read(place) => self.policy.note_read(place),
            Occasion::Write(place) => {
                self.policy.note_write(place, storage);
                activity.wrote |= self.ring.as_ref().is_some_and(|ring| ring.covers(place));
            }
            Occasion::Exit | Occasion::Poll => {}
        }
        self.pace.note(activity, now);
        if !matches!(occasion, Occasion::Poll) {
            self.keep_mirror_only_if_settled(storage);
            self.rearrange(storage, now);
        }
        if let Some(mirror) = &self.mirror {
            mirror.update(storage);
        }

        let defers_commands = self.ring_is_open() && self.arrangement.ahci_mode() == Mode::Deferred;
        if !(defers_commands && self.pace.is_mid_batch(now)) {
            storage.hold_ahci_interrupts(false);
            self.pace.note_release(now);
        }
        let guest_may_wait = defers_commands || storage.ide_awaits_data();
        let tick = if guest_may_wait {
            SHORT_TICK
        } else {
            LONG_TICK
        };
        self.ring_is_open().then(|| now + tick)
    }

    /// Whether the ring should close, which takes an exit: KVM must not be adding to it meanwhile.
    pub(crate) fn wants_exit(&self, now: Duration) -> bool {
        self.ring_is_open() && self.pace.is_quiet(now)
    }

    /// Gives up every shortcut at the next exit, so that all accesses can be seen.
    pub(crate) fn give_up(&mut self) {
        self.policy = Policy::new(false, false);
    }

    fn keep_mirror_only_if_settled(&mut self, storage: &mut Storage) {
        if self.policy.mode() != Mode::Mirrored || storage.ahci_is_settled() {
            return;
        }
        let start = Instant::now();
        while storage.ahci_awaits_host() && start.elapsed() < WAIT_FOR_HOST {
            thread::yield_now();
            storage.poll();
        }
        if !storage.ahci_is_settled() {
            self.policy.give_up_mirror_for_now();
        }
    }

    fn ring_is_open(&self) -> bool {
        self.ring.as_ref().is_some_and(Ring::is_open)
    }

    /// Follows the policy. Only while the vCPU is out of the guest and the ring is empty.
    fn rearrange(&mut self, storage: &mut Storage, now: Duration) {
        let wanted = Arrangement::wanted(&self.policy, storage);
        if std::mem::replace(&mut self.arrangement, wanted) != wanted {
            self.tell_kvm(storage);
        }
        match &mut self.ring {
            // The first and the last write of a block exit, and only those can be a mistake.
            Some(ring) if self.policy.is_exact() => {
                ring.admit((storage.ide_block_lacks() / self.port_width).saturating_sub(1));
            }
            Some(ring) if self.pace.is_quiet(now) || !ring.has_zones() => ring.admit(0),
            Some(ring) => ring.open(),
            None => {}
        }
    }

    /// If KVM refuses a mirror or a zone, those accesses simply go on exiting.
    fn tell_kvm(&mut self, storage: &mut Storage) {
        let zones = self.arrangement.zones(&self.policy);
        if let Some(ring) = &mut self.ring
            && !ring.retain_zones(&zones)
        {
            // Writes that stay deferred would leave a mirror stale.
            self.mirror = None;
        }
        if let Some(mirror) = &mut self.mirror {
            mirror.place(self.arrangement.mirror_address(), storage);
        }
        // Last: a new zone starts a grace period in the kernel, which moving the mirror would have
        // to wait out.
        if let Some(ring) = &mut self.ring {
            ring.add_zones(&zones);
        }
    }
}

/// What step 1 found in the ring.
#[must_use]
pub(crate) struct CaughtUp(Activity);
