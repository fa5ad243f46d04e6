//! What the machine has, as firmware and old kernels read it from CMOS memory.

use byteorder::{ByteOrder, LittleEndian};

use super::inventory::Inventory;
use crate::layout::MIB;

const DISK_TYPES: usize = 0x12;
const EQUIPMENT: usize = 0x14;
const BASE_KIB: usize = 0x15;
const EXTENDED_KIB: [usize; 2] = [0x17, 0x30];
const EXTENDED_DISK_TYPES: usize = 0x19;
const DISK_GEOMETRY: [usize; 2] = [0x1B, 0x24];
const CHECKSUM: usize = 0x2E;
const BLOCKS_ABOVE_16_MIB: usize = 0x34;
const DISK_TRANSLATION: usize = 0x39;
const BOOT_ORDER: usize = 0x3D;
const BLOCKS_ABOVE_4_GIB: usize = 0x5B;
const FURTHER_CPUS: usize = 0x5F;

const HEADS: u8 = 16;
const SECTORS_PER_TRACK: u8 = 63;

impl Inventory {
    pub(super) fn cmos(&self) -> [u8; 128] {
        const FPU_AND_MOUSE: u8 = 0x06;
        const HARD_DISK_ONLY: u8 = 0x02;

        let mut cmos = [0; 128];
        let mut put = |offset: usize, width: usize, value: u64| {
            let largest = (1 << (8 * width)) - 1;
            LittleEndian::write_uint(&mut cmos[offset..], value.min(largest), width);
        };
        put(BASE_KIB, 2, 640);
        for offset in EXTENDED_KIB {
            put(offset, 2, (self.ram.low - MIB) >> 10);
        }
        put(
            BLOCKS_ABOVE_16_MIB,
            2,
            self.ram.low.saturating_sub(16 * MIB) >> 16,
        );
        put(BLOCKS_ABOVE_4_GIB, 3, self.ram.high >> 16);
        cmos[FURTHER_CPUS] = self.cpus - 1;
        cmos[EQUIPMENT] = FPU_AND_MOUSE;
        cmos[BOOT_ORDER] = HARD_DISK_ONLY;
        for (index, sectors) in self.ide_disks() {
            describe_disk(&mut cmos, index, sectors);
        }
        let sum = cmos[0x10..CHECKSUM]
            .iter()
            .map(|&byte| u16::from(byte))
            .sum::<u16>();
        cmos[CHECKSUM..CHECKSUM + 2].copy_from_slice(&sum.to_be_bytes());
        cmos
    }
}

fn describe_disk(cmos: &mut [u8; 128], index: usize, sectors: u64) {
    const USER_DEFINED: u8 = 47;
    const LBA_TRANSLATION: u8 = 1;
    const OVER_8_HEADS_NO_RETRIES: u8 = 0xC8;

    let cylinders = sectors / (u64::from(HEADS) * u64::from(SECTORS_PER_TRACK));
    if cylinders > 1024 {
        cmos[DISK_TRANSLATION] |= LBA_TRANSLATION << (2 * index);
    }
    // The PC/AT knew only the primary channel.
    if let Some(&offset) = DISK_GEOMETRY.get(index) {
        let [low, high] = (cylinders.clamp(1, 16_383) as u16).to_le_bytes();
        let control = OVER_8_HEADS_NO_RETRIES;
        let geometry = [
            low,
            high,
            HEADS,
            0xFF,
            0xFF,
            control,
            low,
            high,
            SECTORS_PER_TRACK,
        ];
        cmos[offset..offset + geometry.len()].copy_from_slice(&geometry);
        cmos[DISK_TYPES] |= 0xF0 >> (4 * index);
        cmos[EXTENDED_DISK_TYPES + index] = USER_DEFINED;
    }
}
