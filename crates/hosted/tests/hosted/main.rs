//! The hosted backend, and the guest's drivers and workloads on it.

mod backend;
mod drivers;
mod recovery;
mod setup;
mod workloads;
