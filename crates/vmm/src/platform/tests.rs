use vm_memory::{Bytes, GuestAddress};

use super::*;
use crate::Line;
use crate::layout::{MIB, Ram, VGA_TEXT};

/// 2024-02-29 23:59:58 UTC.
const DATE: Duration = Duration::from_secs(1_709_251_198);

/// Pokes ports as a driver would.
struct Driver {
    platform: Platform,
    now: Duration,
    shown: Shown,
}

/// A CPU that sleeps with every line open.
const IDLE: Attention = Attention {
    open_lines: !0,
    interrupts_on: true,
    is_halted: true,
};

impl Driver {
    fn new() -> Driver {
        Driver::with(Options::default(), Line::Absent)
    }

    fn with(options: Options, com2: Line) -> Driver {
        let mut inventory = Inventory::bare(Ram::new(5 << 30).unwrap());
        inventory.serial[1] = com2;
        let mut platform = Platform::new(&inventory, Some(FwCfg::new(1, Vec::new())), options);
        platform.rtc = rtc::Rtc::new(inventory.cmos(), DATE);
        Driver {
            platform,
            now: Duration::ZERO,
            shown: Shown::default(),
        }
    }

    fn at_keyboard(text: &[u8]) -> Driver {
        let options = Options {
            types_on_keyboard: true,
            ..Options::default()
        };
        let mut pc = Driver::with(options, Line::Absent);
        pc.platform.typing.add(text);
        pc
    }

    fn write(&mut self, port: u16, data: &[u8]) -> Option<Ending> {
        let device = self.platform.ports.at(port, data.len())?;
        let flow = self
            .platform
            .write(device, port, data, self.now, &mut self.shown);
        flow.break_value()
    }

    fn read<const N: usize>(&mut self, port: u16) -> [u8; N] {
        let (device, mut data) = (self.platform.ports.at(port, N).unwrap(), [0; N]);
        self.platform.read(device, port, &mut data, self.now);
        data
    }

    fn console(&self) -> Vec<u8> {
        self.shown.text.iter().map(|(_, byte)| *byte).collect()
    }

    /// The lines that interrupt for input when the CPU is in this state, a moment later.
    fn attend(&mut self, cpu: Attention) -> Vec<u8> {
        self.now += Duration::from_millis(3);
        self.platform.attend(cpu, self.now);
        self.interrupts()
    }

    fn set_hpet(&mut self, writes: &[(u64, u64)]) {
        for (offset, value) in writes {
            self.platform
                .hpet
                .write(*offset, &value.to_le_bytes(), self.now);
        }
    }

    /// Sleeps until the next timer. Returns the time in milliseconds, and the lines with an edge.
    fn sleep(&mut self) -> Option<(u128, Vec<u8>)> {
        self.now = self.platform.deadline(false)?;
        self.platform.advance(self.now);
        Some((self.now.as_millis(), self.interrupts()))
    }

    fn cmos(&mut self, index: u8) -> u8 {
        self.write(0x70, &[index]);
        self.read::<1>(0x71)[0]
    }

    fn date(&mut self) -> [u8; 7] {
        [CENTURY, 9, 8, 7, 4, 2, 0].map(|index| self.cmos(index))
    }

    fn interrupts(&mut self) -> Vec<u8> {
        let edges = self.platform.take_edges();
        (0..24).filter(|line| edges >> line & 1 != 0).collect()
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
    pc.platform.typing.add(b"ab");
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
    assert!(pc.platform.typing.inbox.is_empty() && pc.console().is_empty());
}

#[test]
fn each_received_byte_interrupts() {
    let mut pc = Driver::new();
    pc.write(0x3F9, &[1]);
    pc.platform.typing.add(b"ab");
    for byte in *b"ab" {
        assert_eq!((pc.attend(IDLE), pc.read(0x3F8)), (vec![4], [byte]));
    }
    assert_eq!(pc.attend(IDLE), []);
}

#[test]
fn serial_interrupt_causes_come_one_at_a_time() {
    let mut pc = Driver::new();
    pc.write(0x3F9, &[3]);
    pc.platform.typing.add(b"a");
    pc.attend(IDLE);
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
fn serial_input_waits_for_an_open_line_and_survives_a_drain() {
    let mut pc = Driver::new();
    pc.platform.typing.add(b"ab");
    pc.write(0x3F9, &[1]);
    assert_eq!(
        pc.attend(Attention {
            open_lines: 0,
            ..IDLE
        }),
        []
    );
    assert_eq!(
        pc.attend(Attention {
            interrupts_on: false,
            ..IDLE
        }),
        []
    );
    assert_eq!(
        [pc.read(0x3FA), pc.read(0x3FD), pc.read(0x3F8)],
        [[0xC1], [0x60], [0]]
    );
    assert_eq!(pc.attend(IDLE), [4]);
    assert_eq!((pc.read(0x3F8), pc.poll_serial()), (*b"a", Some(b'b')));
}

#[test]
fn an_interrupt_that_nobody_answers_comes_again() {
    let mut pc = Driver::new();
    pc.platform.typing.add(b"a");
    pc.write(0x3F9, &[1]);
    let interrupts: usize = (0..60).map(|_| pc.attend(IDLE).len()).sum();
    assert_eq!((interrupts, pc.read(0x3F8)), (2, *b"a"));
}

#[test]
fn input_goes_to_the_port_that_showed_the_prompt() {
    for (prompted, other, line) in [(0x3F8, 0x2F8, 4), (0x2F8, 0x3F8, 3)] {
        let mut pc = Driver::with(Options::default(), Line::Console);
        for (port, byte) in [(0x3F9, 1), (0x2F9, 1), (prompted, b'$')] {
            pc.write(port, &[byte]);
        }
        pc.platform.typing.add(b"a");
        pc.write(other, b"!");
        assert_eq!((pc.attend(IDLE), pc.read(prompted)), (vec![line], *b"a"));
    }
}

#[test]
fn text_is_typed_as_scan_codes_of_the_set_in_use() {
    let codes = |pc: &mut Driver| {
        Vec::from_iter(std::iter::from_fn(|| {
            (pc.attend(IDLE) == [1]).then(|| pc.read::<1>(0x60)[0])
        }))
    };
    let expected = [
        0x2A, 0x1E, 0x9E, 0xAA, 0x1D, 0x2E, 0xAE, 0x9D, 0xE0, 0x48, 0xE0, 0xC8, 0x1C, 0x9C,
    ];
    assert_eq!(
        codes(&mut Driver::at_keyboard(b"A\x03\x1B[A\xC3\r\n")),
        expected
    );

    let mut pc = Driver::at_keyboard(b"z");
    pc.write(0x64, &[0x60]);
    pc.write(0x60, &[0x01]);
    assert_eq!(codes(&mut pc), [0x1A, 0xF0, 0x1A]);
}

#[test]
fn a_key_waits_for_a_busy_guest_and_for_one_that_really_polls() {
    let mut pc = Driver::at_keyboard(b"a");
    assert_eq!((pc.attend(IDLE), pc.read(0x60)), (vec![1], [0x1E]));
    assert!((0..50).all(|_| {
        pc.attend(Attention {
            is_halted: false,
            ..IDLE
        })
        .is_empty()
    }));

    for port in [0x64, 0x60] {
        let mut pc = Driver::at_keyboard(b"a");
        let first = pc.read::<1>(port);
        assert!((0..10).all(|_| pc.read(port) == first));
        assert!((0..10).any(|_| pc.read(port) != first));
    }
}

#[test]
fn the_bios_gives_a_key_only_to_a_caller_that_waits_for_it() {
    let mut pc = Driver::at_keyboard(b"ab");
    assert_eq!(
        [pc.read(BIOS_KEY_PORT), pc.read(BIOS_KEY_WAIT_PORT)],
        [[0, 0], [b'a', 0x1E]]
    );
    assert!((0..100).any(|_| pc.read(BIOS_KEY_PORT) == [b'b', 0x30]));
}

#[test]
fn bios_text_reaches_the_console_once_until_the_guest_uses_the_serial_port() {
    let options = Options {
        shows_bios_log: true,
        ..Options::default()
    };
    let mut pc = Driver::with(options, Line::Absent);
    for call in [b"a\x09", b"a\x0E", b"a\x0E", b"b\x09", b"?\x02", b"b\x0E"] {
        pc.write(BIOS_TEXT_PORT, call);
    }
    for (port, data) in [
        (0x402, &b"c"[..]),
        (BIOS_TEXT_PORT, b"c\x0E"),
        (0x3F8, b"d"),
        (BIOS_TEXT_PORT, b"d\x0E"),
    ] {
        pc.write(port, data);
    }
    assert_eq!(pc.console(), b"aabbcd");
}

#[test]
fn the_hpet_counts_and_interrupts_in_each_way() {
    const MILLISECOND: u64 = 100_000;
    let mut pc = Driver::new();
    // Timer 0 is periodic on the PIT's line. Timer 2 fires once, holding pin 20 high.
    pc.set_hpet(&[
        (0x100, 0x4C),
        (0x108, 3 * MILLISECOND),
        (0x108, 2 * MILLISECOND),
    ]);
    pc.set_hpet(&[(0x140, 20 << 9 | 6), (0x148, 4 * MILLISECOND)]);
    assert_eq!(pc.sleep(), None);
    pc.set_hpet(&[(0x10, 3)]);
    assert_eq!(
        [(); 3].map(|()| pc.sleep().unwrap()),
        [(3, vec![0]), (4, vec![]), (5, vec![0])]
    );
    assert_eq!(pc.platform.hpet.levels(), 1 << 20);
    pc.set_hpet(&[(0x20, 4), (0x100, 0)]);
    assert_eq!((pc.platform.hpet.levels(), pc.sleep()), (0, None));

    let mut counter = [0; 4];
    pc.platform.hpet.read(0xF0, &mut counter, pc.now);
    assert_eq!(u64::from(u32::from_le_bytes(counter)), 5 * MILLISECOND);
}

#[test]
fn no_hpet_setting_panics_or_spins() {
    let (mut pc, mut state) = (Driver::new(), 1u64);
    for _ in 0..100_000 {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        let [.., a, b, c, d] = state.to_le_bytes().map(usize::from);
        let offset = [
            0x10, 0x20, 0xF0, 0xF4, 0x100, 0x108, 0x10C, 0x120, 0x128, 0x147, 0x3FF,
        ][a % 11];
        let value = [state >> (b % 64), !0 << (b % 64)][c % 2].to_le_bytes();
        pc.platform
            .hpet
            .write(offset, &value[..1 << (d % 4)], pc.now);
        pc.now += Duration::from_micros(c as u64);
        pc.platform.advance(pc.now);
        assert!(pc.platform.deadline(false).is_none_or(|due| due > pc.now));
    }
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
    assert_eq!(pc.platform.vga.text(&memory).unwrap().to_text(), "");
    for (row, cells) in [
        (0, b"a\x07\x00\x07\xDB\x07"),
        (2, b"\x1F\x07\xFE\x07\xFF\x07"),
    ] {
        memory
            .write_slice(cells, GuestAddress(VGA_TEXT + row * 160))
            .unwrap();
    }
    assert_eq!(
        pc.platform.vga.text(&memory).unwrap().to_text(),
        "a █\n\n▼■"
    );
    pc.write(0x3D4, &[0x0D, 80]);
    assert_eq!(pc.read(0x3D4), [0x0D, 80]);
    assert_eq!(pc.platform.vga.text(&memory).unwrap().to_text(), "▼■");
}

#[test]
fn random_accesses_never_panic() {
    let mut pc = Driver::at_keyboard(&[b'A'; 1000]);
    let ports =
        Vec::from_iter((0..=u16::MAX).filter(|&port| pc.platform.ports.at(port, 4).is_some()));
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
