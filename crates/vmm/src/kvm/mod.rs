//! Everything that talks to `/dev/kvm` outside the vCPU's loop.

mod apic;
mod attention;
mod clocks;
mod cpu;
mod firmware_state;
mod host;
mod msrs;
mod saved;
mod shared;
mod teardown;
mod vm;

pub(crate) use apic::Timer;
pub(crate) use clocks::Clocks;
pub use clocks::{TimeControl, time_control};
pub(crate) use cpu::{Cpu, bits};
pub use host::{is_pvm, probe};
pub(crate) use saved::SavedCpu;
pub(crate) use shared::Kicker;
pub(crate) use vm::Vm;
