//! What a run did to its disks.

use std::collections::{BTreeMap, BTreeSet};

use headcrash_disk::{ExtentMap, Fingerprint};
use headcrash_faults::Op;
use serde::{Serialize, Serializer};

use crate::{Bus, Finding};

/// The totals of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Summary {
    /// By disk number.
    pub disks: Vec<DiskSummary>,
    /// How often each rule fired.
    pub firings: Vec<u64>,
    /// The rules that struck a command of the firmware's.
    #[serde(skip)]
    pub rules_in_firmware: BTreeSet<usize>,
    /// The controllers whose registers the guest accessed. The firmware's accesses do not count.
    #[serde(skip)]
    pub buses_used: BTreeSet<Bus>,
    /// The driver's mistakes, in order of first occurrence.
    pub findings: Vec<Finding>,
}

/// The totals of one disk.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct DiskSummary {
    /// Where it is attached, such as `AHCI port 0`.
    pub place: String,
    /// The commands of each class, as rules count them.
    pub commands: BTreeMap<Op, u64>,
    /// Those of them that came before the faults were [armed](crate::StorageConfig::armed).
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub commands_before_start: BTreeMap<Op, u64>,
    /// Sectors sent to the guest.
    pub sectors_read: u64,
    /// Sectors taken from the guest.
    pub sectors_written: u64,
    /// Commands that ended with an error, less the unsupported ones that drivers probe with.
    pub errors: u64,
    /// Resets by the driver.
    pub resets: u64,
    /// Failures of the host to read or write the image.
    pub host_errors: u64,
    /// What a power cut did to its write cache.
    pub power_cut: Option<PowerCutSummary>,
    /// Why its cached writes could not all be saved at the end.
    pub close_error: Option<String>,
    /// What failed and was never made good.
    #[serde(skip_serializing_if = "Unmended::is_empty")]
    pub unmended: Unmended,
    /// What the run left on it, if its changes were tracked.
    #[doc(hidden)]
    #[serde(skip)]
    pub fingerprint: Option<Fingerprint>,
}

/// What failed on a disk and was not made good: by a later read or write of the same sectors, or by
/// a later command of the same kind. It is serialized as [`first`](Self::first).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Unmended {
    /// The sectors whose last read failed.
    pub reads: ExtentMap<()>,
    /// The sectors that do not hold what the guest last wrote.
    pub writes: ExtentMap<()>,
    /// The names of other commands, by class and code. The code is zero unless the class is `other`.
    pub commands: BTreeMap<(Op, u8), &'static str>,
}

impl Unmended {
    /// Whether every failure was made good.
    pub fn is_empty(&self) -> bool {
        self.first().is_none()
    }

    /// One of the failures in words, such as `the write of LBA 9`. Writes come first.
    pub fn first(&self) -> Option<String> {
        let of = |verb: &str, map: &ExtentMap<()>| {
            let (sectors, ()) = map.iter().next()?;
            Some(format!("the {verb} of LBA {}", sectors.start))
        };
        let command = || self.commands.values().next().map(ToString::to_string);
        (of("write", &self.writes).or_else(|| of("read", &self.reads))).or_else(command)
    }
}

impl Serialize for Unmended {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.first().serialize(serializer)
    }
}

/// What became of a disk's cached writes and trims at a power cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct PowerCutSummary {
    /// How many reached the image whole.
    pub kept: u64,
    /// How many did not reach it.
    pub lost: u64,
    /// How many reached it in part.
    pub torn: u64,
}
