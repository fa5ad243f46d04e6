//! CAP (AHCI 1.3.1, 3.1.1).

use headcrash_ata::ahci::{CAP_PSC, CAP_SSS, Capabilities};

use crate::Hardware;

pub(super) fn capabilities(hardware: &Hardware, ports: usize) -> u32 {
    let model = &hardware.ahci;
    let mut flags = Capabilities::empty();
    flags.set(Capabilities::S64A, model.has_64_bit_dma);
    flags.set(Capabilities::SNCQ, model.has_ncq);
    flags.set(Capabilities::SCLO, model.has_list_override);
    flags.set(Capabilities::SAM, !model.has_legacy_mode);
    flags.set(Capabilities::PMD, model.has_multiple_drq);
    let staggered = if model.staggers_spin_up { CAP_SSS } else { 0 };
    let partial = if hardware.left.partial_links {
        CAP_PSC
    } else {
        0
    };
    let counts = u32::from(model.slots - 1) << 8 | (ports as u32 - 1);
    flags.bits() | staggered | partial | model.top_speed << 20 | counts
}
