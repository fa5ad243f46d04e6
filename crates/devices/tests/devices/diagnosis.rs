//! What a guest is said to wait for, and when nothing is said.

use std::time::Duration;

use headcrash_devices::InterruptChip::{IoApic, Pic};
use headcrash_devices::{Activity, Guest, InterruptChip, Route};

use crate::bench::*;
use crate::transport::Transport::*;
use crate::transport::*;

const fn guest(activity: Activity) -> Guest {
    Guest {
        activity,
        stuck_since: None,
        last_output: Duration::ZERO,
        listens_for_input: false,
    }
}

const fn edge(chip: InterruptChip, rose_while_masked: bool) -> Route {
    Route::Open {
        chip,
        is_edge_triggered: true,
        rose_while_masked,
    }
}

const HALTED: Guest = guest(Activity::Halted);
const ENDED: Guest = guest(Activity::Ended);
const SPINS: Guest = guest(Activity::Running {
    interrupts_on: false,
});
/// It has printed since its last access, and listens to its keyboard.
const AT_LEISURE: Guest = Guest {
    last_output: Duration::MAX,
    listens_for_input: true,
    ..HALTED
};
const OPEN: Route = edge(IoApic, false);
const WAS_MASKED: Route = edge(IoApic, true);

fn read(bench: &mut Bench, via: Transport) {
    via.start(bench, &via.read(0, 1));
}

fn flush(bench: &mut Bench) {
    bench.outb(0x1F7, 0xE7);
}

/// The guest has been at it for a while, and still is.
fn keep(bench: &mut Bench, access: impl Fn(&mut Bench)) {
    for _ in 0..30 {
        bench.wait_ms(30);
        access(bench);
    }
}

fn poll_port(bench: &mut Bench, port: u16) {
    keep(bench, |it| _ = it.storage.port_read(port, 1, &mut [0]));
}

fn poll(bench: &mut Bench, register: u64) {
    keep(bench, |it| _ = it.get(register));
}

/// The kind and some words of the cause, or nothing; the machine; and what the guest does.
type Case = (
    &'static str,
    Transport,
    &'static str,
    Guest,
    Route,
    fn(&mut Bench),
);

#[rustfmt::skip]
const CASES: &[Case] = &[
    ("interrupt-taken-back I/O APIC", IdePio, "", HALTED, WAS_MASKED, |b| { flush(b); b.inb(0x1F7); }),
    ("interrupt-taken-back FLUSH_CACHE", IdePio, "", HALTED, OPEN, |b| { b.outb(0x3F6, 2); flush(b); b.inb(0x1F7); b.outb(0x3F6, 0) }),
    ("masked-at-drive nIEN", IdeDma, "nien-set", HALTED, OPEN, |b| read(b, IdeDma)),
    ("masked-at-drive nIEN", IdeDma, "nien-set", SPINS, OPEN, |b| { read(b, IdeDma); poll_port(b, 0xC002) }),
    ("masked-at-drive selected", IdePio, "delay,for=1ms", HALTED, OPEN, |b| { flush(b); b.wait_ms(5); b.outb(0x1F6, 0xF0) }),
    ("masked-at-controller PxIE", AhciDma, "", HALTED, OPEN, |b| { b.set(PX_IE, 0); read(b, AhciDma) }),
    ("masked-at-controller TFES", Ncq, "unc,lba=0", HALTED, OPEN, |b| { b.set(PX_IE, 1); read(b, Ncq) }),
    ("masked-at-controller GHC.IE", Ncq, "", AT_LEISURE, OPEN, |b| { b.set(GHC, 1 << 31); read(b, Ncq) }),
    ("masked-at-controller Interrupt Disable", Ncq, "", HALTED, OPEN, |b| { b.config_write(AHCI_FUNCTION, 4, 0x406); read(b, Ncq) }),
    ("masked-at-interrupt-controller IRQ 14", IdePio, "", HALTED, Route::Masked, |b| read(b, IdePio)),
    ("masked-at-interrupt-controller IRQ 2", Ncq, "", HALTED, Route::CascadeMasked, |b| read(b, Ncq)),
    ("masked-at-cpu IRQ 14", IdePio, "", SPINS, Route::Requested, |b| read(b, IdePio)),
    ("no-eoi 8259", IdePio, "", HALTED, Route::InService(Pic, 14), flush),
    ("edge-lost lost that edge", IdePio, "", HALTED, WAS_MASKED, flush),
    ("edge-lost PxIS", AhciDma, "", HALTED, OPEN, |b| read(b, AhciDma)),
    ("interrupt-dropped lost-irq", Ncq, "lost-irq", HALTED, OPEN, |b| read(b, Ncq)),
    ("command-failed no DRQ", IdePio, "unc,lba=0", SPINS, OPEN, |b| { read(b, IdePio); poll_port(b, 0x1F7) }),
    ("command-failed had been polling", IdePio, "unc,lba=0", ENDED, OPEN, |b| { read(b, IdePio); poll_port(b, 0x3F6) }),
    ("port-halted error 40h", AhciDma, "unc,lba=0", SPINS, OPEN, |b| { read(b, AhciDma); poll(b, PX_CI) }),
    ("port-halted PxCI and PxIS", AhciDma, "abrt", SPINS, OPEN, |b| { read(b, AhciDma); keep(b, |b| _ = [PX_CI, PX_IS].map(|it| b.get(it))) }),
    ("port-stopped ST clear", AhciDma, "", HALTED, OPEN, |b| { b.set(PX_CMD, 0x10); read(b, AhciDma) }),
    ("engine-stuck FR", Ncq, "stuck-fr", SPINS, OPEN, |b| { b.set(PX_CMD, 0); b.set(PX_SCTL, 1); poll(b, PX_CMD) }),
    ("bit-without-command bit 2", Ncq, "", SPINS, OPEN, |b| { b.set(PX_SACT, 4); poll(b, PX_SACT) }),
    ("partial-block 256 of the 512", IdePio, "", ENDED, OPEN, |b| { read(b, IdePio); b.ins(0x1F0, 2, 256); flush(b) }),
    ("partial-block for the rest", IdePio, "", ENDED, OPEN, |b| { read(b, IdePio); b.ins(0x1F0, 2, 256); }),
    ("partial-block written", IdePio, "", HALTED, OPEN, |b| { b.ide_command(&IdePio.write(0, &[0; 512])); b.outl(0x1F0, 0) }),
    ("unmoved-block written", IdePio, "", HALTED, OPEN, |b| b.ide_command(&IdePio.write(0, &[0; 512]))),
    ("unmoved-block written", IdePio, "", SPINS, OPEN, |b| b.ide_command(&IdePio.write(0, &[0; 512]))),
    ("bus-master-stopped Start", IdeDma, "", HALTED, OPEN, |b| b.ide_command(&IdeDma.read(0, 1))),
    ("bus-master-stopped PCI", Ncq, "", SPINS, OPEN, |b| { b.config_write(AHCI_FUNCTION, 4, 2); read(b, Ncq); poll(b, PX_SACT) }),
    ("dma-outside-ram 0x100000", Ncq, "", ENDED, OPEN, |b| b.ahci_start(0, &Ncq.read(0, 1), LOW_RAM)),
    ("dma-outside-ram 0x100000", IdeDma, "", ENDED, OPEN, |b| { b.ide_command(&IdeDma.read(0, 1)); b.ide_dma(true, &[(LOW_RAM, 512)]) }),
    ("dma-address-cut 0x20000 instead", Ncq, "dma32", ENDED, OPEN, |b| b.ahci_start(0, &Ncq.read(0, 1), HIGH_RAM + BUFFER)),
    ("no-drive FFh", IdePio, "floating-ff", SPINS, OPEN, |b| poll_port(b, 0x177)),
    ("no-drive native mode", IdePio, "native-ide", SPINS, OPEN, |b| poll_port(b, 0x1F7)),
    ("link-down PxSCTL", Ncq, "", SPINS, OPEN, |b| { b.set(PX_SCTL, 1); poll(b, PX_SSTS) }),
    ("link-down link is down", Ncq, "unplug", SPINS, OPEN, |b| { read(b, Ncq); poll(b, PX_SACT) }),
    ("held-in-reset SRST", IdePio, "", SPINS, OPEN, |b| { b.outb(0x3F6, 4); poll_port(b, 0x1F7) }),
    ("drive-hung under the fault hang", Ncq, "hang", HALTED, OPEN, |b| read(b, Ncq)),
    ("drive-hung READ_SECTORS", IdePio, "hang", SPINS, OPEN, |b| { read(b, IdePio); keep(b, |b| { b.outb(0x3F6, 0); b.inb(0x1F7); }) }),
    ("drive-busy delay", IdePio, "delay,for=9s", SPINS, OPEN, |b| { read(b, IdePio); poll_port(b, 0x1F7) }),
    ("idle FLUSH_CACHE", IdePio, "", SPINS, OPEN, |b| { flush(b); poll_port(b, 0x1F7) }),
    // The guest has had its interrupt, or never wanted it, or its wait is none of the disks' business.
    ("", IdePio, "", HALTED, OPEN, |b| { flush(b); b.inb(0x1F7); }),
    ("", IdePio, "", HALTED, edge(Pic, true), |b| { flush(b); b.inb(0x1F7); }),
    ("", IdePio, "", AT_LEISURE, WAS_MASKED, |b| { flush(b); b.inb(0x1F7); }),
    ("", IdePio, "", HALTED, WAS_MASKED, |b| drop(IdePio.ok(b, &IdePio.read(0, 1)))),
    ("", IdePio, "nien-set", HALTED, OPEN, |b| { read(b, IdePio); b.inb(0x3F6); b.ins(0x1F0, 2, 512); }),
    ("", IdePio, "", SPINS, Route::Requested, flush),
    ("", IdePio, "", AT_LEISURE, Route::Masked, flush),
    ("", IdePio, "", ENDED, OPEN, |b| { b.outb(0x1F7, 0xEC); b.ins(0x1F0, 2, 256); }),
    ("", IdePio, "", AT_LEISURE, OPEN, |b| { b.outb(0x1F7, 0xEC); b.inb(0x1F7); }),
    ("", AhciDma, "abrt", AT_LEISURE, OPEN, |b| { read(b, AhciDma); b.get(PX_IS); }),
    ("", AhciDma, "", HALTED, OPEN, |b| { b.set(PX_SACT, 1); read(b, AhciDma); b.set(PX_IS, u32::MAX) }),
    ("", IdePio, "unc,lba=0", ENDED, OPEN, |b| { read(b, IdePio); b.inb(0x1F7); }),
    ("", IdePio, "unc,lba=0", SPINS, OPEN, |b| { read(b, IdePio); poll_port(b, 0x1F7); b.wait_ms(5000) }),
    ("", IdePio, "floating-ff", ENDED, OPEN, |b| poll_port(b, 0x177)),
    ("", IdePio, "floating-ff", AT_LEISURE, OPEN, |b| poll_port(b, 0x177)),
    ("", AhciDma, "", HALTED, Route::Masked, |b| { b.set(PX_IE, 0); b.set(GHC, 1 << 31); read(b, AhciDma); b.get(PX_CI); }),
    ("", Ncq, "", HALTED, OPEN, |b| { read(b, Ncq); b.get(PX_IS); b.set(PX_IS, u32::MAX) }),
];

#[test]
fn each_wait_gets_its_cause_or_none() {
    for (index, (expected, via, words, guest, route, act)) in CASES.iter().enumerate() {
        let mut bench = via.bench(words);
        bench.wait_ms(1);
        act(&mut bench);
        bench.wait_ms(150);
        let mut snapshot = bench.storage.snapshot();
        snapshot.set_routes(|_| *route);
        let report = snapshot.report(guest).unwrap();
        let (kind, words) = expected.split_once(' ').unwrap_or_default();
        let found = (report.cause.as_ref()).map_or(("", ""), |it| (it.kind.name(), &it.text));
        assert!(
            found.0 == kind && found.1.contains(words),
            "case {index}: {found:?}\n{}",
            report.lines().join("\n")
        );
    }
}

#[test]
fn a_guest_that_was_just_at_work_waits_for_nothing() {
    let mut bench = Ncq.bench("hang");
    bench.wait_ms(1000);
    read(&mut bench, Ncq);
    assert_eq!(bench.storage.snapshot().cause(&HALTED), None);
}

#[test]
fn a_report_has_the_registers_by_name_and_a_poll_once() {
    let mut bench = IdePio.bench("unc,lba=1");
    bench.ide_command(&IdePio.read(0, 2));
    bench.inb(0x1F7);
    (0..256).for_each(|_| drop(bench.ins(0x1F0, 2, 2)));
    poll_port(&mut bench, 0x3F6);
    let report = bench.storage.snapshot().report(&SPINS).unwrap();
    assert_eq!(
        report.lines(),
        [
            "the guest left the IDE primary channel like this:",
            "  Status 51h (DRDY DSC ERR), Error 40h (UNC), Device 40h (master), Device Control 00h",
            "  last command: READ_SECTORS_EXT of 2 sectors at LBA 0 on disk 0, which failed with status 51h and error 40h, under the fault unc",
            "  wrote Device 40h (master)",
            "  wrote Command 24h (READ_SECTORS_EXT)",
            "  read  Status 58h (DRDY DSC DRQ)",
            "  read  512 bytes of Data",
            "  read  Alternate Status 51h (DRDY DSC ERR) 30 times",
        ]
    );
}
