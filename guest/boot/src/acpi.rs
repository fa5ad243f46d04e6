//! Finds the machine's CPUs in its ACPI tables.

use alloc::vec::Vec;
use core::{ptr, slice};

const HEADER: usize = 36;

/// Firmware's memory, which nothing changes.
fn bytes(address: u32, len: usize) -> &'static [u8] {
    // SAFETY: the first 4 GiB are mapped, and the tables lie outside the RAM that this kernel uses.
    unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(address as usize), len) }
}

fn word(bytes: &[u8]) -> u32 {
    u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]])
}

fn sums_to_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |sum: u8, &it| sum.wrapping_add(it)) == 0
}

/// What follows the header of the table at `address`, if it has this signature.
fn table(address: u32, signature: &[u8; 4]) -> Option<&'static [u8]> {
    let header = (address != 0).then(|| bytes(address, HEADER))?;
    let whole =
        (header.starts_with(signature)).then(|| bytes(address, word(&header[4..]) as usize))?;
    whole.get(HEADER..).filter(|_| sums_to_zero(whole))
}

/// The APIC IDs of the CPUs that are enabled. It is empty if there are no tables.
pub(crate) fn apic_ids() -> Vec<u8> {
    const PROCESSOR: u8 = 0;
    let (mut ids, mut entries) = (Vec::new(), madt_entries().unwrap_or_default());
    while let [kind, len @ 2..=u8::MAX, ..] = *entries
        && let Some((entry, rest)) = entries.split_at_checked(len.into())
    {
        if let (PROCESSOR, &[_, _, _, id, flags, ..]) = (kind, entry) {
            ids.extend((flags & 1 != 0).then_some(id));
        }
        entries = rest;
    }
    ids
}

fn madt_entries() -> Option<&'static [u8]> {
    // Nearly all firmware puts it in the upper half, and each page's first touch is slow.
    let places = (0xF_0000..0x10_0000).chain(0xE_0000..0xF_0000).step_by(16);
    let mut candidates = places.map(|address| bytes(address, 20));
    let root = candidates.find(|it| it.starts_with(b"RSD PTR ") && sums_to_zero(it))?;
    let mut addresses = table(word(&root[16..]), b"RSDT")?.chunks_exact(4).map(word);
    let madt = addresses.find_map(|it| table(it, b"APIC"))?;
    madt.get(8..)
}
