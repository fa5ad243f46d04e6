//! One worker's private directory, where states are built and checked.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;

use headcrash_disk::{Disk, ExtentMap};
use tempfile::TempDir;

use super::canvas::Canvas;
use super::recording::Recording;
use super::state::{Loss, State};
use super::timeline::{Content, Follower, Timeline};
use crate::check::Subject;
use crate::{Check, Control, Error, Finished, files};

/// Starts with the untouched disks and an empty console, and goes only forwards.
pub(super) struct Bench<'a> {
    timeline: Timeline<'a>,
    outputs: Outputs<'a>,
    directory: TempDir,
}

struct Outputs<'a> {
    recording: &'a Recording,
    canvases: Vec<Canvas<'a>>,
    console: File,
}

impl Follower for Outputs<'_> {
    fn settle(
        &mut self,
        disk: usize,
        _: &mut Disk,
        range: Range<u64>,
        content: Content,
    ) -> io::Result<()> {
        let canvas = self.canvases.iter_mut().find(|canvas| canvas.disk == disk);
        canvas.map_or(Ok(()), |canvas| canvas.settle(range, content))
    }

    fn console(&mut self, bytes: Range<u64>) -> io::Result<()> {
        self.recording
            .read(bytes, 0, |_, text| self.console.write_all(text))
    }
}

impl<'a> Bench<'a> {
    /// Builds images only of the disks that are `wanted`.
    pub(super) fn new(
        recording: &'a Recording,
        in_order: bool,
        wanted: impl Fn(usize) -> bool,
        control: &'a Control,
    ) -> Result<Self, Error> {
        let directory = control.workspace()?;
        let mut timeline = Timeline::new(recording, in_order, control)?;
        let mut canvases = Vec::new();
        for disk in (0..recording.bases().len()).filter(|&disk| wanted(disk)) {
            let path = directory.path().join(files::image_name(disk));
            canvases.push(Canvas::new(
                recording,
                disk,
                timeline.durable(disk),
                &path,
                control,
            )?);
        }
        let console = File::create(directory.path().join("console"))?;
        Ok(Self {
            timeline,
            outputs: Outputs {
                recording,
                canvases,
                console,
            },
            directory,
        })
    }

    pub(super) fn timeline(&self) -> &Timeline<'a> {
        &self.timeline
    }

    /// The file with the console up to the present moment.
    pub(super) fn console(&self) -> PathBuf {
        self.directory.path().join("console")
    }

    /// Goes to the first moment that is not before `cut`, or to the end.
    pub(super) fn go_to(&mut self, cut: u64) -> Result<&Timeline<'a>, Error> {
        let timeline = &mut self.timeline;
        while (!timeline.has_started() || timeline.cut() < cut)
            && timeline.advance(&mut self.outputs)?
        {}
        Ok(timeline)
    }

    /// Builds a state of the present moment.
    pub(super) fn show(&mut self, state: &State) -> Result<(), Error> {
        for canvas in &mut self.outputs.canvases {
            let mut target = ExtentMap::default();
            for volatile in self
                .timeline
                .volatile()
                .iter()
                .filter(|volatile| volatile.change.disk == canvas.disk)
            {
                let change = volatile.number;
                let is_torn = state
                    .losses_of(change)
                    .iter()
                    .any(|loss| loss.sector.is_some());
                let parts = self.timeline.parts(volatile, is_torn);
                let kept = parts.filter(|&(part, _)| {
                    !state.loses(Loss {
                        change,
                        sector: Some(part),
                    })
                });
                for range in kept.flat_map(|(_, range)| volatile.visible(range)) {
                    target.insert(range, volatile.content());
                }
            }
            canvas.show(target, self.timeline.durable(canvas.disk))?;
        }
        Ok(())
    }

    /// Each image that is built, with its disk's number.
    pub(super) fn images(&self) -> impl Iterator<Item = (usize, &File)> {
        (self.outputs.canvases.iter()).map(|canvas| (canvas.disk, &canvas.file))
    }

    /// Runs `check` on the state that is built.
    pub(super) fn run(&self, check: &Check) -> Result<Finished, Error> {
        let private = self.directory.path().join("check");
        let read_only = check.leaves_disks_alone();
        files::renew_directory(&private)?;
        let place = if read_only {
            self.directory.path()
        } else {
            &private
        };
        let count = self.outputs.recording.bases().len();
        let disks: Vec<_> = (0..count)
            .map(|disk| place.join(files::image_name(disk)))
            .collect();
        let sealed = if read_only {
            self.outputs.canvases.as_slice()
        } else {
            for (disk, image) in self.images() {
                files::copy_sparse(image, &File::create(&disks[disk])?, self.timeline.control)?;
            }
            &[]
        };
        sealed.iter().try_for_each(Canvas::seal)?;
        let console = private.join("console");
        fs::copy(self.console(), &console)?;

        let subject = Subject {
            disks: &disks,
            console: &console,
            temporary: &private.join("tmp"),
        };
        let finished = check.run(&subject, self.timeline.control)?;
        for canvas in sealed {
            if !canvas.is_sealed()? {
                return Err(Error::CheckWrote(canvas.disk));
            }
        }
        Ok(finished)
    }
}
