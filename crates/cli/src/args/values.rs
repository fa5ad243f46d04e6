//! Sizes, times and numbers on the command line.

use std::time::Duration;

use headcrash_text::{self as text, NotASize, Size};

/// Parses guest memory. A bare number below 1 Mi is in MiB, as with QEMU's `-m`.
pub(super) fn parse_memory(word: &str) -> Result<Size, NotASize> {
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

pub(super) fn parse_cpus(word: &str) -> Result<usize, String> {
    let most = headcrash_vmm::Config::MAX_CPUS;
    let cpus = parse_number(word)
        .ok()
        .filter(|cpus| (1..=most).contains(cpus));
    cpus.ok_or_else(|| format!("expected a number from 1 to {most}"))
}

/// Parses a width and a height.
pub(super) fn parse_resolution(word: &str) -> Result<(u16, u16), String> {
    let sides = word.split_once(['x', 'X']);
    sides
        .and_then(|(width, height)| Some((width.parse().ok()?, height.parse().ok()?)))
        .ok_or_else(|| "expected a width and a height, such as 1024x768".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bare_numbers_take_the_customary_unit() {
        assert_eq!(parse_memory("512"), Ok(Size(512 << 20)));
        assert_eq!(parse_memory("268435456"), Ok(Size(256 << 20)));
        assert_eq!(parse_timeout("1.5"), Ok(Duration::from_millis(1500)));
        assert!(parse_timeout("0").is_err());
    }
}
