//! QEMU's command lines, run as they are.

mod flags;
mod link;
