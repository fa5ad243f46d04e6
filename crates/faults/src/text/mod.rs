//! Text as people type and save it, shared by rules, plans and the `headcrash` command.

mod decode;
mod words;

pub use decode::{TextError, decode, read};
pub(crate) use words::quoted;
pub use words::{
    UnknownWord, choose, counted, format_duration, parse_duration, parse_number, parse_switch,
};
