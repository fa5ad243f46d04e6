//! The built-in guest on KVM and on QEMU, with its disks checked from the host.

mod image;
mod machine;
mod qemu;
mod soak;
