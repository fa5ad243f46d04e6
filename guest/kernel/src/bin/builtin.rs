//! The built-in guest.

#![no_std]
#![no_main]

headcrash_kernel::entry!(headcrash_workloads::run);
