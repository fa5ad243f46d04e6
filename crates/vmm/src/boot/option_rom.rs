//! The option ROM in `option_rom.s`.

use crate::platform::{BIOS_KEY_PORT, BIOS_TEXT_PORT};
use crate::tables::checksum;

const SIZE: usize = 512;
const TINY_DISK_FLAG: usize = SIZE - 2;
const CHECKSUM: usize = SIZE - 1;

/// In sectors.
const CYLINDER: u64 = 16 * 63;

std::arch::global_asm!(
    include_str!("option_rom.s"),
    size = const SIZE,
    tiny_disk_flag = const TINY_DISK_FLAG,
    text_port = const BIOS_TEXT_PORT,
    key_port = const BIOS_KEY_PORT,
    options(att_syntax),
);

// SAFETY: `option_rom.s` defines this many read-only bytes under that name.
unsafe extern "C" {
    #[link_name = "headcrash_option_rom"]
    safe static ROM: [u8; SIZE];
}

pub(super) fn image(boot_disk_sectors: u64) -> Vec<u8> {
    let mut image = ROM.to_vec();
    image[TINY_DISK_FLAG] = (boot_disk_sectors < CYLINDER).into();
    image[CHECKSUM] = checksum(&image);
    image
}
