//! Finds a guest's storage bugs by trying everything: each state that a power cut could leave
//! ([`crash`]), and a fault at each command in turn ([`sweep`]).

#![forbid(unsafe_code)]

mod check;
pub mod crash;
mod error;
mod files;
mod junit;
mod process;
pub mod sweep;
mod text;
mod work;

pub use check::Check;
pub use error::Error;
pub use files::Source;
pub use process::{Exit, Finished};
pub use work::{Control, Progress, Shard};
