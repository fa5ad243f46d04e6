//! The built-in guest.

#![no_std]
#![no_main]

headcrash_boot::entry!(headcrash_workloads::run);
