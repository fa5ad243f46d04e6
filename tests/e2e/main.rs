//! End-to-end tests of the `headcrash` command.
//!
//! A test that needs more than Cargo is `#[ignore]`d with the reason, and `tests/run` runs it.
//! One whose name starts with `kvm_` needs `/dev/kvm`.

mod audit;
mod boot;
mod cache;
mod cli;
mod console;
mod corpus;
mod crash;
mod debugging;
mod filesystems;
mod guest;
mod linux;
mod qemu;
mod rig;
mod shortcuts;
mod speed;
mod support;
