//! Text as people type and save it. The host's options, fault plans and the guest's command line
//! all read it here, so a number, a size or a time means the same in each.
//!
//! ```
//! use core::time::Duration;
//! use headcrash_text::{Size, parse_duration, parse_number};
//!
//! assert_eq!(parse_number("0x10"), Some(16));
//! assert_eq!("1.5K".parse(), Ok(Size(1536)));
//! assert_eq!(parse_duration("500us"), Some(Duration::from_micros(500)));
//! ```

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;
#[cfg(any(feature = "std", test))]
extern crate std;

#[cfg(feature = "std")]
mod decode;
#[cfg(feature = "std")]
mod input;
mod number;
mod printable;
#[cfg(feature = "std")]
pub mod shell;
mod size;
mod time;
mod words;

#[cfg(feature = "std")]
pub use decode::{decode, read};
#[cfg(feature = "std")]
pub use input::Input;
pub use number::parse_number;
pub use printable::{printable, printable_lines};
pub use size::{NotASize, Size};
pub use time::{LONGEST_TIME, format_duration, parse_duration};
pub use words::{UnknownWord, choose, counted, parse_switch, quoted};
