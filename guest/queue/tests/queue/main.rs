//! The queue, on a drive in memory and a simulated clock.

mod errors;
mod partitions;
mod rig;
mod scheduling;
mod transfers;
