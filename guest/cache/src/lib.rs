//! A no_std buffer and page cache.

#![no_std]
