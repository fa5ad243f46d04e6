//! ext2 and FAT32 on Headcrash's cache.

#![no_std]
