//! Lengths of time. The forms are those of the `humantime` crate, which needs `std`.

use alloc::format;
use alloc::string::String;
use core::time::Duration;

use crate::number::{parse_number, scale};

const SECOND: u64 = 1_000_000_000;
const DAY: u64 = 24 * 3600 * SECOND;

/// The longest delay or time limit that an option takes.
pub const LONGEST_TIME: Duration = Duration::from_nanos(DAY);

/// Each unit's nanoseconds and names. The first name is the one that is printed.
const UNITS: [(u64, &[&str]); 8] = [
    (DAY, &["day", "days", "d"]),
    (3600 * SECOND, &["h", "hr", "hrs", "hour", "hours"]),
    (60 * SECOND, &["m", "min", "mins", "minute", "minutes"]),
    (SECOND, &["s", "sec", "secs", "second", "seconds"]),
    (1_000_000, &["ms", "msec", "millis"]),
    (1_000, &["us", "µs", "usec"]),
    (1, &["ns", "nsec", "nanos"]),
    // Last, so that it is read and never printed.
    (7 * DAY, &["w", "wk", "wks", "week", "weeks"]),
];

/// Parses a time with its units, such as `500us`, `1.5s` or `2m30s`. Zero needs no unit.
pub fn parse_duration(word: &str) -> Option<Duration> {
    let word = word.to_ascii_lowercase();
    let mut rest = word.trim();
    if parse_number(rest) == Some(0) {
        return Some(Duration::ZERO);
    }
    let mut nanos = 0u128;
    loop {
        let (number, after) = rest.split_at(rest.find(char::is_alphabetic)?);
        rest = after.trim_start_matches(char::is_alphabetic);
        let name = &after[..after.len() - rest.len()];
        let (unit, _) = UNITS.iter().find(|(_, names)| names.contains(&name))?;
        nanos = nanos.checked_add(scale(number, *unit)?)?;
        if rest.is_empty() {
            // Room is left to add a clock's reading to it.
            let micros = u64::try_from(nanos / 1000).ok()?;
            let rest = Duration::from_nanos((nanos % 1000) as u64);
            return Some(Duration::from_micros(micros) + rest);
        }
    }
}

/// Prints a time exactly, as one word that [`parse_duration`] reads.
///
/// A fault rule's random choices are seeded with its text, so this form must never change.
pub fn format_duration(time: Duration) -> String {
    let (mut word, mut left) = (String::new(), time.as_nanos());
    for (unit, names) in UNITS {
        if let count @ 1.. = left / u128::from(unit) {
            let plural = if unit == DAY && count > 1 { "s" } else { "" };
            word += &format!("{count}{}{plural}", names[0]);
        }
        left %= u128::from(unit);
    }
    if word.is_empty() { "0s".into() } else { word }
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    #[test]
    fn every_form_means_what_it_does_to_humantime() {
        for name in UNITS.iter().flat_map(|(_, names)| *names) {
            for word in [format!("7{name}"), format!("1m 12 {name} 3ms")] {
                assert_eq!(parse_duration(&word), humantime::parse_duration(&word).ok());
            }
        }
        for word in [
            "0", "1.5s", "0.25ms", "2m30s", "", "5", "s", "-1s", "1x", "1s2",
        ] {
            let expected = humantime::parse_duration(word).ok();
            assert_eq!(parse_duration(word), expected, "{word}");
        }
        assert_eq!(parse_duration("99999999999h"), None);
    }

    #[test]
    fn times_print_as_humantime_does_and_parse_back() {
        let varied = (0..32).map(|power| 3u64.pow(power));
        for time in varied.chain([0, DAY]).map(Duration::from_nanos) {
            let expected = humantime::format_duration(time).to_string();
            assert_eq!(format_duration(time), expected.replace(' ', ""));
            assert_eq!(parse_duration(&format_duration(time)), Some(time));
        }
    }
}
