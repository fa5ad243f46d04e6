//! QEMU's IDE buses. A PIIX controller has two, for two drives each. An AHCI controller has six, for
//! one each. All controllers of one kind become our one.

use anyhow::{Context, Result, bail, ensure};
use headcrash_devices::{Bus, Place};

struct IdeBus {
    name: String,
    /// Our place for its unit 0.
    first: Place,
    taken: [bool; 2],
}

/// In the order in which QEMU makes them, so the chipset's come first.
pub(super) struct Buses {
    list: Vec<IdeBus>,
    chipset: Bus,
    /// The buses of controllers that have no id are `ide.0`, `ide.1` and so on, through all of them.
    unnamed: usize,
}

fn units_on(bus: Bus) -> usize {
    if bus == Bus::Ide { 2 } else { 1 }
}

/// Where a `-drive` asks to be.
pub(super) struct Address {
    pub(super) index: Option<usize>,
    pub(super) bus: Option<usize>,
    pub(super) unit: Option<usize>,
}

impl Buses {
    pub(super) fn new(chipset: Bus) -> Buses {
        let mut buses = Buses {
            list: Vec::new(),
            chipset,
            unnamed: 0,
        };
        buses.add_controller(chipset, None);
        buses
    }

    pub(super) fn add_controller(&mut self, bus: Bus, id: Option<&str>) {
        for (number, port) in (0..bus.room()).step_by(units_on(bus)).enumerate() {
            let name = match id {
                Some(id) => format!("{id}.{number}"),
                None => format!("ide.{}", self.unnamed),
            };
            self.unnamed += usize::from(id.is_none());
            self.list.push(IdeBus {
                name,
                first: Place { bus, port },
                taken: [false; 2],
            });
        }
    }

    /// Takes the place of a `-drive` on the chipset's controller. Returns its bus and unit too.
    pub(super) fn take_for_drive(&mut self, address: &Address) -> Result<(Place, usize, usize)> {
        let (units, room) = (units_on(self.chipset), self.chipset.room());
        let first = address.bus.unwrap_or(0) * units;
        let is_taken = |index: usize| self.list[index / units].taken[index % units];
        let index = match (address.index, address.unit) {
            (Some(index), None) if first == 0 => index,
            (Some(_), _) => bail!("give index, or bus and unit, not both"),
            (None, Some(unit)) if unit < units => first + unit,
            (None, Some(unit)) => bail!("its bus has no unit {unit}"),
            (None, None) => (first..room).find(|&it| !is_taken(it)).unwrap_or(room),
        };
        ensure!(
            index < room,
            "the controller has room for {room} drives, from index 0"
        );
        ensure!(!is_taken(index), "another drive has index {index} already");
        let (bus, unit) = (index / units, index % units);
        Ok((self.list[bus].take(unit), bus, unit))
    }

    /// Takes the place of a `-device`. QEMU looks at the newest bus first, and tries no other.
    pub(super) fn take_for_device(
        &mut self,
        name: Option<&str>,
        unit: Option<usize>,
    ) -> Result<Place> {
        let is_named = |bus: &&mut IdeBus| name.is_none_or(|name| bus.name == name);
        let bus = self.list.iter_mut().rfind(is_named).with_context(|| {
            format!(
                "no controller before it has the bus {}",
                name.unwrap_or_default()
            )
        })?;
        let unit = unit.unwrap_or(bus.taken[0].into());
        ensure!(
            unit < units_on(bus.first.bus) && !bus.taken[unit],
            "the bus {} has no free unit {unit}; give it another with bus=",
            bus.name
        );
        Ok(bus.take(unit))
    }
}

impl IdeBus {
    fn take(&mut self, unit: usize) -> Place {
        self.taken[unit] = true;
        Place {
            port: self.first.port + unit,
            ..self.first
        }
    }
}
