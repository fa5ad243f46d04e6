//! The `headcrash` command.

fn main() {}
