//! Where a drive is attached.

use std::fmt;

use crate::Hardware;

const AHCI_PORTS: usize = 6;
const IDE_PLACES: [&str; 4] = [
    "primary master",
    "primary slave",
    "secondary master",
    "secondary slave",
];

/// The controller that a drive is attached to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Bus {
    /// Ports 0 to 5, in order.
    Ahci,
    /// Primary master, primary slave, secondary master, secondary slave.
    Ide,
}

impl Bus {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Bus::Ahci => "AHCI",
            Bus::Ide => "IDE",
        }
    }

    /// How many drives it has room for.
    pub fn room(self) -> usize {
        match self {
            Bus::Ahci => AHCI_PORTS,
            Bus::Ide => IDE_PLACES.len(),
        }
    }
}

/// A controller, and one of its ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The controller.
    pub bus: Bus,
    /// An AHCI port, or an IDE place counted from the primary master.
    pub port: usize,
}

impl Place {
    /// Where a bus has its socket of this number, counted from 0.
    pub(crate) fn socket(bus: Bus, number: usize, hardware: &Hardware) -> Self {
        let port = match bus {
            Bus::Ahci => hardware.ahci.sockets[number].into(),
            Bus::Ide => number,
        };
        Self { bus, port }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bus {
            Bus::Ahci => write!(f, "AHCI port {}", self.port),
            Bus::Ide => write!(f, "IDE {}", IDE_PLACES[self.port]),
        }
    }
}
