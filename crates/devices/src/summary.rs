//! What a run did to its disks.

use std::collections::{BTreeMap, BTreeSet};

use headcrash_disk::Fingerprint;
use headcrash_faults::Op;
use serde::Serialize;

use crate::{CommandRecord, Finding};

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
    /// The driver's mistakes, in order of first occurrence.
    pub findings: Vec<Finding>,
    /// The command that was still under way, or else the last to end.
    #[serde(skip)]
    pub last_command: Option<CommandRecord>,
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
    /// Something that failed and was never made good, such as `the write of LBA 9`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unmended: Option<String>,
    /// What the run left on it, if its changes were tracked.
    #[doc(hidden)]
    #[serde(skip)]
    pub fingerprint: Option<Fingerprint>,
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
