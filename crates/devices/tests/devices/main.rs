//! The devices at register level. Offsets and bits are written out as the specifications give
//! them, so that a wrong shared definition cannot hide.

mod ahci;
mod atapi;
mod bad_data;
mod bench;
mod commands;
mod diagnosis;
mod faults;
mod hardening;
mod ide;
mod leftovers;
mod limits;
mod monkey;
mod power;
mod quirks;
mod resets;
mod saving;
mod strict;
mod transport;
mod wiring;
