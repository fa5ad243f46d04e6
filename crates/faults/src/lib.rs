//! Fault rules, their parser, and the seeded decision for each command.
