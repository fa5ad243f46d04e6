//! Numbers of bytes.

use alloc::string::String;
use core::fmt;
use core::str::FromStr;

use crate::number::{parse_number, scale};
use crate::quoted;

/// Each unit, and the power of two that it stands for.
const UNITS: [(&str, u32); 5] = [("P", 50), ("T", 40), ("G", 30), ("M", 20), ("K", 10)];

/// A number of bytes, written as `4096`, `0x1000`, `64M`, `1.5G` or `64MiB`. Units are powers of
/// 1024. It prints exactly, in the largest unit that allows that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// A word that is no size.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is not a size such as 4096, 64M or 1.5G")]
pub struct NotASize(String);

fn parse_with_unit(word: &str) -> Option<u64> {
    let word = word.to_ascii_uppercase();
    let (number, unit) = word.split_at(word.find(char::is_alphabetic)?);
    let shift = UNITS
        .iter()
        .find(|(name, _)| matches!(unit.strip_prefix(name), Some("" | "B" | "IB")))
        .map(|(_, shift)| *shift)
        .or((unit == "B").then_some(0))?;
    scale(number, 1 << shift)?.try_into().ok()
}

impl FromStr for Size {
    type Err = NotASize;

    fn from_str(word: &str) -> Result<Size, NotASize> {
        let bytes = parse_number(word).or_else(|| parse_with_unit(word));
        bytes.map(Size).ok_or_else(|| NotASize(quoted(word)))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let exact = |(_, shift): &&(&str, u32)| self.0 != 0 && self.0.trailing_zeros() >= *shift;
        match UNITS.iter().find(exact) {
            Some((name, shift)) => write!(f, "{}{name}", self.0 >> shift),
            None => write!(f, "{}", self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    #[test]
    fn sizes_parse_and_print_exactly() {
        for (word, bytes, printed) in [
            ("0", 0, "0"),
            ("1000", 1000, "1000"),
            ("512b", 512, "512"),
            ("0x1000", 4096, "4K"),
            ("64m", 64 << 20, "64M"),
            ("64 MiB", 64 << 20, "64M"),
            ("1_024K", 1 << 20, "1M"),
            ("1.5GB", 3 << 29, "1536M"),
            ("10T", 10 << 40, "10T"),
        ] {
            assert_eq!(word.parse(), Ok(Size(bytes)));
            assert_eq!(Size(bytes).to_string(), printed);
        }
        for word in ["", "M", "-1M", "1X", "1.2.3M", "99999999P"] {
            assert!(word.parse::<Size>().is_err(), "{word}");
        }
    }
}
