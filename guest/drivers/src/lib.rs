//! IDE and AHCI drivers, and PCI enumeration.

#![no_std]
