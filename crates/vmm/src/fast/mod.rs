//! Ways to spare the guest exits, which are nearly all that a disk command costs.
//!
//! KVM can put a write in a [`Ring`] in place of an exit, and serve a read from a [`Mirror`] of the
//! registers. A read must see every earlier write, so each exit empties the ring first, and no write
//! that changes what a register reads is deferred while there is a mirror. [`Policy`] chooses
//! between the two for AHCI; IDE can only use the ring.
//!
//! A guest may halt after a deferred write, and wait for its effect. So the event thread empties
//! the ring on a tick while it is open, and it closes when the guest goes quiet.

mod mirror;
mod policy;
mod ring;

use std::sync::Arc;
use std::time::Duration;

use headcrash_ata::ahci::{hba, port};
use headcrash_ata::ide::{CHANNELS, STATUS_COMMAND};
use headcrash_devices::Storage;

use crate::kvm::{Cpu, Vm};
use mirror::Mirror;
use policy::{Mode, Policy};
pub(crate) use ring::Place;
use ring::{Ring, Zone};

/// The tick while a deferred write may be what the guest waits for.
const SHORT_TICK: Duration = Duration::from_micros(50);
/// The tick while deferred writes only prepare a command or acknowledge one.
const LONG_TICK: Duration = Duration::from_millis(1);
const QUIET: Duration = Duration::from_millis(2);
/// An interrupt waits for the guest to stop issuing commands, but no longer than this.
const LONGEST_HOLD: Duration = Duration::from_millis(1);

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

/// What KVM has been told about the AHCI controller.
#[derive(Clone, Copy, PartialEq, Eq)]
struct AhciLayout {
    mode: Mode,
    base: u64,
    msi: bool,
}

pub(crate) struct FastPaths {
    ring: Option<Ring>,
    mirror: Option<Mirror>,
    policy: Policy,
    layout: Option<AhciLayout>,
    defers_ide: bool,
    /// Since the last call, a write has reached a zone, and a deferred one has issued a command.
    wrote: bool,
    issued: bool,
    last_write: Duration,
    last_issue: Duration,
    last_release: Duration,
}

impl FastPaths {
    /// Uses what this KVM offers, if `wanted`.
    pub(crate) fn new(vm: &Arc<Vm>, cpu: &Cpu, wanted: bool) -> FastPaths {
        let ring = wanted.then(|| Ring::new(vm, cpu)).flatten();
        let mirror = wanted.then(|| Mirror::new(vm)).flatten();
        FastPaths {
            policy: Policy::new(ring.is_some(), mirror.is_some()),
            ring,
            mirror,
            layout: None,
            defers_ide: false,
            wrote: false,
            issued: false,
            last_write: Duration::ZERO,
            last_issue: Duration::ZERO,
            last_release: Duration::ZERO,
        }
    }

    fn mode(&self) -> Mode {
        self.layout.map_or(Mode::Direct, |layout| layout.mode)
    }

    /// Brings the devices up to date with the guest. Comes before anything else is done to them.
    pub(crate) fn catch_up(&mut self, storage: &mut Storage) {
        storage.hold_ahci_interrupts(self.layout.is_some());
        if self.mode() == Mode::Mirrored {
            storage.assume_ahci_was_read();
        }
        while let Some(write) = self.ring.as_mut().and_then(Ring::pop) {
            match write.place {
                Place::Port(port) => storage.port_write(port, write.data().len(), write.data()),
                Place::Memory(address) => storage.mmio_write(address, write.data()),
            };
            self.wrote = true;
            self.issued |= self.policy.note_write(write.place, storage);
        }
        if storage.wants_location() {
            // The guest has moved on, so announce the finding without one.
            storage.poll();
        }
    }

    /// Shows the guest the result of a call, and returns when the next tick is due.
    pub(crate) fn publish(
        &mut self,
        storage: &mut Storage,
        occasion: Occasion,
        now: Duration,
    ) -> Option<Duration> {
        match occasion {
            Occasion::Read(place) => self.policy.note_read(place),
            Occasion::Write(place) => {
                self.policy.note_write(place, storage);
                self.wrote |= self.ring.as_ref().is_some_and(|ring| ring.covers(place));
            }
            Occasion::Exit | Occasion::Poll => {}
        }
        if std::mem::take(&mut self.wrote) {
            self.last_write = now;
        }
        if std::mem::take(&mut self.issued) {
            self.last_issue = now;
        }
        if !matches!(occasion, Occasion::Poll) {
            self.rearrange(storage, now);
        }
        if let Some(mirror) = &self.mirror {
            mirror.update(storage);
        }

        let open = self.ring.as_ref().is_some_and(Ring::is_open);
        let batching = open && self.mode() == Mode::Deferred;
        if !batching
            || now >= self.last_issue + SHORT_TICK
            || now >= self.last_release + LONGEST_HOLD
        {
            storage.hold_ahci_interrupts(false);
            self.last_release = now;
        }
        let awaited = batching || storage.ide_awaits_data();
        open.then(|| now + if awaited { SHORT_TICK } else { LONG_TICK })
    }

    /// Whether the ring should close, which takes an exit: KVM must not be adding to it meanwhile.
    pub(crate) fn wants_exit(&self, now: Duration) -> bool {
        self.ring.as_ref().is_some_and(Ring::is_open) && self.is_quiet(now)
    }

    fn is_quiet(&self, now: Duration) -> bool {
        now >= self.last_write + QUIET
    }

    /// Only while the vCPU is out of the guest and the ring is empty.
    fn rearrange(&mut self, storage: &mut Storage, now: Duration) {
        let (mode, msi) = (self.policy.mode(), storage.ahci_uses_msi());
        let base = storage.ahci_base().filter(|_| mode != Mode::Direct);
        let layout = base.map(|base| AhciLayout { mode, base, msi });
        if (layout, self.policy.defers_ide()) != (self.layout, self.defers_ide) {
            (self.layout, self.defers_ide) = (layout, self.policy.defers_ide());
            self.tell_kvm(storage);
        }
        let busy = !self.is_quiet(now);
        if let Some(ring) = &mut self.ring {
            ring.set_open(busy);
        }
    }

    /// If KVM refuses a mirror or a zone, those accesses simply go on exiting.
    fn tell_kvm(&mut self, storage: &mut Storage) {
        let zones = self.zones();
        let mirrored = self.layout.filter(|layout| layout.mode == Mode::Mirrored);
        if let Some(ring) = &mut self.ring
            && !ring.retain_zones(&zones)
        {
            // A zone that cannot be removed rules a mirror out.
            self.mirror = None;
        }
        if let Some(mirror) = &mut self.mirror {
            mirror.place(mirrored.map(|layout| layout.base), storage);
        }
        // Last, because a change of memory slots waits out the grace period that a new zone starts.
        if let Some(ring) = &mut self.ring {
            ring.add_zones(&zones);
        }
    }

    fn zones(&self) -> Vec<Zone> {
        let mut zones = Vec::new();
        if self.defers_ide {
            // Data and the task file. A command exits, so that it starts at once.
            let task_file = |ports: &headcrash_ata::ide::ChannelPorts| Zone {
                start: Place::Port(ports.command),
                len: STATUS_COMMAND.into(),
            };
            zones.extend(CHANNELS.iter().map(task_file));
        }
        let Some(AhciLayout { mode, base, msi }) = self.layout else {
            return zones;
        };
        let mut add = |offset, len| {
            zones.push(Zone {
                start: Place::Memory(base + offset),
                len,
            })
        };
        // IS follows the ports, so a write to it changes nothing that can be read.
        add(hba::IS, 4);
        for number in self.policy.busy_ports().filter(|_| mode == Mode::Deferred) {
            add(port::base(number) + port::SACT, 8);
            // A line must fall before the guest ends its interrupt.
            if msi {
                add(port::base(number) + port::IS, 4);
            }
        }
        zones
    }
}
