//! What firmware leaves in memory to describe the machine.

mod acpi;
mod dsdt;
mod mp;
mod real_mode;

pub(crate) use acpi::Acpi;
pub(crate) use real_mode::low_memory;

use crate::layout::TABLES;
use crate::platform::Inventory;

const IO_APIC_ID: u8 = 0;
/// The same bits in an MP table's interrupt entry and in an ACPI override.
const LEVEL_ACTIVE_HIGH: u8 = 0b1101;

/// The content of [`TABLES`]. The RSDP comes first.
pub(crate) fn for_direct_boot(inventory: &Inventory) -> Vec<u8> {
    const MP: usize = 0x40;
    let mp = mp::tables(TABLES.start as u32 + MP as u32, inventory);
    let acpi_offset = (MP + mp.len()).next_multiple_of(0x200);
    let acpi = Acpi::at(TABLES.start + acpi_offset as u64, inventory);
    let mut bytes = acpi.rsdp;
    bytes.resize(real_mode::HANDLERS, 0);
    bytes.extend(real_mode::handlers());
    bytes.resize(MP, 0);
    bytes.extend(mp);
    bytes.resize(acpi_offset, 0);
    bytes.extend(acpi.tables);
    bytes
}

/// The byte that makes `bytes` sum to zero.
pub(crate) fn checksum(bytes: &[u8]) -> u8 {
    bytes
        .iter()
        .fold(0, |sum: u8, &byte| sum.wrapping_sub(byte))
}

#[cfg(test)]
mod tests {
    use byteorder::{ByteOrder, LittleEndian};
    use headcrash_devices::{Hardware, Quirk};

    use super::*;

    #[test]
    fn every_table_is_reachable_and_sums_to_zero() {
        let mut inventory = Inventory::bare(crate::layout::Ram::new(8 << 20).unwrap());
        inventory.serial = [crate::Line::Output; 4];
        inventory.cpus = crate::Config::MAX_CPUS as u8;
        inventory.hardware = Hardware::with(Quirk::ALL);
        let bytes = for_direct_boot(&inventory);
        assert!(bytes.len() as u64 <= TABLES.end - TABLES.start);
        assert!(bytes[real_mode::HANDLERS..].starts_with(&real_mode::handlers()));
        let follow = |pointer: &[u8]| {
            &bytes[(u64::from(LittleEndian::read_u32(pointer)) - TABLES.start) as usize..]
        };
        let acpi_table = |pointer: &[u8], signature: &[u8]| {
            let table = follow(pointer);
            let table = &table[..LittleEndian::read_u32(&table[4..]) as usize];
            assert_eq!((&table[..4], checksum(table)), (signature, 0));
            table
        };

        assert_eq!((&bytes[..8], checksum(&bytes[..20])), (&b"RSD PTR "[..], 0));
        let rsdt = acpi_table(&bytes[16..], b"RSDT");
        let fadt = acpi_table(&rsdt[36..], b"FACP");
        let madt = acpi_table(&rsdt[40..], b"APIC");
        assert!(
            follow(&rsdt[40..])[madt.len()..].starts_with(b"HPET"),
            "no padding"
        );
        acpi_table(&rsdt[44..], b"HPET");
        acpi_table(&rsdt[48..], b"MCFG");
        acpi_table(&fadt[40..], b"DSDT");
        assert!(follow(&fadt[36..]).starts_with(b"FACS"));

        let pointer = bytes
            .chunks(16)
            .find(|chunk| chunk.starts_with(b"_MP_"))
            .unwrap();
        let table = follow(&pointer[4..]);
        let table = &table[..LittleEndian::read_u16(&table[4..]).into()];
        assert_eq!((checksum(pointer), checksum(table)), (0, 0));
        assert!(table.starts_with(b"PCMP"));
    }
}
