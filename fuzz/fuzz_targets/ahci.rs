//! Register accesses and descriptors for the AHCI controller.

#![no_main]

use headcrash_devices::Bus;

libfuzzer_sys::fuzz_target!(|program: &[u8]| headcrash_fuzz::drive(Bus::Ahci, program));
