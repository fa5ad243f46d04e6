//! Which shortcut suits a guest, judged by its register traffic and the time that takes.
//!
//! Setting one up costs more than a few commands save, and a deferred write has no location for a
//! finding. So every guest starts with none.

use std::time::Duration;

use headcrash_ata::ahci::port;
use headcrash_ata::ide::{DATA, STATUS_COMMAND};
use headcrash_devices::Storage;

use super::contest::{Contest, Depth};
use super::ring::Place;

/// The commands between two decisions.
const WINDOW: u32 = 64;
/// A longer gap between two calls is the guest's own pause, and no cost of a command.
const LONGEST_GAP: Duration = Duration::from_millis(10);
/// The most windows for which a mirror is given up.
const LONGEST_BAN: u32 = 32;
/// The writes after which IDE's are deferred. One of data counts for many, as more will follow.
const IDE_WRITES: u32 = 256;
const DATA_WEIGHT: u32 = 32;
const AHCI_PORTS: u8 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// Every access exits.
    Direct,
    /// Reads exit. Best when many commands share an interrupt.
    Deferred,
    /// Writes exit. Best when a guest waits for each command.
    Mirrored,
}

/// One window's AHCI traffic.
#[derive(Default)]
struct Tally {
    commands: u32,
    /// The runs of commands that no read and no acknowledgement came between.
    batches: u32,
    in_batch: bool,
    time: Duration,
    ports: u32,
}

pub(super) struct Policy {
    can_defer: bool,
    can_mirror: bool,
    is_exact: bool,
    /// The windows that must pass before there is a mirror again, and how many that was last time.
    windows_without_mirror: u32,
    last_ban: u32,
    mode: Mode,
    tally: Tally,
    last_call: Duration,
    depth: Depth,
    contest: Contest,
    busy_ports: u32,
    ide_writes: u32,
}

impl Policy {
    pub(super) fn new(can_defer: bool, can_mirror: bool) -> Policy {
        Policy {
            can_defer,
            can_mirror,
            is_exact: false,
            windows_without_mirror: 0,
            last_ban: 0,
            mode: Mode::Direct,
            tally: Tally::default(),
            last_call: Duration::ZERO,
            depth: Depth::Single,
            contest: Contest::default(),
            busy_ports: 0,
            ide_writes: 0,
        }
    }

    /// One that uses no shortcut that could hide a mistake, or its place.
    pub(super) fn exact() -> Policy {
        Policy {
            is_exact: true,
            ..Policy::new(false, false)
        }
    }

    pub(super) fn is_exact(&self) -> bool {
        self.is_exact
    }

    /// For longer each time, since moving a mirror is slow.
    pub(super) fn give_up_mirror_for_now(&mut self) {
        self.last_ban = (self.last_ban * 2).clamp(1, LONGEST_BAN);
        (self.mode, self.windows_without_mirror) = (Mode::Direct, self.last_ban);
        self.tally = Tally::default();
    }

    pub(super) fn mode(&self) -> Mode {
        self.mode
    }

    pub(super) fn defers_ide(&self) -> bool {
        (self.can_defer || self.is_exact) && self.ide_writes >= IDE_WRITES
    }

    /// The ports that have been given commands.
    pub(super) fn busy_ports(&self) -> impl Iterator<Item = u8> {
        (0..AHCI_PORTS).filter(|number| self.busy_ports & 1 << number != 0)
    }

    pub(super) fn note_read(&mut self, place: Place) {
        self.tally.in_batch &= matches!(place, Place::Port(_));
    }

    /// The devices are being called.
    pub(super) fn note_time(&mut self, now: Duration) {
        let gap = now.saturating_sub(std::mem::replace(&mut self.last_call, now));
        self.tally.time += gap.min(LONGEST_GAP);
    }

    /// Returns whether the write issued a command.
    pub(super) fn note_write(&mut self, place: Place, storage: &Storage) -> bool {
        match (place, storage.ahci_base()) {
            (Place::Port(port), _) => self.note_port_write(port, storage),
            (Place::Memory(address), Some(base)) => {
                return self.note_ahci_write(address.wrapping_sub(base));
            }
            _ => {}
        }
        false
    }

    fn note_port_write(&mut self, port: u16, storage: &Storage) {
        for first in storage.ide_command_ports().into_iter().flatten() {
            let weight = match port.wrapping_sub(first) {
                DATA => DATA_WEIGHT,
                offset => u32::from(offset < STATUS_COMMAND),
            };
            self.ide_writes = self.ide_writes.saturating_add(weight);
        }
    }

    fn note_ahci_write(&mut self, offset: u64) -> bool {
        let tally = &mut self.tally;
        let port_of = |register| {
            let stride = port::base(1) - port::base(0);
            let number = u8::try_from(offset.checked_sub(port::base(0))? / stride).ok()?;
            (number < AHCI_PORTS && offset == port::base(number) + register).then_some(number)
        };
        tally.in_batch &= port_of(port::IS).is_none();
        let Some(number) = port_of(port::CI) else {
            return false;
        };
        tally.ports |= 1 << number;
        tally.commands += 1;
        tally.batches += u32::from(!std::mem::replace(&mut tally.in_batch, true));
        if tally.commands == WINDOW {
            self.decide();
        }
        true
    }

    fn decide(&mut self) {
        let tally = std::mem::take(&mut self.tally);
        self.busy_ports |= tally.ports;
        // A mirror hides the reads, which are all that a polling guest does between batches.
        if self.mode != Mode::Mirrored || tally.batches > 1 {
            self.depth = match WINDOW / tally.batches {
                8.. => Depth::Deep,
                3.. => Depth::Shallow,
                _ => Depth::Single,
            };
        }
        self.windows_without_mirror = self.windows_without_mirror.saturating_sub(1);
        self.mode = if self.can_defer && self.contest.defers_after(tally.time, self.depth) {
            Mode::Deferred
        } else if self.can_mirror && self.windows_without_mirror == 0 {
            Mode::Mirrored
        } else {
            Mode::Direct
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mode after ten windows of 3 ms, with this many commands for each interrupt.
    fn mode(can_defer: bool, can_mirror: bool, depth: u32) -> Mode {
        let mut policy = Policy::new(can_defer, can_mirror);
        for command in 0..10 * WINDOW {
            policy.note_time(Duration::from_millis(3) * command / WINDOW);
            if command % depth == 0 {
                policy.note_ahci_write(port::base(0) + port::IS);
            }
            policy.note_ahci_write(port::base(0) + port::CI);
        }
        policy.mode()
    }

    #[test]
    fn a_deep_queue_soon_tries_deferring_and_a_missing_capability_leaves_the_other_way() {
        for (can_defer, can_mirror, modes) in [
            (true, true, [Mode::Mirrored, Mode::Deferred]),
            (true, false, [Mode::Direct, Mode::Deferred]),
            (false, true, [Mode::Mirrored; 2]),
            (false, false, [Mode::Direct; 2]),
        ] {
            assert_eq!(
                [1, 32].map(|depth| mode(can_defer, can_mirror, depth)),
                modes
            );
        }
    }
}
