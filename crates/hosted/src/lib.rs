//! Runs the built-in guest on the device models in one process.
