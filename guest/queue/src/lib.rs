//! Block requests, hd_service and partitions.

#![no_std]
