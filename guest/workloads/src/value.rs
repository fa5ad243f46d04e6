//! The values of settings, and amounts as they are printed.

use alloc::string::String;
use core::fmt;
use core::time::Duration;

/// What can follow the `=` of a setting.
pub(crate) trait Value: Sized {
    /// Describes the accepted forms.
    const EXPECTED: &str;

    fn parse(text: &str) -> Option<Self>;
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Size(pub(crate) u64);

/// A number and its noun, which takes an `s` unless there is one.
pub(crate) struct Count(pub(crate) u64, pub(crate) &'static str);

macro_rules! whole_numbers {
    ($($type:ty),*) => {$(
        impl Value for $type {
            const EXPECTED: &str = "a whole number that is not too large";

            fn parse(text: &str) -> Option<Self> {
                let digits = text.replace('_', "").to_ascii_lowercase();
                match digits.strip_prefix("0x") {
                    Some(hex) => Self::from_str_radix(hex, 16).ok(),
                    None => digits.parse().ok(),
                }
            }
        }
    )*};
}

whole_numbers!(u16, u32, u64, usize);

impl Value for bool {
    const EXPECTED: &str = "on or off";

    fn parse(text: &str) -> Option<Self> {
        match text.to_ascii_lowercase().as_str() {
            "on" | "yes" | "true" | "1" => Some(true),
            "off" | "no" | "false" | "0" => Some(false),
            _ => None,
        }
    }
}

impl Value for String {
    const EXPECTED: &str = "text";

    fn parse(text: &str) -> Option<Self> {
        Some(text.into())
    }
}

/// Splits `64KiB` into 64 and `kib`.
fn with_unit(text: &str) -> Option<(u64, String)> {
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = text[number.len()..].to_ascii_lowercase();
    Some((number.parse().ok()?, unit))
}

impl Value for Size {
    const EXPECTED: &str = "a size such as 512, 64K or 16M";

    fn parse(text: &str) -> Option<Self> {
        let (number, unit) = with_unit(text)?;
        let shift = match unit.as_str() {
            "" | "b" => 0,
            "k" | "kb" | "kib" => 10,
            "m" | "mb" | "mib" => 20,
            "g" | "gb" | "gib" => 30,
            "t" | "tb" | "tib" => 40,
            _ => return None,
        };
        number.checked_mul(1 << shift).map(Self)
    }
}

impl Value for Duration {
    const EXPECTED: &str = "a time such as 500ms or 30s";

    fn parse(text: &str) -> Option<Self> {
        let (number, unit) = with_unit(text)?;
        let micros = match unit.as_str() {
            "us" => 1,
            "ms" => 1_000,
            "s" => 1_000_000,
            "m" => 60_000_000,
            "" if number == 0 => 0,
            _ => return None,
        };
        number.checked_mul(micros).map(Self::from_micros)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [&str; 7] = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let power = self.0.max(1).ilog(1024);
        let tenths = (u128::from(self.0) * 10) >> (10 * power);
        let unit = UNITS[power as usize];
        match tenths % 10 {
            0 => write!(f, "{} {unit}", tenths / 10),
            tenth => write!(f, "{}.{tenth} {unit}", tenths / 10),
        }
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(number, noun) = self;
        write!(f, "{number} {noun}{}", if *number == 1 { "" } else { "s" })
    }
}
