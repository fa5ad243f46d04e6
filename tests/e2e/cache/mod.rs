//! The guest's cache, through the command.

mod cachesim;
mod paths;
