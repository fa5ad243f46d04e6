//! Writing one state that the user names.

use std::path::{Path, PathBuf};

use headcrash_runner::files::OutputFile;

use super::builder::StateBuilder;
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
        let mut builder = StateBuilder::new(self, in_order, |disk| disk < images.len(), control)?;
        let timeline = builder.go_to(state.cut())?;
        validate(state, timeline).map_err(|cause| Error::NoSuchState {
            state: state.to_string(),
            cause,
        })?;
        builder.build(state)?;
        if let Some(console) = console {
            let length = builder.console_length(state);
            OutputFile::create(console)?.finish(|file| builder.console().copy(length, file))?;
        }
        let sources = self.files();
        builder.images().try_for_each(|(disk, image)| {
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
    if state.earlier_console() > Some(timeline.console()) {
        return Err(format!(
            "the console has only {} bytes by then",
            timeline.console()
        ));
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
            name_at_crash_point(state, timeline)
        ));
    }
    Ok(())
}

/// The same disks as a state of a later crash point, which loses all that completed in between.
fn name_at_crash_point(state: &State, timeline: &Timeline) -> State {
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
        state.earlier_console(),
        losses.chain(state.losses().iter().copied()).collect(),
    )
}
