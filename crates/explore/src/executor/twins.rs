//! The twins that have been run, for the trials that share them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::Error;
use crate::judge::Evidence;
use crate::trial::Trial;
use crate::work::lock;

/// When the twins take about this many bytes, all but the second clean run are forgotten.
const MOST_BYTES: usize = 32 << 20;

/// A twin's evidence. Its lock is held while the twin runs, so no other thread runs it too.
type Slot = Arc<Mutex<Option<Arc<Evidence>>>>;

#[derive(Default)]
pub(super) struct Twins {
    second_clean_run: Slot,
    /// By trial, with the bytes that they take together.
    others: Mutex<(HashMap<String, Slot>, usize)>,
}

impl Twins {
    /// The twin's evidence, which `run` makes unless it is known.
    pub(super) fn get(
        &self,
        trial: &Trial,
        run: impl FnOnce() -> Result<Evidence, Error>,
    ) -> Result<Arc<Evidence>, Error> {
        let slot = match trial.is_unchanged() {
            true => self.second_clean_run.clone(),
            false => (lock(&self.others).0.entry(format!("{trial:?}")))
                .or_default()
                .clone(),
        };
        let mut slot = lock(&slot);
        if let Some(known) = &*slot {
            return Ok(known.clone());
        }
        let twin = Arc::new(run()?);
        let (others, bytes) = &mut *lock(&self.others);
        let blocks = twin.disks.iter().map(|it| size_of_val(&it.differences[..]));
        *bytes += twin.output.len() + size_of_val(&twin.commands[..]) + blocks.sum::<usize>();
        if *bytes > MOST_BYTES {
            (*others, *bytes) = Default::default();
        }
        Ok(slot.insert(twin).clone())
    }

    /// The second clean run, if it has been made.
    pub(super) fn second_clean_run(&self) -> Option<Arc<Evidence>> {
        lock(&self.second_clean_run).clone()
    }
}
