//! What can be set, and the profiles.

mod parse;

use alloc::format;
use alloc::string::String;
use core::fmt;
use core::time::Duration;

use crate::{BlockSize, PAGE_SIZE};

const MIB: usize = (1 << 20) / PAGE_SIZE;
const MAX_PAGES: usize = 1 << 28;
const MAX_FLUSHERS: usize = 64;

/// A named set of [`Settings`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Profile {
    /// Scan-resistant, with flushers, long read-ahead and clustered writes.
    #[default]
    Default,
    /// A teaching kernel's buffer layer.
    Minios,
    /// Unix, sixth edition.
    V6,
    /// Linux 0.11.
    Linux011,
    /// Linux 2.6.
    Linux26,
}

impl Profile {
    /// Every profile.
    pub const ALL: &[Self] = &[
        Self::Default,
        Self::Minios,
        Self::V6,
        Self::Linux011,
        Self::Linux26,
    ];

    /// Its value for the key `profile`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::Minios => "minios",
            Self::V6 => "v6",
            Self::Linux011 => "linux-0.11",
            Self::Linux26 => "linux-2.6",
        }
    }
}

/// Which page gives way to a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// Keeps the pages with the shortest gaps between uses, so that scans and loops pass by.
    #[default]
    ScanResistant,
    /// The least recently used.
    Lru,
    /// The least `2 * dirty + locked`, oldest first.
    Badness,
    /// The oldest inactive page. A second access makes a page active.
    TwoList,
}

impl Policy {
    /// Every policy.
    pub const ALL: &[Self] = &[Self::ScanResistant, Self::Lru, Self::Badness, Self::TwoList];

    /// Its value for the key `policy`.
    pub fn name(self) -> &'static str {
        match self {
            Self::ScanResistant => "default",
            Self::Lru => "lru",
            Self::Badness => "badness",
            Self::TwoList => "two-list",
        }
    }
}

/// When a dirty page is written, other than by a sync or as a victim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writes {
    /// At its last release.
    OnRelease,
    /// Never.
    Delayed,
    /// When it is old, or too much of the pool is dirty: see [`Flushers`].
    Flushers,
}

impl Writes {
    const ALL: &[Self] = &[Self::OnRelease, Self::Delayed, Self::Flushers];

    /// Its value for the key `write`.
    pub fn name(self) -> &'static str {
        match self {
            Self::OnRelease => "on-release",
            Self::Delayed => "delayed",
            Self::Flushers => "flushers",
        }
    }
}

/// How many hash chains there are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Buckets {
    /// About one for each page, so that a lookup is O(1).
    Auto,
    /// This many.
    Fixed(usize),
    /// One for each device.
    PerDevice,
}

/// The settings of [`Writes::Flushers`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flushers {
    /// The fewest tasks.
    pub min: usize,
    /// The most tasks.
    pub max: usize,
    /// A task is added after this long with none idle, and one ends after this long idle.
    pub patience: Duration,
    /// They start when this share of the pool is dirty.
    pub background_percent: u8,
    /// Writers wait while this share of the pool is dirty or being written.
    pub limit_percent: u8,
    /// How often they write superblocks and old pages: once a millisecond at most.
    pub interval: Duration,
    /// A page is old when it has been dirty this long. Ages are counted in whole milliseconds.
    pub expire: Duration,
}

impl Default for Flushers {
    fn default() -> Self {
        Self {
            min: 2,
            max: 8,
            patience: Duration::from_secs(1),
            background_percent: 10,
            limit_percent: 40,
            interval: Duration::from_secs(5),
            expire: Duration::from_secs(30),
        }
    }
}

/// How a [`Cache`](crate::Cache) behaves. Start from a profile, then change fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The profile that these began as. The cache does not look at it.
    pub profile: Profile,
    /// The pool's size in pages, or with `min_pages` its limit.
    pub pages: usize,
    /// With this, the pool starts so small, grows on demand, and can
    /// [give back](crate::Cache::free_more_memory) what it has grown by.
    pub min_pages: Option<usize>,
    /// The block size of calls that name none, such as [`bread`](crate::Cache::bread).
    pub block_size: BlockSize,
    /// The hash chains.
    pub buckets: Buckets,
    /// The replacement policy.
    pub policy: Policy,
    /// When dirty pages are written.
    pub writes: Writes,
    /// The largest read-ahead window, in pages. An eighth of the pool also limits it.
    pub read_ahead: usize,
    /// The most consecutive pages that are written along with a dirty victim.
    pub cluster: usize,
    /// The flusher tasks.
    pub flushers: Flushers,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            profile: Profile::Default,
            pages: 16 * MIB,
            min_pages: None,
            block_size: BlockSize::PAGE,
            buckets: Buckets::Auto,
            policy: Policy::ScanResistant,
            writes: Writes::Flushers,
            read_ahead: MIB,
            cluster: MIB,
            flushers: Flushers::default(),
        }
    }
}

impl Settings {
    /// The settings of `profile`.
    pub fn of(profile: Profile) -> Self {
        let modern = Self {
            profile,
            ..Self::default()
        };
        let classic = |block_size, buckets, policy, writes| Self {
            pages: MIB,
            block_size: BlockSize::new(block_size).expect("a profile's block size is valid"),
            buckets,
            policy,
            writes,
            read_ahead: 0,
            cluster: 0,
            ..modern
        };
        match profile {
            Profile::Default => modern,
            Profile::Minios => classic(4096, Buckets::Fixed(19), Policy::Lru, Writes::OnRelease),
            Profile::V6 => classic(512, Buckets::PerDevice, Policy::Lru, Writes::Delayed),
            Profile::Linux011 => {
                classic(1024, Buckets::Fixed(307), Policy::Badness, Writes::Delayed)
            }
            Profile::Linux26 => Self {
                policy: Policy::TwoList,
                read_ahead: MIB / 8,
                cluster: MIB / 8,
                ..modern
            },
        }
    }

    pub(crate) fn starting_pages(&self) -> usize {
        self.min_pages.unwrap_or(self.pages)
    }

    pub(crate) fn check(&self) -> Result<(), SettingsError> {
        let flushers = &self.flushers;
        let (background, limit) = (flushers.background_percent, flushers.limit_percent);
        let problem = if !(1..=MAX_PAGES).contains(&self.pages) {
            format!(
                "the cache needs 1 to {MAX_PAGES} pages of 4K, not {}",
                self.pages
            )
        } else if !(1..=self.pages).contains(&self.starting_pages()) {
            let kib = self.pages * (PAGE_SIZE >> 10);
            format!("cache-min must be from 4K to the cache's size, which is {kib}K")
        } else if matches!(self.buckets, Buckets::Fixed(n) if n == 0 || n > self.pages.max(1 << 16))
        {
            format!("buckets must be from 1 to {}", self.pages.max(1 << 16))
        } else if flushers.min == 0 || flushers.min > flushers.max || flushers.max > MAX_FLUSHERS {
            format!(
                "flushers={}..{} must be a rising range within 1..{MAX_FLUSHERS}",
                flushers.min, flushers.max
            )
        } else if background > limit || limit > 100 {
            format!(
                "dirty-background={background}% must not exceed dirty-limit={limit}%, \
                 nor that 100%"
            )
        } else if flushers.interval.is_zero() || flushers.patience.is_zero() {
            "flush-interval and flusher-patience must be longer than 0s".into()
        } else {
            return Ok(());
        };
        Err(SettingsError(problem))
    }
}

/// The main settings, as `key=value` words.
impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "profile={} ", self.profile.name())?;
        match self.pages % MIB {
            0 => write!(f, "cache={}M", self.pages / MIB)?,
            _ => write!(f, "cache={}K", self.pages * (PAGE_SIZE >> 10))?,
        }
        write!(
            f,
            " block={} policy={} write={}",
            self.block_size.bytes(),
            self.policy.name(),
            self.writes.name()
        )
    }
}

/// A setting that is misspelt, out of range or too large for the memory at hand.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SettingsError(pub(crate) String);

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl core::error::Error for SettingsError {}
