//! Settings from `key=value` words.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use headcrash_text::{LONGEST_TIME, Size, choose, parse_duration, parse_number};

use super::{Buckets, Policy, Profile, Settings, SettingsError, Writes};
use crate::{BlockSize, PAGE_SIZE};

/// A value, or what was expected in its place.
type Parsed<T> = Result<T, String>;

impl Settings {
    /// The keys of [`parse`](Self::parse).
    pub const KEYS: &[&str] = &[
        "profile",
        "cache",
        "cache-min",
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
    /// Numbers may be written as `0x10` or `1_000`, sizes as `1.5M`, and times as `500us` or `2m30s`.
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
            "cache-min" => self.min_pages = Some(pages(value)?),
            "buffers" => self.pages = number(value).ok_or("a number")?,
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
    choose("value", value, all, name).map_err(|_| {
        let names: Vec<_> = all.iter().copied().map(name).collect();
        format!("one of {}", names.join(", "))
    })
}

fn number(value: &str) -> Option<usize> {
    parse_number(value)?.try_into().ok()
}

fn bytes(value: &str) -> Option<usize> {
    let Size(bytes) = value.parse().ok()?;
    bytes.try_into().ok()
}

fn pages(value: &str) -> Parsed<usize> {
    let bytes = bytes(value).filter(|bytes| bytes % PAGE_SIZE == 0);
    Ok(bytes.ok_or("a multiple of 4K, such as 64K or 8M")? / PAGE_SIZE)
}

fn buckets(value: &str) -> Parsed<Buckets> {
    Ok(match value {
        "auto" => Buckets::Auto,
        "device" => Buckets::PerDevice,
        _ => Buckets::Fixed(number(value).ok_or("a number, auto or device")?),
    })
}

fn range(value: &str) -> Parsed<(usize, usize)> {
    let (min, max) = value.split_once("..").unwrap_or((value, value));
    let both = number(min).zip(number(max));
    Ok(both.ok_or("a number, or a range such as 2..8")?)
}

fn percent(value: &str) -> Parsed<u8> {
    match number(value.strip_suffix('%').unwrap_or(value)) {
        Some(percent @ 0..=100) => Ok(percent as u8),
        _ => Err("0% to 100%".into()),
    }
}

fn duration(value: &str) -> Parsed<Duration> {
    let duration = parse_duration(value).filter(|duration| *duration <= LONGEST_TIME);
    Ok(duration.ok_or("a time of up to a day, such as 500ms, 30s or 2m")?)
}
