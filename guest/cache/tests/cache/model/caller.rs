//! A task of the model test, which may give up any call and will not wait for ever.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;

use crate::rig::{Rig, cancel_at};

/// The names of the calls that were made, each with whether it ended or was cancelled.
pub(crate) type Coverage = Arc<Mutex<BTreeSet<(&'static str, bool)>>>;

pub(super) struct Caller {
    pub(super) rig: Rig,
    pub(super) rng: Rng,
    /// How long one call may take. There is no bound on a real clock.
    pub(super) bound: Option<Duration>,
    pub(super) coverage: Coverage,
}

impl Caller {
    pub(super) fn fork(&mut self) -> Self {
        Self {
            rig: self.rig.clone(),
            rng: self.rng.fork(),
            bound: self.bound,
            coverage: self.coverage.clone(),
        }
    }

    pub(super) async fn finish<F: Future>(&self, call: F) -> F::Output {
        let Some(bound) = self.bound else {
            return call.await;
        };
        let result = self.rig.runtime.timeout(bound, call).await;
        result.unwrap_or_else(|_| panic!("starved in {}", std::any::type_name::<F>()))
    }

    /// Cancels one call in four that sleep for long enough.
    pub(super) async fn attempt<F: Future>(
        &mut self,
        name: &'static str,
        call: F,
    ) -> Option<F::Output> {
        let point = match self.rng.u8(..8) {
            0 => self.rng.usize(..4),
            1 => self.rng.usize(..24),
            _ => usize::MAX,
        };
        let output = self.finish(cancel_at(point, call)).await;
        self.coverage
            .lock()
            .unwrap()
            .insert((name, output.is_some()));
        output
    }

    pub(super) async fn pause(&mut self, most_microseconds: u64) {
        let time = Duration::from_micros(self.rng.u64(1..=most_microseconds));
        self.rig.runtime.sleep(time).await;
    }
}
