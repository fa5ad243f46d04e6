//! The VM and its vCPUs as KVM has them, and what this host's KVM can do.

mod apic;
mod attention;
mod clocks;
mod cpu;
mod debugging;
mod firmware_state;
mod host;
mod msrs;
mod paging;
mod route;
mod saved;
mod shared;
mod teardown;
mod vm;

pub(crate) use apic::Timer;
pub(crate) use clocks::Clocks;
pub use clocks::{TimeControl, time_control};
pub(crate) use cpu::{Cpu, bits, code_address, word_bytes};
pub(crate) use debugging::{Abilities, Condition, DEBUG_REGISTERS, Slot, abilities, guest_debug};
pub(crate) use host::has_nested_paging;
pub use host::{is_pvm, probe};
pub(crate) use paging::View;
pub(crate) use route::Chips;
pub(crate) use saved::SavedCpus;
pub(crate) use shared::Kicker;
pub(crate) use vm::Vm;
