//! The cache's behaviour, on a simulated disk and clock.

mod buffers;
mod direct;
mod disk;
mod errors;
mod file;
mod flushers;
mod model;
mod pages;
mod policies;
mod rig;
mod settings;
mod sync;
mod threads;
