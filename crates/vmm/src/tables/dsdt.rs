//! The ACPI namespace: the processors, the PCI bus with its interrupts, the other devices, and how to power off.

use acpi_tables::aml::{
    AddressSpace, AddressSpaceCacheable, Device, EISAName, IO, Interrupt, Memory32Fixed, Method,
    Name, Package, Path, ResourceTemplate, ZERO,
};
use acpi_tables::{Aml, AmlSink};
use headcrash_devices::{InterruptPin, PCI_CONFIG_WINDOW, Wiring};

use crate::layout::{IO_APIC, VGA_MEMORY, irq};
use crate::platform::{HPET, Inventory};

/// Present, enabled, shown and working.
const PRESENT: u8 = 0x0F;

/// Encodings that the crate has no type for.
struct Raw(Vec<u8>);

impl Aml for Raw {
    fn to_aml_bytes(&self, sink: &mut dyn AmlSink) {
        sink.vec(&self.0);
    }
}

/// `Processor (\_SB.CPnn, nn, 0, 0) {}`, the old form that simple kernels look for.
fn processor(id: u8) -> Vec<u8> {
    let name = format!("CP{id:02X}");
    [
        &b"\x5B\x83\x11\\\x2E_SB_"[..],
        name.as_bytes(),
        &[id],
        &[0; 5],
    ]
    .concat()
}

pub(super) fn definitions(inventory: &Inventory) -> Vec<u8> {
    let mut aml = Vec::new();
    // Sleep type 0, as on QEMU, whose value many kernels write without looking.
    name("_S5_", &Package::new(vec![&ZERO; 4])).to_aml_bytes(&mut aml);
    // Interrupts have the same numbers in either mode, so there is nothing to switch.
    Method::new("_PIC".into(), 1, false, vec![]).to_aml_bytes(&mut aml);
    aml.extend((0..inventory.cpus).flat_map(processor));
    for line in inventory.pci_lines() {
        interrupt_link(line, &mut aml);
    }
    pci_bus(&inventory.hardware.pci, &mut aml);
    for (path, id, range) in [
        ("\\_SB_.HPET", "PNP0103", HPET),
        ("\\_SB_.ECAM", "PNP0C02", PCI_CONFIG_WINDOW),
    ] {
        let memory = Memory32Fixed::new(true, range.start as u32, (range.end - range.start) as u32);
        device(path, id, 0, vec![&memory], &mut aml);
    }

    let bridge = u32::from(inventory.hardware.pci.ide_device);
    let bridge_address = name("_ADR", &(bridge << 16));
    Device::new("\\_SB_.PCI0.ISA_".into(), vec![&bridge_address]).to_aml_bytes(&mut aml);
    isa_device("RTC_", "PNP0B00", 0, &[(0x70, 2)], irq::RTC, &mut aml);
    isa_device(
        "KBD_",
        "PNP0303",
        0,
        &[(0x60, 1), (0x64, 1)],
        irq::KEYBOARD,
        &mut aml,
    );
    isa_device("MOU_", "PNP0F13", 0, &[], irq::MOUSE, &mut aml);
    for (index, port, line) in inventory.serial_ports() {
        let number = index as u8 + 1;
        isa_device(
            &format!("COM{number}"),
            "PNP0501",
            number,
            &[(port, 8)],
            line,
            &mut aml,
        );
    }
    aml
}

/// The ports come first, and the line is in the short form: simple kernels read nothing else.
fn isa_device(
    short_name: &str,
    id: &str,
    number: u8,
    ports: &[(u16, u8)],
    line: u8,
    aml: &mut Vec<u8>,
) {
    const IRQ_NO_FLAGS: u8 = 0x22;
    let ports = Vec::from_iter(
        ports
            .iter()
            .map(|&(port, count)| IO::new(port, port, 1, count)),
    );
    let line = Raw([&[IRQ_NO_FLAGS][..], &(1u16 << line).to_le_bytes()].concat());
    let resources = ports
        .iter()
        .map(|port| port as &dyn Aml)
        .chain([&line as &dyn Aml]);
    device(
        &format!("\\_SB_.PCI0.ISA_.{short_name}"),
        id,
        number,
        resources.collect(),
        aml,
    );
}

/// `number` tells it from others with the same `id`.
fn device(path: &str, id: &str, number: u8, resources: Vec<&dyn Aml>, aml: &mut Vec<u8>) {
    let resources = name("_CRS", &ResourceTemplate::new(resources));
    let (number, status) = (name("_UID", &number), name("_STA", &PRESENT));
    Device::new(
        path.into(),
        vec![&hardware_id(id), &number, &status, &resources],
    )
    .to_aml_bytes(aml);
}

fn link_path(line: u8) -> Path {
    Path::new(&format!("\\_SB_.LN{line:02}"))
}

/// A link, because a routing entry that names its line directly means active low.
fn interrupt_link(line: u8, aml: &mut Vec<u8>) {
    let shared_level = Interrupt::new(true, false, false, true, line.into());
    let resources = ResourceTemplate::new(vec![&shared_level]);
    Device::new(
        link_path(line),
        vec![
            &hardware_id("PNP0C0F"),
            &name("_UID", &line),
            &name("_PRS", &resources),
            &name("_CRS", &resources),
            &Method::new("_SRS".into(), 1, false, vec![]),
            &Method::new("_DIS".into(), 0, false, vec![]),
        ],
    )
    .to_aml_bytes(aml);
}

/// An entry of `_PRT`, which knows only bus 0. A bridge passes INTA of device N on as its pin N mod 4.
fn route(pin: InterruptPin, wiring: &Wiring) -> Raw {
    let (device, pin_number) = match wiring.bridge.filter(|_| pin.bus != 0) {
        Some(bridge) => (bridge, pin.device % 4),
        None => (pin.device, 0),
    };
    let every_function = u32::from(device) << 16 | 0xFFFF;
    let mut aml = Vec::new();
    Package::new(vec![
        &every_function,
        &pin_number,
        &link_path(pin.line),
        &ZERO,
    ])
    .to_aml_bytes(&mut aml);
    Raw(aml)
}

fn pci_bus(wiring: &Wiring, aml: &mut Vec<u8>) {
    let window = |start: u64, end: u64| {
        let uncached = AddressSpaceCacheable::NotCacheable;
        AddressSpace::new_memory(uncached, true, start as u32, end as u32 - 1, None)
    };
    let pins = wiring.interrupt_pins().into_iter();
    let routes = Vec::from_iter(pins.map(|pin| route(pin, wiring)));
    let routes = routes.iter().map(|route| route as &dyn Aml);
    Device::new(
        "\\_SB_.PCI0".into(),
        vec![
            &hardware_id("PNP0A03"),
            &name("_UID", &ZERO),
            &name("_ADR", &ZERO),
            &name("_PRT", &Package::new(routes.collect())),
            &name(
                "_CRS",
                &ResourceTemplate::new(vec![
                    &AddressSpace::new_bus_number(0u16, 0xFF),
                    &IO::new(0xCF8, 0xCF8, 1, 8),
                    &AddressSpace::new_io(0u16, 0xCF7, None),
                    &AddressSpace::new_io(0xD00u16, 0xFFFF, None),
                    &window(VGA_MEMORY, VGA_MEMORY + (128 << 10)),
                    &window(PCI_CONFIG_WINDOW.end, IO_APIC.into()),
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
