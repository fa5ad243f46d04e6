//! QEMU's command lines, run as they are.

mod differential;
mod flags;
mod images;
mod lines;
mod link;
