//! Where the controllers are, how many there are, and who made them.

use headcrash_devices::Bus;

use crate::bench::*;
use crate::transport::Transport::*;
use crate::transport::*;

fn read(bench: &mut Bench, address: u32) -> Option<u32> {
    let mut data = [0; 4];
    (bench.storage.mmio_read(address.into(), &mut data)).then(|| u32::from_le_bytes(data))
}

#[test]
fn another_vendors_controllers_keep_their_classes() {
    let mut bench = untouched(Bus::Ide, "other-vendor ide-address");
    assert_eq!(bench.config_read(IDE_FUNCTION, 0), u32::MAX);
    assert_ne!(
        bench.config_read(7 << 3, 0x0C) & 1 << 23,
        0,
        "multifunction"
    );
    for (function, ids, class) in [
        (7 << 3 | 1, 0x780C_1022, 0x01_01_80),
        (AHCI_FUNCTION, 0x7801_1022, 0x01_06_01),
    ] {
        assert_eq!(bench.config_read(function, 0), ids);
        assert_eq!(bench.config_read(function, 8) >> 8, class);
    }
}

#[test]
fn empty_controllers_surround_the_one_with_the_drives_and_have_their_own_state() {
    let mut bench = AhciDma.bench("empty-hba");
    for function in [2 << 3, 5 << 3] {
        assert_eq!(bench.config_read(function, 8) >> 8, 0x01_06_01);
        let abar = bench.config_read(function, 0x24);
        let registers = [0x0C, 0x128, 0x1A8].map(|offset| read(&mut bench, abar + offset));
        assert_eq!(registers, [0b11, 0, 0].map(Some));
        assert!(
            bench
                .storage
                .mmio_write(u64::from(abar) + GHC, &[1, 0, 0, 0])
        );
    }
    assert_eq!(AhciDma.ok(&mut bench, &AhciDma.read(5, 1)), pattern(5, 1));
}

#[test]
fn abar_starts_inside_a_page_unless_its_ports_need_all_of_it() {
    for (quirks, offset, ports) in [
        ("other-bars", 0x800, 0x3F),
        ("other-bars sparse-ports", 0, 0xDB05),
    ] {
        let mut bench = untouched(Bus::Ahci, quirks);
        let abar = bench.config_read(AHCI_FUNCTION, 0x24);
        assert_eq!(
            (abar & 0xFFF, read(&mut bench, abar + 0x0C)),
            (offset, Some(ports))
        );
        assert_eq!(read(&mut bench, ABAR as u32), None);
        assert_eq!(bench.config_read(IDE_FUNCTION, 0x20), 0xF091);
        assert!(!bench.storage.port_read(0xC002, 1, &mut [0]));
    }
}

#[test]
fn a_32_bit_msi_is_second_in_the_list_and_has_its_data_at_offset_8() {
    let mut bench = AhciDma.bench("msi32");
    let first = bench.config_read(AHCI_FUNCTION, 0x34);
    let [id, msi, ..] = bench
        .config_read(AHCI_FUNCTION, first)
        .to_le_bytes()
        .map(u32::from);
    assert_eq!((id, bench.config_read(AHCI_FUNCTION, msi)), (1, 5));
    for (offset, value) in [(4, 0xFEE0_0000), (8, 0x41), (12, 0x42), (0, 1 << 16)] {
        bench.config_write(AHCI_FUNCTION, msi + offset, value);
    }
    AhciDma.start(&mut bench, &AhciDma.read(0, 1));
    assert_eq!(bench.wires().messages, [(0xFEE0_0000, 0x41)]);
}
