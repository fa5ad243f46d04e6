//! The ACPI namespace: the PCI bus with its one interrupt, the ISA devices, and how to power off.

use acpi_tables::Aml;
use acpi_tables::aml::{
    AddressSpace, AddressSpaceCacheable, Device, EISAName, IO, Interrupt, Method, Name, Package,
    Path, ResourceTemplate, ZERO,
};

use crate::layout::{AHCI_SLOT, IO_APIC, LOW_RAM_LIMIT, VGA_MEMORY, irq};
use crate::platform::SERIAL_PORT;

const AHCI_LINK: &str = "\\_SB_.LNKC";

pub(super) fn definitions() -> Vec<u8> {
    let mut aml = Vec::new();
    // Sleep type 0, as on QEMU, whose value many kernels write without looking.
    name("_S5_", &Package::new(vec![&ZERO; 4])).to_aml_bytes(&mut aml);
    interrupt_link(&mut aml);
    pci_bus(&mut aml);
    for (path, id, ports, line) in [
        (
            "\\_SB_.COM1",
            "PNP0501",
            &[(SERIAL_PORT, 8)][..],
            irq::SERIAL,
        ),
        ("\\_SB_.RTC_", "PNP0B00", &[(0x70, 2)], irq::RTC),
        (
            "\\_SB_.KBD_",
            "PNP0303",
            &[(0x60, 1), (0x64, 1)],
            irq::KEYBOARD,
        ),
        ("\\_SB_.MOU_", "PNP0F13", &[], irq::MOUSE),
    ] {
        let ports: Vec<_> = ports
            .iter()
            .map(|&(port, count)| IO::new(port, port, 1, count))
            .collect();
        let edge = Interrupt::new(true, true, false, false, line.into());
        let resources = ports
            .iter()
            .map(|port| port as &dyn Aml)
            .chain([&edge as &dyn Aml]);
        let resources = name("_CRS", &ResourceTemplate::new(resources.collect()));
        Device::new(path.into(), vec![&hardware_id(id), &resources]).to_aml_bytes(&mut aml);
    }
    aml
}

/// A link, because a routing entry that names its line directly means active low.
fn interrupt_link(aml: &mut Vec<u8>) {
    let shared_level = Interrupt::new(true, false, false, true, irq::AHCI.into());
    let resources = ResourceTemplate::new(vec![&shared_level]);
    Device::new(
        AHCI_LINK.into(),
        vec![
            &hardware_id("PNP0C0F"),
            &name("_PRS", &resources),
            &name("_CRS", &resources),
            &Method::new("_SRS".into(), 1, false, vec![]),
            &Method::new("_DIS".into(), 0, false, vec![]),
        ],
    )
    .to_aml_bytes(aml);
}

fn pci_bus(aml: &mut Vec<u8>) {
    let window = |start: u64, end: u64| {
        let uncached = AddressSpaceCacheable::NotCacheable;
        AddressSpace::new_memory(uncached, true, start as u32, end as u32 - 1, None)
    };
    let every_function = u32::from(AHCI_SLOT) << 16 | 0xFFFF;
    let link = Path::new(AHCI_LINK);
    let ahci_inta = Package::new(vec![&every_function, &ZERO, &link, &ZERO]);
    Device::new(
        "\\_SB_.PCI0".into(),
        vec![
            &hardware_id("PNP0A03"),
            &name("_UID", &ZERO),
            &name("_PRT", &Package::new(vec![&ahci_inta])),
            &name(
                "_CRS",
                &ResourceTemplate::new(vec![
                    &AddressSpace::new_bus_number(0u16, 0xFF),
                    &IO::new(0xCF8, 0xCF8, 1, 8),
                    &AddressSpace::new_io(0u16, 0xCF7, None),
                    &AddressSpace::new_io(0xD00u16, 0xFFFF, None),
                    &window(VGA_MEMORY, VGA_MEMORY + (128 << 10)),
                    &window(LOW_RAM_LIMIT, IO_APIC.into()),
                ]),
            ),
        ],
    )
    .to_aml_bytes(aml);
}

fn name(name: &str, value: &dyn Aml) -> Name {
    Name::new(name.into(), value)
}

fn hardware_id(id: &str) -> Name {
    name("_HID", &EISAName::new(id))
}
