//! Failures that a guest passes over: what its run left, against what the clean run left.

use std::fmt;

use headcrash_disk::{ExtentMap, Fingerprint};
use headcrash_runner::Report;
use headcrash_text::counted;
use serde::Serialize;

use crate::lines::Baseline;
use crate::{Error, Source};

/// How many differing lines, and runs of sectors, a report keeps for each run.
const KEPT_DIFFERENCES: usize = 8;

/// What a run has left.
pub(crate) struct Remains {
    /// Something that failed and was never made good.
    pub(crate) unmended: Option<String>,
    pub(crate) console: String,
    fingerprints: Vec<Fingerprint>,
}

/// How a run differs from the clean one, before what varies anyway is left out.
pub(crate) struct Deviation {
    unmended: Option<String>,
    /// `None` if it is the same.
    console: Option<String>,
    /// For each disk, bytes.
    disks: Vec<ExtentMap<()>>,
}

/// What shows of a failure that the guest never made good.
#[derive(Clone, Debug, Serialize)]
pub struct Difference {
    /// What failed, such as `the write of LBA 9 on disk 0`.
    pub unmended: String,
    /// The first lines that differ: the clean run's after `- `, and this run's after `+ `.
    pub lines: Vec<String>,
    /// The first sectors that hold other data.
    pub sectors: Vec<Sectors>,
}

/// Consecutive sectors of one disk.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Sectors {
    /// The disk's number.
    pub disk: usize,
    /// The first.
    pub lba: u64,
    /// How many.
    pub sectors: u64,
}

impl Remains {
    pub(crate) fn of(report: &mut Report) -> Self {
        let mut remains = Self {
            unmended: None,
            console: std::mem::take(&mut report.console),
            fingerprints: Vec::new(),
        };
        let activities = (report.setup.disks.iter_mut()).flat_map(|disk| &mut disk.activity);
        for (disk, activity) in activities.enumerate() {
            let unmended = (activity.unmended.first()).map(|what| format!("{what} on disk {disk}"));
            remains.unmended = remains.unmended.or(unmended);
            remains.fingerprints.extend(activity.fingerprint.take());
        }
        remains
    }

    /// `None` if nothing differs. `disks` are what both runs began with.
    pub(crate) fn deviation(
        &self,
        clean: &Self,
        disks: &[(Source, u32)],
    ) -> Result<Option<Deviation>, Error> {
        let mut differences = Vec::new();
        let pairs = self.fingerprints.iter().zip(&clean.fingerprints);
        for ((ours, theirs), (source, sector_size)) in pairs.zip(disks) {
            differences.push(match ours == theirs {
                true => ExtentMap::default(),
                false => ours.differences(theirs, &mut source.open(*sector_size)?)?,
            });
        }
        let console = (self.console != clean.console).then(|| self.console.clone());
        let differs = console.is_some() || differences.iter().any(|it| it.iter().next().is_some());
        Ok(differs.then_some(Deviation {
            unmended: self.unmended.clone(),
            console,
            disks: differences,
        }))
    }
}

/// What differs between two clean runs.
pub(crate) struct Noise<'a> {
    baseline: Baseline<'a>,
    disks: Vec<ExtentMap<()>>,
}

impl<'a> Noise<'a> {
    /// `second` is how the second clean run deviates, if it does.
    pub(crate) fn new(clean: &'a Remains, second: Option<Deviation>) -> Self {
        let (console, disks) = second.map_or((None, Vec::new()), |it| (it.console, it.disks));
        Self {
            baseline: Baseline::new(&clean.console, console.as_ref().unwrap_or(&clean.console)),
            disks,
        }
    }

    /// What shows of a failure that was never made good, if anything.
    pub(crate) fn filter(&self, run: Deviation, disks: &[(Source, u32)]) -> Option<Difference> {
        let (mut lines, sectors) = self.remove_from(&run, disks);
        lines.truncate(KEPT_DIFFERENCES);
        let unmended = run.unmended.filter(|_| lines.len() + sectors.len() > 0)?;
        Some(Difference {
            unmended,
            lines,
            sectors,
        })
    }

    /// What is left of a deviation without the noise: all its lines, and its first sectors.
    pub(crate) fn remove_from(
        &self,
        run: &Deviation,
        disks: &[(Source, u32)],
    ) -> (Vec<String>, Vec<Sectors>) {
        let lines = (run.console.as_ref()).map(|console| self.baseline.differences(console));
        let (mut sectors, calm) = (Vec::new(), ExtentMap::default());
        for (disk, (differences, &(_, size))) in run.disks.iter().zip(disks).enumerate() {
            let (noise, size) = (self.disks.get(disk).unwrap_or(&calm), u64::from(size));
            let left = differences.iter().flat_map(|(bytes, ())| noise.gaps(bytes));
            sectors.extend(left.take(KEPT_DIFFERENCES).map(|bytes| Sectors {
                disk,
                lba: bytes.start / size,
                sectors: bytes.end.div_ceil(size) - bytes.start / size,
            }));
        }
        sectors.truncate(KEPT_DIFFERENCES);
        (lines.unwrap_or_default(), sectors)
    }
}

impl fmt::Display for Sectors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (disk, lba, sectors) = (self.disk, self.lba, counted(self.sectors, "sector"));
        write!(f, "disk {disk} has other data at LBA {lba}, {sectors}")
    }
}
