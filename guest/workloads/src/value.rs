//! The values of settings, and amounts as they are printed.

use alloc::string::String;
use core::fmt;
use core::time::Duration;

use headcrash_text::{parse_duration, parse_number, parse_switch};

/// What can follow the `=` of a setting.
pub(crate) trait Value: Sized {
    /// Describes the accepted forms.
    const EXPECTED: &str;

    fn parse(text: &str) -> Option<Self>;
}

/// A number of bytes. It is read as [`headcrash_text::Size`] is, but prints rounded: `1.5 MiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Size(pub(crate) u64);

macro_rules! whole_numbers {
    ($($type:ty),*) => {$(
        impl Value for $type {
            const EXPECTED: &str = "a whole number that is not too large";

            fn parse(text: &str) -> Option<Self> {
                parse_number(text)?.try_into().ok()
            }
        }
    )*};
}

whole_numbers!(u16, u32, u64, usize);

impl Value for bool {
    const EXPECTED: &str = "on or off";

    fn parse(text: &str) -> Option<Self> {
        parse_switch(text)
    }
}

impl Value for String {
    const EXPECTED: &str = "text";

    fn parse(text: &str) -> Option<Self> {
        Some(text.into())
    }
}

impl Value for Size {
    const EXPECTED: &str = "a size such as 512, 64K or 16M";

    fn parse(text: &str) -> Option<Self> {
        let headcrash_text::Size(bytes) = text.parse().ok()?;
        Some(Self(bytes))
    }
}

impl Value for Duration {
    const EXPECTED: &str = "a time such as 500ms or 30s";

    fn parse(text: &str) -> Option<Self> {
        parse_duration(text)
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

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    #[test]
    fn a_number_must_fit_its_type() {
        assert_eq!(u16::parse("0xFF_FF"), Some(u16::MAX));
        assert_eq!(u16::parse("65_536"), None);
    }

    #[test]
    fn sizes_take_every_form_and_print_rounded() {
        for (text, printed) in [
            ("0x200", "512 bytes"),
            ("1_024k", "1 MiB"),
            ("1.5M", "1.5 MiB"),
            ("1025KiB", "1 MiB"),
        ] {
            assert_eq!(Size::parse(text).unwrap().to_string(), printed);
        }
    }

    #[test]
    fn times_take_every_form_and_length() {
        for (text, micros) in [
            ("00", 0),
            ("500US", 500),
            ("1.5s", 1_500_000),
            ("2m30s", 150_000_000),
            ("99999999999s", 99_999_999_999_000_000),
        ] {
            assert_eq!(Duration::parse(text), Some(Duration::from_micros(micros)));
        }
        for text in ["", "5", "s", "5x", "-1s", "99999999999999999s"] {
            assert_eq!(Duration::parse(text), None, "{text}");
        }
    }
}
