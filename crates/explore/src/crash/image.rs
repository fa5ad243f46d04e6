//! A raw image that goes from one state to the next by rewriting only what differs.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use headcrash_disk::{Disk, ExtentMap};

use super::recording::Recording;
use super::timeline::Content;
use crate::{Control, Error, files};

/// A longer range is restored without reading its holes, since it may be a huge trim.
const DENSE_RESTORE_BYTES: u64 = 1 << 20;

pub(super) struct StateImage<'a> {
    recording: &'a Recording,
    pub(super) disk: usize,
    pub(super) file: File,
    path: PathBuf,
    /// Where the file does not hold what is durable, and what it holds there.
    overlay: ExtentMap<Content>,
}

impl<'a> StateImage<'a> {
    pub(super) fn new(
        recording: &'a Recording,
        disk: usize,
        durable: &mut Disk,
        path: &Path,
        control: &Control,
    ) -> Result<Self, Error> {
        let file = files::export(durable, path, control)?;
        Ok(Self {
            recording,
            disk,
            file,
            path: path.to_owned(),
            overlay: ExtentMap::default(),
        })
    }

    /// Makes `content` the durable content of `range`.
    pub(super) fn persist(&mut self, range: Range<u64>, content: Content) -> io::Result<()> {
        self.write(range.clone(), content)?;
        self.overlay.remove(range);
        Ok(())
    }

    /// Makes the file hold `target` over `durable`.
    pub(super) fn build(
        &mut self,
        target: ExtentMap<Content>,
        durable: &mut Disk,
    ) -> io::Result<()> {
        for stale in self
            .overlay
            .iter()
            .flat_map(|(range, _)| target.gaps(range))
        {
            self.restore(stale, durable)?;
        }
        for (range, content) in target.iter() {
            self.write(range, content)?;
        }
        self.overlay = target;
        Ok(())
    }

    /// Writes `content` wherever in `range` the file does not hold it already.
    fn write(&self, range: Range<u64>, content: Content) -> io::Result<()> {
        for (range, _) in self
            .overlay
            .segments(range)
            .filter(|(_, held)| *held != Some(content))
        {
            match content {
                Content::Zeros => files::zero(&self.file, range)?,
                Content::Logged { shift } => {
                    self.recording.read(range, shift, |offset, data| {
                        self.file.write_all_at(data, offset)
                    })?;
                }
            }
        }
        Ok(())
    }

    /// Puts the durable content of `range` back.
    fn restore(&self, range: Range<u64>, durable: &mut Disk) -> io::Result<()> {
        if range.end - range.start > DENSE_RESTORE_BYTES {
            files::zero(&self.file, range.clone())?;
            return durable
                .for_each_data(range, |offset, data| self.file.write_all_at(data, offset));
        }
        let mut data = vec![0; (range.end - range.start) as usize];
        durable.read(range.start, &mut data)?;
        self.file.write_all_at(&data, range.start)
    }

    /// Backdates the file, so that any write shows, however coarse the clock.
    pub(super) fn backdate(&self) -> io::Result<()> {
        self.file.set_modified(UNIX_EPOCH)
    }

    /// Whether the file has been neither written nor replaced since it was backdated.
    pub(super) fn is_unmodified(&self) -> io::Result<bool> {
        let ours = self.file.metadata()?;
        let is_in_place = self
            .path
            .metadata()
            .is_ok_and(|named| named.ino() == ours.ino());
        Ok(is_in_place && ours.modified()? == UNIX_EPOCH)
    }
}
