//! The cache's behaviour, on a simulated disk and clock.

mod buffers;
mod cancellation;
mod cpus;
mod direct;
mod disk;
mod errors;
mod fairness;
mod file;
mod flushers;
mod growth;
mod handlers;
mod invalidation;
mod model;
mod operations;
mod pages;
mod policies;
mod rig;
mod scrambled;
mod settings;
mod sync;
mod threads;
mod unfilled;
mod unmount;
mod volume;
