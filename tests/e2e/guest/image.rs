//! What `verify` should leave in an image. It follows docs/guest.md, and shares no code with it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::ops::RangeInclusive;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::support::Sandbox;

const UNIT: u64 = 512;
const STRIPE: u64 = 8192;

/// Two primary partitions and two logical ones, at odd places, as an sfdisk script.
pub(super) const MBR: &str = "label: dos\n63,4001\n4100,20000,5\n4163,2049\n9000,15\n30001,9000";
/// Three partitions, of which one crosses sector 2^32 and one lies beyond it.
pub(super) const HUGE_GPT: &str = "label: gpt\n2048,4096\n4294960001,20000\n5000000000,999999999";
pub(super) const HUGE: u64 = 3 << 40;

/// The units of an image that are not all zeros, by their position.
type Contents = BTreeMap<u64, Vec<u8>>;

/// An image, and how it was before the guest ran.
pub(super) struct Image {
    path: PathBuf,
    sector_size: u64,
    /// The number, first byte and length of each partition, or of the whole disk.
    volumes: Vec<(u64, u64, u64)>,
    before: Contents,
}

impl Image {
    pub(super) fn bare(sandbox: &Sandbox, name: &str, bytes: u64, sector_size: u64) -> Image {
        Image {
            path: sandbox.image(name, bytes),
            sector_size,
            volumes: vec![(0, 0, bytes)],
            before: Contents::new(),
        }
    }

    /// An image that sfdisk has partitioned. The partitions are as sfdisk lists them.
    pub(super) fn partitioned(sandbox: &Sandbox, name: &str, bytes: u64, script: &str) -> Image {
        let mut image = Image::bare(sandbox, name, bytes, 512);
        let sfdisk = || sandbox.tool("sfdisk", "fdisk");
        sfdisk()
            .args(["--no-tell-kernel", name])
            .stdin(script)
            .passes();
        let listing = sfdisk().args(["--json", name]).passes().stdout;
        let listing: serde_json::Value = serde_json::from_str(&listing).unwrap();
        let partitions = listing["partitiontable"]["partitions"].as_array().unwrap();
        assert_eq!(partitions.len(), script.lines().count() - 1);
        image.volumes = partitions
            .iter()
            .filter(|partition| partition["type"] != "5")
            .map(|partition| {
                let number = partition["node"].as_str().unwrap().strip_prefix(name);
                let [start, size] = ["start", "size"].map(|key| partition[key].as_u64().unwrap());
                (number.unwrap().parse().unwrap(), start * 512, size * 512)
            })
            .collect();
        image.before = image.contents();
        image
    }

    /// Checks that `verify size=SIZE` left one of `rounds` in each of its units on disk number
    /// `disk`, and changed nothing else.
    pub(super) fn check(
        &self,
        disk: u64,
        size: u64,
        rounds: RangeInclusive<u64>,
    ) -> Result<(), String> {
        let (mut found, mut untouched) = (self.contents(), self.before.clone());
        for &(number, start, bytes) in &self.volumes {
            for position in self.units(start, bytes, size / self.volumes.len() as u64) {
                untouched.remove(&(start + position));
                let unit = found.remove(&(start + position));
                let expected = |round| pattern(position, round << 32 | disk << 16 | number);
                if !rounds.clone().any(|round| unit == Some(expected(round))) {
                    let byte = start + position;
                    return Err(format!("disk {disk}: byte {byte} is not of {rounds:?}"));
                }
            }
        }
        let clean = found == untouched;
        clean
            .then_some(())
            .ok_or(format!("disk {disk}: something else was overwritten"))
    }

    fn units(&self, start: u64, bytes: u64, share: u64) -> BTreeSet<u64> {
        let whole = bytes / STRIPE;
        let count = (share / STRIPE).max(2).min(whole);
        let mut stripes: Vec<u64> = (0..count)
            .map(|i| i * (whole - 1) / (count - 1).max(1))
            .collect();
        for sector in [(1 << 28) - 1, 1 << 28, (1 << 32) - 1, 1 << 32] {
            let inside = (sector * self.sector_size).checked_sub(start);
            stripes.extend(inside.map(|byte| byte / STRIPE).filter(|&n| n < whole));
        }
        let ranges = stripes.into_iter().map(|n| n * STRIPE..(n + 1) * STRIPE);
        let tail = whole * STRIPE..bytes;
        ranges
            .chain([tail])
            .flat_map(|range| range.step_by(UNIT as usize))
            .collect()
    }

    fn contents(&self) -> Contents {
        let file = File::open(&self.path).unwrap();
        let seek = |from: u64, whence| {
            // SAFETY: `lseek` takes no pointer.
            u64::try_from(unsafe { libc::lseek(file.as_raw_fd(), from.cast_signed(), whence) })
        };
        let (mut contents, mut end) = (Contents::new(), 0);
        while let Ok(start) = seek(end, libc::SEEK_DATA) {
            end = seek(start, libc::SEEK_HOLE).unwrap();
            let mut data = vec![0; (end - start) as usize];
            file.read_exact_at(&mut data, start).unwrap();
            let units = (start..)
                .step_by(UNIT as usize)
                .zip(data.chunks(UNIT as usize));
            let used = units.filter(|(_, unit)| unit.iter().any(|&byte| byte != 0));
            contents.extend(used.map(|(position, unit)| (position, unit.to_vec())));
        }
        contents
    }
}

fn pattern(position: u64, origin: u64) -> Vec<u8> {
    let magic = u64::from_le_bytes(*b"HCVRFY01");
    let body = (4..63).map(|index| split_mix(split_mix(position, origin), index));
    let words = [magic, position, origin, 0]
        .into_iter()
        .chain(body)
        .chain([magic]);
    words.flat_map(u64::to_le_bytes).collect()
}

pub(super) fn split_mix(state: u64, index: u64) -> u64 {
    let start = state.wrapping_add(index.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let steps = [
        (30, 0xbf58_476d_1ce4_e5b9),
        (27, 0x94d0_49bb_1331_11eb),
        (31, 1),
    ];
    let step = |z: u64, (shift, factor): (u32, u64)| (z ^ z >> shift).wrapping_mul(factor);
    steps.into_iter().fold(start, step)
}
