//! Tasks, sleep and wake-up, and DMA memory.

mod memory;
mod tasks;
