//! Writing one state that the user names.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use headcrash_runner::files::OutputFile;

use super::bench::Bench;
use super::recording::Recording;
use super::state::{Loss, State};
use super::timeline::Timeline;
use crate::{Control, Error, files};

impl Recording {
    /// Writes the first disks in `state` as raw images, and the console up to its cut. The state
    /// was found with or without [`in_order`](super::Options::in_order).
    pub fn write_state(
        &self,
        state: &State,
        in_order: bool,
        images: &[PathBuf],
        console: Option<&Path>,
        control: &Control,
    ) -> Result<(), Error> {
        let mut bench = Bench::new(self, in_order, |disk| disk < images.len(), control)?;
        let timeline = bench.go_to(state.cut())?;
        validate(state, timeline).map_err(|cause| Error::NoSuchState {
            state: state.to_string(),
            cause,
        })?;
        bench.show(state)?;
        if let Some(console) = console {
            let mut printed = File::open(bench.console())?;
            OutputFile::create(console)?.finish(|file| io::copy(&mut printed, file).map(drop))?;
        }
        let sources = self.files();
        bench.images().try_for_each(|(disk, image)| {
            let path = images[disk].clone();
            let output = OutputFile::create_image(&path, &sources)?;
            match files::copy_sparse(image, &output, control) {
                Err(Error::Io(cause)) => Err(Error::Output { path, cause }),
                other => other,
            }
        })
    }
}

/// Says why `state` names no state of the log. `timeline` has gone to its cut, if it can.
pub(super) fn validate(state: &State, timeline: &Timeline) -> Result<(), String> {
    if timeline.cut() < state.cut() {
        return Err(format!("the last cut is {}", timeline.cut()));
    }
    for &Loss { change, sector } in state.losses() {
        let volatile = timeline.find(change);
        let volatile = volatile.ok_or(format!(
            "change {change} is durable by then, or not yet issued"
        ))?;
        if let Some(sector) = sector
            && timeline
                .parts(volatile, true)
                .nth(sector as usize)
                .is_none()
        {
            return Err(format!("change {change} has no sector {sector}"));
        }
    }
    if timeline.cut() > state.cut() {
        return Err(format!(
            "a state is named at the nearest cut before a flush, a durable write or the end, \
             so the one that you mean is {}",
            name_at_moment(state, timeline)
        ));
    }
    Ok(())
}

/// The same disks as a state of a later moment, which loses all that completed in between.
fn name_at_moment(state: &State, timeline: &Timeline) -> State {
    let later = timeline
        .volatile()
        .iter()
        .filter(|volatile| volatile.cut > state.cut());
    let losses = later.map(|volatile| Loss {
        change: volatile.number,
        sector: None,
    });
    // The user may have named a change that was in flight, to tear it.
    let losses = losses.filter(|loss| state.losses_of(loss.change).is_empty());
    State::new(
        timeline.cut(),
        losses.chain(state.losses().iter().copied()).collect(),
    )
}
