//! Gregorian dates, and seconds since 1970.

const DAY: u64 = 86_400;
const EPOCH_YEAR: u64 = 1970;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Date {
    pub(super) year: u64,
    /// From 1.
    pub(super) month: u8,
    /// From 1.
    pub(super) day: u8,
    pub(super) hour: u8,
    pub(super) minute: u8,
    pub(super) second: u8,
}

impl Date {
    pub(super) fn from_seconds(seconds: u64) -> Date {
        let days = seconds / DAY;
        // No year is longer than 366 days, so this starts at or before the answer.
        let mut year = EPOCH_YEAR + days / 366;
        while days_before(year + 1, 1) <= days {
            year += 1;
        }
        let month = (1..=12)
            .rfind(|&month| days_before(year, month) <= days)
            .unwrap_or(1);
        Date {
            year,
            month,
            day: (days - days_before(year, month) + 1) as u8,
            hour: (seconds % DAY / 3600) as u8,
            minute: (seconds / 60 % 60) as u8,
            second: (seconds % 60) as u8,
        }
    }

    /// A guest can set any nonsense: a field out of range is clamped or carried.
    pub(super) fn to_seconds(self) -> u64 {
        let days = days_before(self.year.max(EPOCH_YEAR), self.month.clamp(1, 12))
            + u64::from(self.day.saturating_sub(1));
        days * DAY
            + u64::from(self.hour) * 3600
            + u64::from(self.minute) * 60
            + u64::from(self.second)
    }

    /// Sunday is 1.
    pub(super) fn weekday(self) -> u8 {
        const THURSDAY: u64 = 4;
        ((self.to_seconds() / DAY + THURSDAY) % 7 + 1) as u8
    }
}

/// Days from the epoch to the first of a month.
fn days_before(year: u64, month: u8) -> u64 {
    const BEFORE_MONTH: [u64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];
    let leap_days_through = |year: u64| year / 4 - year / 100 + year / 400;
    let last_february = if month > 2 { year } else { year - 1 };
    (year - EPOCH_YEAR) * 365
        + BEFORE_MONTH[usize::from(month) - 1]
        + leap_days_through(last_february)
        - leap_days_through(EPOCH_YEAR - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_dates_convert_both_ways() {
        // From `date -u -d @SECONDS`.
        for (seconds, fields, weekday) in [
            (0, (1970, 1, 1, 0, 0, 0), 5),
            (951_868_799, (2000, 2, 29, 23, 59, 59), 3),
            (1_735_689_599, (2024, 12, 31, 23, 59, 59), 3),
            (4_107_542_400, (2100, 3, 1, 0, 0, 0), 2),
        ] {
            let d = Date::from_seconds(seconds);
            assert_eq!((d.year, d.month, d.day, d.hour, d.minute, d.second), fields);
            assert_eq!((d.to_seconds(), d.weekday()), (seconds, weekday));
        }
    }
}
