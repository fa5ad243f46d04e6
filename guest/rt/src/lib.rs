//! The guest's platform trait, tasks, wait queues and locks.

#![no_std]
