//! The tables of Intel's MultiProcessor Specification 1.4.

use super::{IO_APIC_ID, LEVEL_ACTIVE_HIGH, checksum};
use crate::layout::{IO_APIC, LOCAL_APIC, irq};
use crate::platform::Inventory;

const REVISION: u8 = 4;
const POINTER_SIZE: u32 = 16;
const HEADER_SIZE: usize = 44;

const PROCESSOR: u8 = 0;
const BUS: u8 = 1;
const IO_APIC_ENTRY: u8 = 2;
const IO_INTERRUPT: u8 = 3;
const LOCAL_INTERRUPT: u8 = 4;

/// The floating pointer, for `address`, and after it the configuration table.
pub(super) fn tables(address: u32, inventory: &Inventory) -> Vec<u8> {
    let table_address = (address + POINTER_SIZE).to_le_bytes();
    let mut pointer = [&b"_MP_"[..], &table_address, &[1, REVISION], &[0; 6]].concat();
    pointer[10] = checksum(&pointer);

    let entries = entries(inventory);
    let body = entries.concat();
    let mut table = [
        &b"PCMP"[..],
        &((HEADER_SIZE + body.len()) as u16).to_le_bytes(),
        &[REVISION, 0],
        b"HEADCRSH",
        b"PC          ",
        &[0; 6], // no OEM table
        &(entries.len() as u16).to_le_bytes(),
        &LOCAL_APIC.to_le_bytes(),
        &[0; 4], // no extended entries
        &body,
    ]
    .concat();
    table[7] = checksum(&table);
    [pointer, table].concat()
}

fn entries(inventory: &Inventory) -> Vec<Vec<u8>> {
    const ENABLED: u8 = 1;
    const BOOTS: u8 = 2;
    const FAMILY_6: u32 = 0x600;
    const FPU_AND_APIC: u32 = 0x201;
    const VECTORED: u8 = 0;
    const NMI: u8 = 1;
    const EXTERNAL: u8 = 3;

    let processor = |id| {
        let flags = if id == 0 { ENABLED | BOOTS } else { ENABLED };
        let (family, features) = (FAMILY_6.to_le_bytes(), FPU_AND_APIC.to_le_bytes());
        [
            &[PROCESSOR, id, 0x14, flags][..],
            &family,
            &features,
            &[0; 8],
        ]
        .concat()
    };
    let route = |flags, bus, source, pin| {
        vec![
            IO_INTERRUPT,
            VECTORED,
            flags,
            0,
            bus,
            source,
            IO_APIC_ID,
            pin,
        ]
    };
    let pins = inventory.hardware.pci.interrupt_pins();
    // The ISA bus is numbered after the PCI buses.
    let isa = pins.iter().map(|pin| pin.bus).max().unwrap_or(0) + 1;
    let mut entries = Vec::from_iter((0..inventory.cpus).map(processor));
    entries.extend((0..isa).map(|bus| [&[BUS, bus][..], b"PCI   "].concat()));
    entries.push([&[BUS, isa][..], b"ISA   "].concat());
    entries.push(
        [
            [IO_APIC_ENTRY, IO_APIC_ID, 0x11, ENABLED],
            IO_APIC.to_le_bytes(),
        ]
        .concat(),
    );
    entries.extend(
        (pins.iter()).map(|pin| route(LEVEL_ACTIVE_HIGH, pin.bus, pin.device << 2, pin.line)),
    );
    let isa_lines = (0..16).filter(|&line| pins.iter().all(|pin| pin.line != line));
    entries.extend(isa_lines.filter_map(|line| Some(route(0, isa, line, irq::io_apic_pin(line)?))));
    entries.push(vec![LOCAL_INTERRUPT, EXTERNAL, 0, 0, isa, 0, 0, 0]);
    entries.push(vec![LOCAL_INTERRUPT, NMI, 0, 0, isa, 0, 0xFF, 1]);
    entries
}
