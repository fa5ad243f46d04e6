//! Settings from `key=value` words.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::{Buckets, Policy, Profile, Settings, SettingsError, Writes};
use crate::{BlockSize, PAGE_SIZE};

/// A value, or what was expected in its place.
type Parsed<T> = Result<T, String>;

impl Settings {
    /// The keys of [`parse`](Self::parse).
    pub const KEYS: &[&str] = &[
        "profile",
        "cache",
        "buffers",
        "block",
        "buckets",
        "policy",
        "write",
        "read-ahead",
        "cluster",
        "flushers",
        "flusher-patience",
        "flush-interval",
        "dirty-background",
        "dirty-limit",
        "dirty-expire",
    ];

    /// Reads keys and values, in any letter case. `profile` applies first, wherever it stands.
    ///
    /// ```
    /// # use headcrash_cache::{Policy, Settings};
    /// let settings = Settings::parse([("cache", "4M"), ("profile", "v6")])?;
    /// assert_eq!((settings.pages, settings.policy), (1024, Policy::Lru));
    /// # Ok::<(), headcrash_cache::SettingsError>(())
    /// ```
    pub fn parse<'a>(
        pairs: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, SettingsError> {
        let mut pairs: Vec<_> = pairs.into_iter().collect();
        pairs.sort_by_key(|(key, _)| !key.eq_ignore_ascii_case("profile"));
        let mut settings = Self::default();
        for (key, value) in pairs {
            settings
                .set(&key.to_ascii_lowercase(), &value.to_ascii_lowercase())
                .map_err(|expected| SettingsError(format!("{key}={value}: expected {expected}")))?;
        }
        settings.check()?;
        Ok(settings)
    }

    fn set(&mut self, key: &str, value: &str) -> Parsed<()> {
        let flushers = &mut self.flushers;
        match key {
            "profile" => *self = Self::of(choice(value, Profile::ALL, Profile::name)?),
            "cache" => self.pages = pages(value)?,
            "buffers" => self.pages = value.parse().map_err(|_| "a number")?,
            "block" => {
                let size = bytes(value).and_then(BlockSize::new);
                self.block_size = size.ok_or("512, 1K, 2K or 4K")?;
            }
            "buckets" => self.buckets = buckets(value)?,
            "policy" => self.policy = choice(value, Policy::ALL, Policy::name)?,
            "write" => self.writes = choice(value, Writes::ALL, Writes::name)?,
            "read-ahead" => self.read_ahead = pages(value)?,
            "cluster" => self.cluster = pages(value)?,
            "flushers" => (flushers.min, flushers.max) = range(value)?,
            "flusher-patience" => flushers.patience = duration(value)?,
            "flush-interval" => flushers.interval = duration(value)?,
            "dirty-background" => flushers.background_percent = percent(value)?,
            "dirty-limit" => flushers.limit_percent = percent(value)?,
            "dirty-expire" => flushers.expire = duration(value)?,
            _ => return Err(format!("one of the keys {}", Self::KEYS.join(", "))),
        }
        Ok(())
    }
}

fn choice<T: Copy>(value: &str, all: &[T], name: fn(T) -> &'static str) -> Parsed<T> {
    let names: Vec<_> = all.iter().copied().map(name).collect();
    match names.iter().position(|name| *name == value) {
        Some(found) => Ok(all[found]),
        None => Err(format!("one of {}", names.join(", "))),
    }
}

fn number_and_unit(value: &str) -> Option<(u64, &str)> {
    let unit = value.trim_start_matches(|c: char| c.is_ascii_digit());
    Some((value.strip_suffix(unit)?.parse().ok()?, unit))
}

fn bytes(value: &str) -> Option<usize> {
    let (number, unit) = number_and_unit(value)?;
    let shift = match unit {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        _ => return None,
    };
    number.checked_mul(1 << shift)?.try_into().ok()
}

fn pages(value: &str) -> Parsed<usize> {
    let bytes = bytes(value).filter(|bytes| bytes % PAGE_SIZE == 0);
    Ok(bytes.ok_or("a multiple of 4K, such as 64K or 8M")? / PAGE_SIZE)
}

fn buckets(value: &str) -> Parsed<Buckets> {
    Ok(match value {
        "auto" => Buckets::Auto,
        "device" => Buckets::PerDevice,
        _ => Buckets::Fixed(value.parse().map_err(|_| "a number, auto or device")?),
    })
}

fn range(value: &str) -> Parsed<(usize, usize)> {
    let (min, max) = value.split_once("..").unwrap_or((value, value));
    let both = min.parse().ok().zip(max.parse().ok());
    Ok(both.ok_or("a number, or a range such as 2..8")?)
}

fn percent(value: &str) -> Parsed<u8> {
    match number_and_unit(value) {
        Some((percent @ 0..=100, "" | "%")) => Ok(percent as u8),
        _ => Err("0% to 100%".into()),
    }
}

fn duration(value: &str) -> Parsed<Duration> {
    const DAY: Duration = Duration::from_secs(24 * 60 * 60);
    let duration = match number_and_unit(value) {
        Some((0, "")) => Some(Duration::ZERO),
        Some((number, "ms")) => Some(Duration::from_millis(number)),
        Some((number, "s")) => Some(Duration::from_secs(number)),
        Some((number, "m")) => number.checked_mul(60).map(Duration::from_secs),
        _ => None,
    };
    let duration = duration.filter(|duration| *duration <= DAY);
    Ok(duration.ok_or("a time of up to a day, such as 500ms, 30s or 2m")?)
}
