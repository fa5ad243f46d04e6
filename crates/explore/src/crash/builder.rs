//! One worker's private directory, where states are built and checked.

use std::fs::File;
use std::io;
use std::ops::Range;

use headcrash_disk::{Disk, ExtentMap};
use tempfile::TempDir;

use super::console::{Console, OpenDetector};
use super::image::StateImage;
use super::recording::Recording;
use super::state::{Loss, State};
use super::timeline::{Observer, Timeline, VolatileChange};
use crate::check::Subject;
use crate::{Check, Control, Error, Finished, files};

/// Builds states as files. It starts with the untouched disks and an empty console, and goes only
/// forwards through the log.
pub(super) struct StateBuilder<'a> {
    timeline: Timeline<'a>,
    outputs: Outputs<'a>,
    /// The length of the console in the state that was built last.
    console_length: u64,
    detector: OpenDetector,
    directory: TempDir,
}

/// The files that follow the timeline.
struct Outputs<'a> {
    recording: &'a Recording,
    images: Vec<StateImage<'a>>,
    console: Console,
}

impl Observer for Outputs<'_> {
    fn persist(
        &mut self,
        change: &VolatileChange,
        range: Range<u64>,
        _: &mut Disk,
    ) -> io::Result<()> {
        let (disk, content) = (change.change.disk, change.content());
        let image = self.images.iter_mut().find(|image| image.disk == disk);
        image.map_or(Ok(()), |image| image.persist(range, content))
    }

    fn console(&mut self, bytes: Range<u64>) -> io::Result<()> {
        self.recording
            .read(bytes, 0, |_, text| self.console.append(text))
    }
}

impl<'a> StateBuilder<'a> {
    /// Builds images only of the disks that are `wanted`.
    pub(super) fn new(
        recording: &'a Recording,
        in_order: bool,
        wanted: impl Fn(usize) -> bool,
        control: &'a Control,
    ) -> Result<Self, Error> {
        let directory = control.workspace()?;
        let mut timeline = Timeline::new(recording, in_order, control)?;
        let mut images = Vec::new();
        for disk in (0..recording.bases().len()).filter(|&disk| wanted(disk)) {
            let path = directory.path().join(files::image_name(disk));
            images.push(StateImage::new(
                recording,
                disk,
                timeline.durable(disk),
                &path,
                control,
            )?);
        }
        let console = Console::create(directory.path().join("console"))?;
        Ok(Self {
            timeline,
            outputs: Outputs {
                recording,
                images,
                console,
            },
            console_length: 0,
            detector: OpenDetector::default(),
            directory,
        })
    }

    pub(super) fn timeline(&self) -> &Timeline<'a> {
        &self.timeline
    }

    /// The console up to the present crash point.
    pub(super) fn console(&self) -> &Console {
        &self.outputs.console
    }

    /// The length of the console in `state`, which is of the present crash point.
    pub(super) fn console_length(&self, state: &State) -> u64 {
        state.earlier_console().unwrap_or(self.timeline.console())
    }

    /// The end of the console in `state`.
    pub(super) fn console_tail(&self, state: &State) -> io::Result<String> {
        let path = self.directory.path().join("tail");
        (self.console()).copy(self.console_length(state), &mut File::create(&path)?)?;
        files::tail(&path)
    }

    /// Goes to the first crash point that is not before `cut`, or to the end.
    pub(super) fn go_to(&mut self, cut: u64) -> Result<&Timeline<'a>, Error> {
        let timeline = &mut self.timeline;
        while (!timeline.has_started() || timeline.cut() < cut)
            && timeline.advance(&mut self.outputs)?
        {}
        Ok(timeline)
    }

    /// Builds a state of the present crash point.
    pub(super) fn build(&mut self, state: &State) -> Result<(), Error> {
        self.console_length = self.console_length(state);
        for image in &mut self.outputs.images {
            let mut target = ExtentMap::default();
            for volatile in self
                .timeline
                .volatile_at(self.console_length)
                .filter(|volatile| volatile.change.disk == image.disk)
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
            image.build(target, self.timeline.durable(image.disk))?;
        }
        Ok(())
    }

    /// Each image that is built, with its disk's number.
    pub(super) fn images(&self) -> impl Iterator<Item = (usize, &File)> {
        (self.outputs.images.iter()).map(|image| (image.disk, &image.file))
    }

    /// Runs `check` on the state that is built.
    pub(super) fn run(&mut self, check: &Check) -> Result<Finished, Error> {
        Ok(self.run_once(check, self.console_length, false)?.0)
    }

    /// Runs `check` on the disks that are built, with each of these lengths of the console in turn.
    /// Returns the first length at which it fails.
    pub(super) fn find_failure(
        &mut self,
        check: &Check,
        consoles: &[u64],
    ) -> Result<Option<(u64, Finished)>, Error> {
        // A command such as `test -s` looks at the file without opening it.
        let is_named = (check.shell_command()).is_some_and(|it| it.contains("HEADCRASH_CONSOLE"));
        for (index, &console) in consoles.iter().enumerate() {
            let watch = index == 0 && consoles.len() > 1 && !is_named;
            match self.run_once(check, console, watch)? {
                (finished, _) if !finished.succeeded() => return Ok(Some((console, finished))),
                // A check that has not looked at this console gives the same answer for any other.
                (_, false) => break,
                (_, true) => {}
            }
        }
        Ok(None)
    }

    /// Also returns whether the check may have opened the console, which only `watch` can rule out.
    fn run_once(
        &mut self,
        check: &Check,
        console_length: u64,
        watch: bool,
    ) -> Result<(Finished, bool), Error> {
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
        let shared = if read_only {
            self.outputs.images.as_slice()
        } else {
            for (disk, image) in self.images() {
                files::copy_sparse(image, &File::create(&disks[disk])?, self.timeline.control)?;
            }
            &[]
        };
        shared.iter().try_for_each(StateImage::backdate)?;
        let console = private.join("console");
        (self.console()).copy(console_length, &mut File::create(&console)?)?;

        let subject = Subject {
            disks: &disks,
            console: &console,
            temporary: &private.join("tmp"),
        };
        let run = || check.run(&subject, self.timeline.control);
        let (finished, was_opened) = match watch {
            true => self.detector.watch(&console, run),
            false => (run(), true),
        };
        let finished = finished?;
        for image in shared {
            if !image.is_unmodified()? {
                return Err(Error::CheckWrote(image.disk));
            }
        }
        Ok((finished, was_opened))
    }
}
