//! The tables of Intel's MultiProcessor Specification 1.4.

use super::{IO_APIC_ID, LEVEL_ACTIVE_HIGH, checksum};
use crate::layout::{AHCI_SLOT, IO_APIC, LOCAL_APIC, irq};

const REVISION: u8 = 4;
const POINTER_SIZE: u32 = 16;
const HEADER_SIZE: usize = 44;

const PROCESSOR: u8 = 0;
const BUS: u8 = 1;
const IO_APIC_ENTRY: u8 = 2;
const IO_INTERRUPT: u8 = 3;
const LOCAL_INTERRUPT: u8 = 4;

const PCI: u8 = 0;
const ISA: u8 = 1;

/// The floating pointer, for `address`, and after it the configuration table.
pub(super) fn tables(address: u32) -> Vec<u8> {
    let table_address = (address + POINTER_SIZE).to_le_bytes();
    let mut pointer = [&b"_MP_"[..], &table_address, &[1, REVISION], &[0; 6]].concat();
    pointer[10] = checksum(&pointer);

    let entries = entries();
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

fn entries() -> Vec<Vec<u8>> {
    const ENABLED: u8 = 1;
    const BOOTS: u8 = 2;
    const FAMILY_6: u32 = 0x600;
    const FPU_AND_APIC: u32 = 0x201;
    const VECTORED: u8 = 0;
    const NMI: u8 = 1;
    const EXTERNAL: u8 = 3;

    let processor = [
        &[PROCESSOR, 0, 0x14, ENABLED | BOOTS][..],
        &FAMILY_6.to_le_bytes(),
        &FPU_AND_APIC.to_le_bytes(),
        &[0; 8],
    ];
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
    let mut entries = vec![
        processor.concat(),
        [&[BUS, PCI][..], b"PCI   "].concat(),
        [&[BUS, ISA][..], b"ISA   "].concat(),
        [
            [IO_APIC_ENTRY, IO_APIC_ID, 0x11, ENABLED],
            IO_APIC.to_le_bytes(),
        ]
        .concat(),
        route(LEVEL_ACTIVE_HIGH, PCI, AHCI_SLOT << 2, irq::AHCI),
    ];
    let isa_lines = (0..16).filter(|&line| line != irq::AHCI);
    entries.extend(isa_lines.filter_map(|line| Some(route(0, ISA, line, irq::io_apic_pin(line)?))));
    entries.push(vec![LOCAL_INTERRUPT, EXTERNAL, 0, 0, ISA, 0, 0, 0]);
    entries.push(vec![LOCAL_INTERRUPT, NMI, 0, 0, ISA, 0, 0xFF, 1]);
    entries
}
