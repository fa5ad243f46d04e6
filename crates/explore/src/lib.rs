//! Crash-state exploration and fault sweeps.
