//! Each mistake is named, alone, when a driver makes it.

use headcrash_devices::{Ending, Event, Mistake};

use crate::bench::*;
use crate::transport::Transport::*;
use crate::transport::*;

type Case = (&'static str, Transport, &'static str, fn(&mut Bench));

/// Issues a read after changing bytes of its header or table.
fn patched(bench: &mut Bench, via: Transport, address: u64, bytes: &[u8]) {
    bench.prepare(0, &via.read(0, 1), &[(BUFFER, 512)]);
    bench.poke(address, bytes);
    bench.issue(0, &via.read(0, 1));
}

fn ide_dma(bench: &mut Bench, to_memory: bool, prds: &[(u64, u32)]) {
    bench.ide_command(&IdeDma.read(0, 1));
    bench.ide_dma(to_memory, prds);
    bench.inb(0x1F1);
}

/// Issues slot 1 by `register |= 2`, while the command in slot 0 ends between the read and the write.
fn write_back(bench: &mut Bench, via: Transport, register: u64) {
    let place = |bench: &mut Bench, instruction| bench.storage.set_access_origin(at(instruction));
    bench.ahci_start(0, &via.read(0, 1), BUFFER);
    bench.prepare(1, &via.read(1, 1), &[(BUFFER + 512, 512)]);
    let old = bench.get(register);
    place(bench, 0x111);
    bench.wait_ms(5);
    bench.get(PX_IS);
    bench.set(register, old | 2);
    place(bench, 0x222);
    bench.storage.set_origin(at(0x222));
    if register == PX_SACT {
        bench.set(PX_CI, 2);
    }
}

#[rustfmt::skip]
const CASES: &[Case] = &[
    ("short-prd-table", AhciDma, "", |b| patched(b, AhciDma, table(0) + 0x8D, &[0])),
    ("short-prd-table", IdeDma, "", |b| ide_dma(b, true, &[(BUFFER, 256)])),
    ("odd-prd", AhciDma, "", |b| patched(b, AhciDma, table(0) + 0x8C, &[0, 2])),
    ("odd-prd", IdeDma, "", |b| ide_dma(b, true, &[(BUFFER + 1, 512)])),
    ("prd-crosses-64k", IdeDma, "", |b| ide_dma(b, true, &[(BUFFER - 2, 512)])),
    ("misaligned", AhciDma, "", |b| { b.set(PX_CMD, 0); b.set(PX_CLB, 0x1100); b.restart_port() }),
    ("misaligned", AhciDma, "", |b| { b.set(PX_CMD, 0); b.set(PX_FB, 0x1480); b.restart_port() }),
    ("misaligned", AhciDma, "", |b| { b.poke(table(0) + 0x40, &[0x27, 0x80, 0xE7]); patched(b, AhciDma, LIST + 8, &[0x40]) }),
    ("bad-dma-address", Ncq, "", |b| b.ahci_start(0, &Ncq.read(0, 1), LOW_RAM)),
    ("bad-dma-address", IdeDma, "", |b| ide_dma(b, true, &[(LOW_RAM, 512)])),
    ("bus-master-off", Ncq, "", |b| { b.config_write(AHCI_FUNCTION, 4, 2); Ncq.start(b, &Ncq.read(0, 1)) }),
    ("bus-master-off", IdeDma, "", |b| { b.config_write(IDE_FUNCTION, 4, 1); ide_dma(b, true, &[(BUFFER, 512)]) }),
    ("wrong-direction", Ncq, "", |b| patched(b, Ncq, LIST, &[0x45])),
    ("wrong-direction", IdeDma, "", |b| ide_dma(b, false, &[(BUFFER, 512)])),
    ("fis-length", AhciDma, "", |b| patched(b, AhciDma, LIST, &[16])),
    ("fis-type", AhciDma, "", |b| patched(b, AhciDma, table(0), &[0])),
    ("fis-type", AhciDma, "", |b| patched(b, AhciDma, table(0) + 1, &[0])),
    ("clear-busy-bit", AhciDma, "", |b| patched(b, AhciDma, LIST + 1, &[4])),
    ("rebase-while-running", Ncq, "", |b| b.set(PX_CLB, 0x8000)),
    ("rebase-while-running", Ncq, "slow-engines", |b| { b.wait_ms(10); b.set(PX_CMD, 0); b.set(PX_FB, 0x8000) }),
    ("start-before-fre", Ncq, "", |b| { b.set(PX_CMD, 0); b.set(PX_CMD, 1) }),
    ("start-while-busy", Ncq, "slow-link", |b| { Ncq.reset(b); Ncq.start(b, &Ncq.read(0, 1)) }),
    ("start-while-busy", AhciDma, "hang", |b| { AhciDma.start(b, &AhciDma.read(0, 1)); b.restart_port() }),
    ("reset-while-running", Ncq, "", |b| b.set(PX_SCTL, 1)),
    ("issue-while-stopped", Ncq, "", |b| { b.set(PX_CMD, 0x10); b.set(PX_CI, 1) }),
    ("issue-before-sact", Ncq, "", |b| { b.prepare(0, &Ncq.read(0, 1), &[(BUFFER, 512)]); b.set(PX_CI, 1); b.set(PX_SACT, 1); assert_eq!(b.get(PX_SACT), 0) }),
    ("tag-slot-mismatch", Ncq, "", |b| patched(b, Ncq, table(0) + 12, &[8])),
    ("tag-in-use", Ncq, "hang", |b| { (0..2).for_each(|_| Ncq.start(b, &Ncq.read(0, 1))); b.get(PX_IS); }),
    ("mixed-queue", Ncq, "", |b| { Ncq.start(b, &Ncq.read(0, 1)); b.ahci_start(1, &Cmd::new(0xEA), 0) }),
    ("mixed-queue", Ncq, "delay,for=1ms", |b| { b.ahci_start(1, &Cmd::new(0xEA), 0); Ncq.start(b, &Ncq.read(0, 1)); b.wait_ms(5) }),
    ("write-while-busy", IdePio, "hang", |b| { b.ide_command(&IdePio.read(0, 1)); b.outb(0x1F2, 1) }),
    ("write-while-busy", IdePio, "", |b| { b.ide_command(&IdePio.read(0, 1)); b.wait_ms(5000); b.outb(0x1F7, 0xE7) }),
    ("write-while-busy", IdePio, "", |b| { IdePio.start(b, &IdePio.write(0, &[0; 512])); b.outb(0x1F7, 0xE7) }),
    ("data-without-drq", IdePio, "", |b| drop(b.ins(0x1F0, 2, 2))),
    ("data-without-drq", IdePio, "", |b| { b.ide_command(&IdePio.read(0, 1)); b.outl(0x1F0, 0) }),
    ("multiple-not-set", IdePio, "", |b| drop(IdePio.ok(b, &Cmd::at(0xC4, 0, 1).taking(512)))),
    ("floating-bus", IdePio, "", |b| b.outb(0x177, 0xEC)),
    ("floating-bus", IdePio, "floating-ff", |b| drop(b.ins(0x177, 1, 10_000))),
    ("early-status", IdePio, "stale-status", |b| { b.outb(0x1F7, 0xE7); b.inb(0x1F7); b.outb(0x1F2, 1) }),
    ("unchecked-drq", IdePio, "", |b| { b.ide_command(&IdePio.read(0, 1)); b.ins(0x1F0, 4, 512); }),
    ("ignored-error", IdePio, "abrt", |b| { b.outb(0x1F7, 0xE7); b.inb(0x1F7); }),
    ("ignored-error", Ncq, "abrt", |b| Ncq.start(b, &Ncq.read(0, 1))),
    ("no-restart", Ncq, "", |b| { b.ahci_start(0, &Cmd::new(0xA1), 0); b.set(PX_IS, u32::MAX); b.set(PX_CI, 2) }),
    ("atapi-bit", Ncq, "", |b| { *b = crate::atapi::drive(Ncq.bus(), ""); b.ahci_start(0, &Cmd::new(0xA0), BUFFER) }),
    ("tag-in-use", Ncq, "", |b| (0..2).for_each(|_| Ncq.start(b, &Ncq.read(0, 1)))),
    ("slot-in-use", AhciDma, "", |b| (0..2).for_each(|_| AhciDma.start(b, &AhciDma.read(0, 1)))),
    ("slot-in-use", AhciDma, "hang", |b| (0..2).for_each(|_| { AhciDma.start(b, &AhciDma.read(0, 1)); b.get(PX_CI); })),
    ("lba-bit", IdePio, "", |b| drop(IdePio.ok(b, &IdePio.read(5, 1).device(0xA0)))),
    ("lba-bit", Ncq, "", |b| drop(Ncq.ok(b, &Ncq.read(5, 1).device(0)))),
    ("no-wait-after-reset", IdePio, "", |b| { b.outb(0x3F6, 4); b.inb(0x3F6); b.outb(0x3F6, 0); b.outb(0x1F7, 0xE7) }),
    ("reset-flags", Ncq, "", |b| { b.prepare(0, &Cmd::new(0), &[]); b.poke(table(0) + 1, &[0]); b.poke(table(0) + 15, &[4]); b.set(PX_CI, 1) }),
    ("short-comreset", Ncq, "", |b| { b.set(PX_CMD, 0x10); b.set(PX_SCTL, 1); b.set(PX_SCTL, 0) }),
    ("exchanged-left-set", Ncq, "", |b| { b.set(PX_CMD, 0x10); b.set(PX_SCTL, 1); b.wait_ms(1); b.set(PX_SCTL, 0); b.set(PX_CMD, 0x11); Ncq.start(b, &Ncq.read(0, 1)) }),
    ("unacknowledged-irq", AhciDma, "", |b| (0..4).for_each(|_| { AhciDma.start(b, &AhciDma.read(0, 1)); b.get(PX_CI); })),
    ("unacknowledged-irq", IdePio, "", |b| { b.ide_command(&IdePio.read(0, 2)); b.inb(0x3F6); b.ins(0x1F0, 2, 512); }),
    ("overlapping-writes", Ncq, "", |b| for slot in 0..2 { b.ahci_start(slot, &Ncq.write(slot.into(), &[0; 1024]).device(0xC0), BUFFER) }),
    ("no-handoff", Ncq, "bios-handoff", |_| ()),
    ("ae-not-set", Ncq, "ahci-disabled", |b| { b.set(GHC, 2); b.get(PX_SSTS); }),
    ("no-spin-up", Ncq, "staggered-spin-up", |_| ()),
    ("slot-beyond-limit", AhciDma, "few-slots", |b| b.ahci_start(4, &AhciDma.read(0, 1), BUFFER)),
    ("tag-beyond-limit", Ncq, "shallow-queue", |b| b.ahci_start(4, &Ncq.read(0, 1), BUFFER)),
    ("unsupported-command", IdePio, "no-lba48", |b| assert_eq!(IdePio.run(b, &IdePio.read(0, 1)).error, 4)),
    ("unsupported-command", Ncq, "no-ncq", |b| { Ncq.start(b, &Ncq.read(0, 1)); assert_ne!(b.get(PX_IS) & TFES, 0) }),
    ("data-without-drq", IdePio, "slow-sectors", |b| { b.ide_command(&IdePio.read(0, 2)); b.inb(0x1F7); b.ins(0x1F0, 2, 1024); }),
    ("no-wait-after-reset", IdePio, "", |b| { b.outb(0x3F6, 4); b.outb(0x3F6, 0); b.inb(0x1F7); b.inb(0x1F4); }),
    ("no-wait-after-reset", IdePio, "", |b| { b.outb(0x3F6, 4); b.outb(0x3F6, 0); b.wait_ms(1); b.inb(0x1F7); b.outb(0x1F2, 1) }),
    ("no-wait-after-reset", IdePio, "", |b| { b.outb(0x3F6, 4); b.outb(0x3F6, 0); b.inb(0x1F7); b.wait_ms(5); b.outb(0x1F7, 0xE7) }),
    ("data-without-drq", IdePio, "slow-drq", |b| { b.ide_command(&IdePio.write(0, &[0; 512])); b.outl(0x1F0, 0) }),
    ("sact-unqueued", AhciDma, "", |b| { b.set(PX_SACT, 1); AhciDma.start(b, &AhciDma.read(0, 1)) }),
    ("sact-without-command", Ncq, "delay,for=1ms,nth=1", |b| write_back(b, Ncq, PX_SACT)),
    ("sact-without-command", Ncq, "", |b| { b.set(PX_SACT, 4); (0..64).for_each(|_| _ = b.get(PX_SACT)); b.restart_port() }),
    ("ci-written-back", AhciDma, "delay,for=1ms,nth=1", |b| write_back(b, AhciDma, PX_CI)),
    ("write-during-reset", Ncq, "slow-hba-reset", |b| { b.set(GHC, 1); b.set(PX_CLB, 0x8000) }),
    ("unsupported-feature", Ncq, "no-sncq", |b| drop(Ncq.ok(b, &Ncq.read(0, 1)))),
    ("unsupported-feature", AhciPio, "basic-hba", |b| drop(AhciPio.ok(b, &AhciPio.read(0, 2)))),
    ("unsupported-feature", AhciDma, "basic-hba hang", |b| { AhciDma.start(b, &AhciDma.read(0, 1)); b.set(PX_CMD, 0x10); b.set(PX_CMD, 0x18) }),
    ("slot-beyond-limit", AhciDma, "one-slot", |b| b.ahci_start(1, &AhciDma.read(0, 1), BUFFER)),
    ("unsupported-command", AhciDma, "no-fua", |b| assert_eq!(AhciDma.run(b, &Cmd::at(0x3D, 0, 1).giving(&[0; 512])).error, 4)),
    ("unsupported-command", AhciDma, "no-trim", |b| assert_eq!(AhciDma.run(b, &trim(0, 1)).error, 4)),
    ("unflushed-power-off", Ncq, "", |b| drop(Ncq.ok(b, &Ncq.write(0, &[0; 512])))),
];

fn at(instruction: u64) -> headcrash_devices::Origin {
    headcrash_devices::Origin {
        instruction: Some(instruction),
        ..Default::default()
    }
}

#[test]
fn every_mistake_is_found() {
    for (index, (name, via, words, drive)) in CASES.iter().enumerate() {
        let mut bench = via.bench(words);
        drive(&mut bench);
        let findings = bench.storage.finish(&Ending::PowerOff).findings;
        let names: Vec<_> = findings
            .iter()
            .map(|finding| finding.mistake.name())
            .collect();
        assert_eq!(names, [*name], "case {index}");
        println!("{}", findings[0]);
    }
    for mistake in Mistake::ALL {
        assert!(
            CASES.iter().any(|case| case.0 == mistake.name()),
            "{mistake}"
        );
    }
}

#[test]
fn a_repeated_mistake_is_announced_once_with_its_place_and_then_counted() {
    let mut bench = IdePio.bench("");
    for repeat in 0..3 {
        bench.ins(0x1F0, 2, 2);
        assert_eq!(bench.storage.wants_location(), repeat == 0);
        bench.storage.set_origin(at(0x10_0000 + repeat));
    }
    assert!(
        matches!(&bench.wires().events[..], [Event::Finding(first)] if first.location == Some(0x10_0000))
    );
    assert_eq!(bench.finish().findings[0].count, 3);
}

#[test]
fn a_bit_that_is_written_back_is_placed_at_its_write_and_names_its_read() {
    for (via, register) in [(Ncq, PX_SACT), (AhciDma, PX_CI)] {
        let mut bench = via.bench("delay,for=1ms,nth=1");
        write_back(&mut bench, via, register);
        let finding = &bench.storage.finish(&Ending::PowerOff).findings[0];
        assert_eq!(finding.location, Some(0x222));
        assert!(finding.what.contains("|= bit` does: it read"), "{finding}");
        assert!(finding.what.contains("(at 0x111)"), "{finding}");
    }
}

#[test]
fn slots_may_be_used_again_together_and_issued_one_by_one() {
    for via in [Ncq, AhciDma] {
        let mut bench = via.bench("delay,for=1ms");
        via.start(&mut bench, &via.read(0, 1));
        for time in [0, 5] {
            bench.wait_ms(time);
            let _ = [PX_SACT, PX_CI].map(|register| bench.get(register));
        }
        (0..2).for_each(|slot| bench.prepare(slot, &via.read(0, 1), &[(BUFFER, 512)]));
        if matches!(via, Ncq) {
            bench.set(PX_SACT, 3);
            bench.set(PX_CI, 2);
            (0..100).for_each(|_| _ = bench.get(PX_SACT));
            bench.set(PX_CI, 1);
        } else {
            bench.set(PX_CI, 3);
        }
        bench.wait_ms(5);
        assert_eq!(bench.storage.finish(&Ending::PowerOff).findings, []);
    }
}

#[test]
fn an_allowed_mistake_is_not_reported() {
    let mut config = config(IdePio.bus(), patterned_disk(), "");
    config.allowed.push(Mistake::DataWithoutDrq);
    let mut bench = Bench::new(config);
    bench.ins(0x1F0, 2, 2);
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn probing_a_stalled_drive_before_resetting_it_is_no_mistake() {
    let mut bench = IdePio.bench("hang");
    bench.ide_command(&IdePio.read(0, 1));
    bench.wait_ms(30_000);
    bench.outb(0x1F2, 0x55);
    IdePio.reset(&mut bench);
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn a_driver_that_polls_the_received_fis_and_no_register_is_not_blamed() {
    for (via, place) in [(AhciDma, 0x40), (Ncq, 0x58)] {
        let mut bench = via.bench("");
        for _ in 0..5 {
            bench.poke(FIS_AREA + place, &[0]);
            via.start(&mut bench, &via.read(0, 1));
            assert_ne!(bench.peek(FIS_AREA + place, 1), [0]);
        }
        assert_eq!(bench.mistakes(), [""; 0]);
    }
}

#[test]
fn setting_one_more_bit_by_reading_and_writing_pxci_is_no_mistake() {
    let mut bench = AhciDma.bench("delay,for=1ms");
    for slot in 0..2 {
        bench.prepare(slot, &AhciDma.read(0, 1), &[(BUFFER, 512)]);
        let issued = bench.get(PX_CI);
        bench.set(PX_CI, issued | 1 << slot);
    }
    bench.wait_ms(5);
    assert_eq!(bench.mistakes(), [""; 0]);
}

#[test]
fn a_misaligned_list_works_whether_or_not_the_driver_reads_its_address_back() {
    let mut bench = AhciDma.bench("");
    bench.set(PX_CMD, 0);
    bench.set(PX_CLB, LIST as u32 + 8);
    bench.restart_port();
    bench.prepare(0, &AhciDma.read(5, 1), &[(BUFFER, 512)]);
    let (header, list) = (bench.peek(LIST, 32), bench.get(PX_CLB));
    bench.poke(list.into(), &header);
    bench.set(PX_CI, 1);
    assert_eq!(bench.peek(BUFFER, 512), pattern(5, 1));
    assert_eq!(bench.mistakes(), ["misaligned"]);
}

#[test]
fn a_mistake_that_shows_after_a_delay_is_placed_where_its_command_was_issued() {
    let mut bench = AhciDma.bench("delay,for=1ms");
    bench.storage.locate_commands();
    patched(&mut bench, AhciDma, table(0) + 0x8D, &[0]);
    assert!(bench.storage.wants_location());
    bench.storage.set_origin(at(0x10_0000));
    bench.wait_ms(1);
    assert_eq!(bench.finish().findings[0].location, Some(0x10_0000));
}
