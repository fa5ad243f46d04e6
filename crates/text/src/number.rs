//! Numbers, alone and before a unit.

use alloc::format;

/// Parses a whole number, decimal or `0x` hex. Underscores may group its digits.
pub fn parse_number(word: &str) -> Option<u64> {
    let digits = word.replace('_', "").to_ascii_lowercase();
    match digits.strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => digits.parse().ok(),
    }
}

/// A decimal number such as `1.5`, times `unit`, rounded down.
pub(crate) fn scale(number: &str, unit: u64) -> Option<u128> {
    let number = number.trim().replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    Some(u128::from(digits) * u128::from(unit) / divisor)
}
