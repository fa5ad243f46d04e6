//! Sizes, times and numbers on the command line.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use headcrash_text as text;

const UNITS: [(&str, u32); 5] = [("P", 50), ("T", 40), ("G", 30), ("M", 20), ("K", 10)];

/// A number of bytes, written as `4096`, `64M`, `1.5G` or `64MiB`. Units are powers of 1024.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(pub(crate) u64);

impl Size {
    fn parse(word: &str) -> Option<Size> {
        if let Some(bytes) = text::parse_number(word) {
            return Some(Size(bytes));
        }
        let word = word.to_ascii_uppercase();
        let (number, unit) = word.split_at(word.find(char::is_alphabetic)?);
        let shift = UNITS
            .iter()
            .find(|(name, _)| matches!(unit.strip_prefix(name), Some("" | "B" | "IB")))
            .map(|(_, shift)| *shift)
            .or((unit == "B").then_some(0))?;
        let number = number.trim();
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
        let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        ((u128::from(digits) << shift) / scale)
            .try_into()
            .ok()
            .map(Size)
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(word: &str) -> Result<Size, String> {
        Size::parse(word).ok_or_else(|| format!("'{word}' is not a size such as 4096, 64M or 1.5G"))
    }
}

/// Prints the size exactly, in the largest unit that allows it.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let exact = |(_, shift): &&(&str, u32)| self.0 != 0 && self.0.trailing_zeros() >= *shift;
        match UNITS.iter().find(exact) {
            Some((name, shift)) => write!(f, "{}{name}", self.0 >> shift),
            None => write!(f, "{}", self.0),
        }
    }
}

/// Parses guest memory. A bare number below 1 Mi is in MiB, as with QEMU's `-m`.
pub(super) fn parse_memory(word: &str) -> Result<Size, String> {
    match text::parse_number(word) {
        Some(mebibytes @ ..0x10_0000) => Ok(Size(mebibytes << 20)),
        _ => word.parse(),
    }
}

/// Parses a time limit. A bare number is in seconds, as with `timeout`.
pub(crate) fn parse_timeout(word: &str) -> Result<Duration, String> {
    text::parse_duration(word)
        .or_else(|| text::parse_duration(&format!("{word}s")))
        .filter(|time| !time.is_zero() && *time <= text::LONGEST_TIME)
        .ok_or_else(|| "expected a time above zero, such as 500ms, 30s or 5m, up to 24h".to_owned())
}

/// Parses a decimal or hex number.
pub(crate) fn parse_number<T: TryFrom<u64>>(word: &str) -> Result<T, String> {
    let number = text::parse_number(word).ok_or("expected a whole number, decimal or 0x hex")?;
    T::try_from(number).map_err(|_| "the number is too large".to_owned())
}

#[cfg(test)]
mod tests {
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

    #[test]
    fn bare_numbers_take_the_customary_unit() {
        assert_eq!(parse_memory("512"), Ok(Size(512 << 20)));
        assert_eq!(parse_memory("268435456"), Ok(Size(256 << 20)));
        assert_eq!(parse_timeout("1.5"), Ok(Duration::from_millis(1500)));
        assert!(parse_timeout("0").is_err());
    }
}
