//! ACPI for interrupts, timers, PCI, power-off and reset. Its pointers are 32-bit, which every kernel reads.

use acpi_tables::Aml;
use acpi_tables::facs::FACS;
use acpi_tables::fadt::{FADTBuilder, Flags};
use acpi_tables::gas::{AccessSize, AddressSpace, GAS};
use acpi_tables::sdt::Sdt;
use headcrash_devices::PCI_CONFIG_WINDOW;

use super::{IO_APIC_ID, LEVEL_ACTIVE_HIGH, checksum, dsdt};
use crate::layout::{IO_APIC, LOCAL_APIC, irq};
use crate::platform::{CENTURY, HPET, HPET_ID, Inventory, power};

const OEM: [u8; 6] = *b"HDCRSH";
const OEM_TABLE: [u8; 8] = *b"HEADCRSH";

pub(crate) struct Acpi {
    /// The root pointer, which may be put anywhere.
    pub(crate) rsdp: Vec<u8>,
    pub(crate) tables: Vec<u8>,
}

impl Acpi {
    /// Tables that will lie at `address`, a multiple of 64 under 4 GiB.
    ///
    /// They are packed, in QEMU's order. Some kernels read past the end of the MADT, and would
    /// loop for ever on zeros there.
    pub(crate) fn at(address: u64, inventory: &Inventory) -> Acpi {
        let mut tables = Vec::new();
        let mut add = |table: &dyn Aml| {
            let address = address as u32 + tables.len() as u32;
            table.to_aml_bytes(&mut tables);
            address
        };
        let facs = add(&FACS::new());
        let dsdt = add(&table(b"DSDT", &dsdt::definitions(inventory)));
        let fadt = add(&fadt().firmware_ctrl_32(facs).dsdt_32(dsdt).finalize());
        let madt = add(&table(b"APIC", &madt(inventory)));
        let hpet = add(&table(b"HPET", &hpet()));
        let mcfg = add(&table(b"MCFG", &mcfg()));
        let rsdt = add(&table(
            b"RSDT",
            [fadt, madt, hpet, mcfg]
                .map(u32::to_le_bytes)
                .as_flattened(),
        ));

        let mut rsdp = [&b"RSD PTR \0"[..], &OEM, &[0], &rsdt.to_le_bytes()].concat();
        rsdp[8] = checksum(&rsdp);
        Acpi { rsdp, tables }
    }
}

fn table(signature: &[u8; 4], body: &[u8]) -> Sdt {
    let mut table = Sdt::new(*signature, 36, 1, OEM, OEM_TABLE, 1);
    table.append_slice(body);
    table
}

fn fadt() -> FADTBuilder {
    const LEGACY_DEVICES_AND_8042: u16 = 0b11;
    /// A latency that means the state does not exist.
    const NEVER: u16 = 0xFFF;

    // The two button flags say that there is no fixed button.
    let flags = [
        Flags::Wbinvd,
        Flags::ProcC1,
        Flags::PwrButton,
        Flags::SlpButton,
        Flags::FixRtc,
        Flags::ResetRegSup,
    ];
    let mut fadt = flags
        .into_iter()
        .fold(FADTBuilder::new(OEM, OEM_TABLE, 1), FADTBuilder::flag);
    // As on QEMU: some kernels take a missing port to mean that there is no ACPI.
    (fadt.smi_cmd, fadt.acpi_enable, fadt.acpi_disable) =
        (u32::from(power::SMI_COMMAND).into(), 0xF1, 0xF0);
    fadt.sci_int = u16::from(irq::ACPI).into();
    (fadt.pm1a_evt_blk, fadt.pm1_evt_len) = (u32::from(power::EVENTS).into(), 4);
    (fadt.pm1a_cnt_blk, fadt.pm1_cnt_len) = (u32::from(power::CONTROL).into(), 2);
    (fadt.pm_tmr_blk, fadt.pm_tmr_len) = (u32::from(power::TIMER).into(), 4);
    (fadt.p_lvl2_lat, fadt.p_lvl3_lat) = (NEVER.into(), NEVER.into());
    fadt.century = CENTURY;
    fadt.iapc_boot_arch = LEGACY_DEVICES_AND_8042.into();
    let reset = power::RESET_CONTROL.into();
    fadt.reset_reg = GAS::new(AddressSpace::SystemIo, 8, 0, AccessSize::ByteAccess, reset);
    fadt.reset_value = power::RESET_NOW;
    fadt
}

fn hpet() -> Vec<u8> {
    // Its address is in memory. It is number 0, and has no shortest period or page protection.
    [
        &HPET_ID.to_le_bytes()[..],
        &[0; 4],
        &HPET.start.to_le_bytes(),
        &[0; 4],
    ]
    .concat()
}

fn mcfg() -> Vec<u8> {
    // Segment 0, buses 0 to 255, between reserved fields.
    [
        &[0; 8][..],
        &PCI_CONFIG_WINDOW.start.to_le_bytes(),
        &[0, 0, 0, 0xFF],
        &[0; 4],
    ]
    .concat()
}

fn madt(inventory: &Inventory) -> Vec<u8> {
    const HAS_8259S: u32 = 1;
    const PROCESSOR: u8 = 0;
    const IO_APIC_ENTRY: u8 = 1;
    const OVERRIDE: u8 = 2;
    const LOCAL_NMI: u8 = 4;

    let entry = |kind: u8, body: &[u8]| [&[kind, body.len() as u8 + 2], body].concat();
    let enabled_processor = |id| entry(PROCESSOR, &[id, id, 1, 0, 0, 0]);
    let route = |line, pin, flags| entry(OVERRIDE, &[0, line, pin, 0, 0, 0, flags, 0]);
    let io_apic = [&[IO_APIC_ID, 0][..], &IO_APIC.to_le_bytes(), &[0; 4]].concat();
    let pci_routes = inventory.pci_lines().into_iter();
    [
        [LOCAL_APIC, HAS_8259S].map(u32::to_le_bytes).concat(),
        (0..inventory.cpus).flat_map(enabled_processor).collect(),
        entry(IO_APIC_ENTRY, &io_apic),
        route(irq::TIMER, irq::CASCADE, 0),
        route(irq::ACPI, irq::ACPI, LEVEL_ACTIVE_HIGH),
        pci_routes
            .flat_map(|line| route(line, line, LEVEL_ACTIVE_HIGH))
            .collect(),
        entry(LOCAL_NMI, &[0xFF, 0, 0, 1]), // LINT1 of every processor
    ]
    .concat()
}
