use vm_memory::{Bytes, GuestAddress};

use super::*;
use crate::layout::{MIB, Ram, VGA_TEXT};

/// 2024-02-29 23:59:58 UTC.
const DATE: Duration = Duration::from_secs(1_709_251_198);

/// Pokes ports as a driver would.
struct Driver {
    platform: Platform,
    now: Duration,
    console: Vec<u8>,
}

impl Driver {
    fn new() -> Driver {
        let inventory = Inventory::new(Ram::new(5 << 30).unwrap(), &[]);
        let mut platform = Platform::new(&inventory, Some(FwCfg::new(Vec::new())), false);
        platform.rtc = rtc::Rtc::new(inventory.cmos(), DATE);
        Driver {
            platform,
            now: Duration::ZERO,
            console: Vec::new(),
        }
    }

    fn write(&mut self, port: u16, data: &[u8]) -> Option<Ending> {
        let device = Device::at(port, data.len())?;
        let flow = self
            .platform
            .write(device, port, data, self.now, &mut self.console);
        flow.break_value()
    }

    fn read<const N: usize>(&mut self, port: u16) -> [u8; N] {
        let mut data = [0; N];
        self.platform
            .read(Device::at(port, N).unwrap(), port, &mut data, self.now);
        data
    }

    fn cmos(&mut self, index: u8) -> u8 {
        self.write(0x70, &[index]);
        self.read::<1>(0x71)[0]
    }

    fn date(&mut self) -> [u8; 7] {
        [CENTURY, 9, 8, 7, 4, 2, 0].map(|index| self.cmos(index))
    }

    fn interrupts(&mut self) -> Vec<u8> {
        self.platform.take_interrupts().collect()
    }

    fn poll_serial(&mut self) -> Option<u8> {
        let has_data = (0..5).any(|_| self.read::<1>(0x3FD)[0] & 1 != 0);
        has_data.then(|| self.read::<1>(0x3F8)[0])
    }
}

#[test]
fn every_way_to_end_a_run() {
    for (port, data, ending) in [
        (0xF4, &[7][..], Some(Ending::Exit(7))),
        (0xF4, &[1, 2, 3, 4], Some(Ending::Exit(0x0403_0201))),
        (0x604, &[0, 0x20], Some(Ending::PowerOff)),
        (0xB004, &[0, 0x20], Some(Ending::PowerOff)),
        (0x604, &[1, 0], None),
        (0x64, &[0xFE], Some(Ending::Reboot)),
        (0x64, &[0xFF], None),
        (0xCF9, &[6], Some(Ending::Reboot)),
        (0xCF9, &[2], None),
        (0x92, &[3], Some(Ending::Reboot)),
        (0x92, &[2], None),
    ] {
        assert_eq!(
            Driver::new().write(port, data),
            ending,
            "{port:#x} {data:?}"
        );
    }
}

#[test]
fn the_clock_runs_in_bcd_or_binary_and_can_be_set() {
    let mut pc = Driver::new();
    assert_eq!(pc.date(), [0x20, 0x24, 0x02, 0x29, 0x23, 0x59, 0x58]);
    pc.write(0x70, &[0x0B, 0x04]);
    assert_eq!(pc.date(), [20, 24, 2, 29, 0x80 | 11, 59, 58]);
    pc.now = Duration::from_secs(2);
    assert_eq!(pc.date(), [20, 24, 3, 1, 12, 0, 0]);

    for write in [[0x0B, 0x86], [7, 31], [8, 12], [4, 23], [0x0B, 0x06]] {
        pc.write(0x70, &write);
    }
    pc.now += Duration::from_secs(3600);
    assert_eq!(pc.date(), [20, 25, 1, 1, 0, 0, 0]);
}

#[test]
fn the_clock_interrupts_once_until_its_flags_are_read() {
    let mut pc = Driver::new();
    assert_eq!(pc.platform.rtc.deadline(), None);
    pc.write(0x70, &[0x0A, 0x2F]);
    pc.write(0x70, &[0x0B, 0x42]);
    for tick in [500, 1000] {
        pc.now = pc.platform.rtc.deadline().unwrap();
        assert_eq!(pc.now, Duration::from_millis(tick));
        pc.platform.rtc.advance(pc.now);
        assert_eq!(
            (pc.interrupts(), pc.platform.rtc.deadline()),
            (vec![8], None)
        );
        assert_eq!((pc.cmos(0x0C) & 0xC0, pc.cmos(0x0C)), (0xC0, 0));
    }
}

#[test]
fn cmos_counts_memory_on_both_sides_of_the_hole() {
    let mut pc = Driver::new();
    let sizes = [0x30, 0x31, 0x34, 0x35, 0x5B, 0x5C, 0x5D].map(|index| pc.cmos(index));
    assert_eq!(sizes, [0xFF, 0xFF, 0x00, 0xBF, 0x00, 0x80, 0x00]);
}

#[test]
fn early_serial_input_survives_a_drivers_set_up() {
    let mut pc = Driver::new();
    pc.platform.serial.receive(b"ab");
    pc.read::<1>(0x3F8);
    for (port, byte) in [(0x3F9, 0x0F), (0x3F9, 0), (0x3FC, 0x1E), (0x3F8, 0xAE)] {
        pc.write(port, &[byte]);
    }
    assert_eq!(pc.read(0x3F8), [0xAE], "the loopback test");
    pc.write(0x3FC, &[0x0F]);
    assert_eq!(
        [(); 3].map(|()| pc.poll_serial()),
        [Some(b'a'), Some(b'b'), None]
    );
    assert!(pc.platform.serial.wants_input() && pc.console.is_empty());
}

#[test]
fn each_received_byte_interrupts() {
    let mut pc = Driver::new();
    pc.write(0x3F9, &[1]);
    pc.platform.serial.receive(b"ab");
    for byte in *b"ab" {
        assert_eq!((pc.interrupts(), pc.read(0x3F8)), (vec![4], [byte]));
    }
    assert_eq!(pc.interrupts(), []);
}

#[test]
fn serial_interrupt_causes_come_one_at_a_time() {
    let mut pc = Driver::new();
    pc.write(0x3F9, &[3]);
    pc.platform.serial.receive(b"a");
    assert_eq!([pc.read(0x3FA), pc.read(0x3FA)], [[0xC4]; 2]);
    assert_eq!(pc.read(0x3F8), *b"a");
    assert_eq!([pc.read(0x3FA), pc.read(0x3FA)], [[0xC2], [0xC1]]);
    for byte in *b"xy" {
        pc.interrupts();
        pc.write(0x3F8, &[byte]);
        assert_eq!(pc.interrupts(), [4]);
    }
}

#[test]
fn bios_text_reaches_the_console_until_the_guest_uses_the_serial_port() {
    let mut pc = Driver::new();
    for (port, byte) in [
        (BIOS_SCREEN_PORT, b'a'),
        (0x3F8, b'b'),
        (BIOS_SCREEN_PORT, b'b'),
    ] {
        pc.write(port, &[byte]);
    }
    assert_eq!(pc.console, b"ab");
}

#[test]
fn the_keyboard_answers_a_reset() {
    let mut pc = Driver::new();
    pc.write(0x60, &[0xFF]);
    for reply in [0xFA, 0xAA] {
        assert_eq!((pc.interrupts(), pc.read(0x64)), (vec![1], [0x15]));
        assert_eq!(pc.read(0x60), [reply]);
    }
    assert_eq!(pc.read(0x64), [0x14]);
}

#[test]
fn the_screen_follows_the_start_address() {
    let memory = Ram::new(2 * MIB).unwrap().allocate().unwrap();
    let mut pc = Driver::new();
    assert_eq!(pc.platform.vga.screen(&memory), "");
    for (row, cells) in [
        (0, b"a\x07\x00\x07\xDB\x07"),
        (2, b"\x1F\x07\xFE\x07\xFF\x07"),
    ] {
        memory
            .write_slice(cells, GuestAddress(VGA_TEXT + row * 160))
            .unwrap();
    }
    assert_eq!(pc.platform.vga.screen(&memory), "a █\n\n▼■");
    pc.write(0x3D4, &[0x0D, 80]);
    assert_eq!(pc.read(0x3D4), [0x0D, 80]);
    assert_eq!(pc.platform.vga.screen(&memory), "▼■");
}

#[test]
fn random_accesses_never_panic() {
    let ports: Vec<u16> = (0..=u16::MAX)
        .filter(|&port| Device::at(port, 4).is_some())
        .collect();
    let mut pc = Driver::new();
    let mut state = 1u64;
    for _ in 0..300_000 {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        let [_, _, a, b, c, d, choice, port] = state.to_le_bytes();
        // The clock has the most state, so it gets half of the accesses.
        let port = [0x70, ports[usize::from(port) % ports.len()]][usize::from(choice >> 7)];
        pc.now += Duration::from_millis(d.into());
        match choice % 5 {
            0 => _ = pc.read::<4>(port),
            1 => _ = pc.read::<1>(port),
            width => _ = pc.write(port, &[a, b, c, d][..1 << (width - 2)]),
        }
        pc.platform.rtc.advance(pc.now);
        assert!(pc.platform.rtc.deadline().is_none_or(|due| due > pc.now));
    }
}
