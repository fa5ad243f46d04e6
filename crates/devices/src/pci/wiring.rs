//! Where the controllers are, who made them, and how they interrupt.

/// The IDs of a chipset's two controllers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Vendor {
    pub(super) id: u16,
    pub(super) ide: u16,
    pub(super) ahci: u16,
}

impl Vendor {
    /// The PIIX3 and the ICH9.
    pub(super) const INTEL: Self = Self {
        id: 0x8086,
        ide: 0x7010,
        ahci: 0x2922,
    };
    /// The Hudson-2.
    pub(crate) const AMD: Self = Self {
        id: 0x1022,
        ide: 0x780C,
        ahci: 0x7801,
    };
}

/// The PCI bus's layout. The default is QEMU's.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wiring {
    /// The device number, on bus 0, of a bridge that has the AHCI controller behind it.
    pub bridge: Option<u8>,
    pub ahci_device: u8,
    pub ahci_function: u8,
    pub ahci_line: u8,
    /// The ISA bridge is function 0 of this device, and the IDE controller function 1.
    pub ide_device: u8,
    pub(crate) vendor: Vendor,
    pub(crate) has_msi: bool,
    pub(crate) has_64_bit_msi: bool,
    /// BAR0 of the AHCI controller is memory too.
    pub(crate) has_low_bar: bool,
    pub(crate) has_other_bars: bool,
    /// The AHCI controller has ports whose registers lie past the first 2 KiB.
    pub(crate) has_high_ports: bool,
    /// Its bus mastering and INTx are off until the guest turns them on.
    pub(crate) ahci_starts_disabled: bool,
    /// The device numbers, on bus 0, of further AHCI controllers. They have no drives.
    pub(crate) empty_hbas: &'static [u8],
    /// The device number, on bus 0, of a function that raises the AHCI controller's line too.
    pub neighbour: Option<u8>,
    /// The line of both IDE channels, if they are in native mode.
    pub native_ide_line: Option<u8>,
}

impl Default for Wiring {
    fn default() -> Self {
        Self {
            bridge: None,
            ahci_device: 3,
            ahci_function: 0,
            ahci_line: 11,
            ide_device: 1,
            vendor: Vendor::INTEL,
            has_msi: true,
            has_64_bit_msi: true,
            has_low_bar: false,
            has_other_bars: false,
            has_high_ports: false,
            ahci_starts_disabled: false,
            empty_hbas: &[],
            neighbour: None,
            native_ide_line: None,
        }
    }
}

impl Wiring {
    /// Each interrupt pin that is in use, for firmware's tables.
    pub fn interrupt_pins(&self) -> Vec<InterruptPin> {
        let pin = |bus, device, line| InterruptPin { bus, device, line };
        let ahci = pin(
            self.bridge.map_or(0, |_| 1),
            self.ahci_device,
            self.ahci_line,
        );
        let sharers = self.neighbour.iter().chain(self.empty_hbas);
        let sharers = sharers.map(|&device| pin(0, device, self.ahci_line));
        let ide = (self.native_ide_line).map(|line| pin(0, self.ide_device, line));
        [ahci].into_iter().chain(sharers).chain(ide).collect()
    }

    /// The size of an AHCI controller's registers.
    pub(crate) fn abar_bytes(&self) -> u32 {
        if self.has_other_bars && !self.has_high_ports {
            0x800
        } else {
            0x1000
        }
    }

    /// Where they are until the guest moves them.
    pub(super) fn abar(&self) -> u32 {
        let address = if self.has_other_bars {
            0xF7D3_6800
        } else {
            0xFEBF_1000
        };
        address & !(self.abar_bytes() - 1)
    }

    /// The first port of the IDE controller's BARs.
    pub(super) fn ide_bars(&self) -> u16 {
        if self.has_other_bars { 0xF090 } else { 0xC000 }
    }
}

/// A device's INTA, and the line that it leads to.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterruptPin {
    pub bus: u8,
    pub device: u8,
    pub line: u8,
}
