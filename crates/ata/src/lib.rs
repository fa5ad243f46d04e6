//! The ATA and AHCI wire formats that Headcrash's devices and drivers share.

#![no_std]
