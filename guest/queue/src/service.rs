//! `hd_service`: the task that feeds one drive, and retries what fails.
//!
//! Whatever is tried again runs alone, and a merged command is taken apart first. So a second
//! failure belongs to one request, and only such failures count towards its limit.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use headcrash_drivers::{Command, Drive, Outcome};
use headcrash_rt::block::{IoError, Op};

use crate::elevator::Entry;
use crate::lane::{Lane, State};
use crate::sectors::Lba;

/// The most timeouts for one command.
const MAX_TIMEOUTS: u32 = 4;
/// After this many timeouts with no answer in between, a drive is taken out of service.
const MAX_SILENCE: u32 = 8;

/// The requests of one command.
struct Job {
    entries: Vec<Entry>,
    failures: u32,
    timeouts: u32,
    /// When its latest try began.
    started: Duration,
}

impl Job {
    fn new(entries: Vec<Entry>) -> Self {
        Self {
            entries,
            failures: 0,
            timeouts: 0,
            started: Duration::ZERO,
        }
    }

    fn op(&self) -> Op {
        self.entries[0].request.op
    }
}

struct Service {
    lane: Arc<Lane>,
    /// By token.
    running: Vec<Option<Job>>,
    free_tokens: Vec<usize>,
    retries: VecDeque<Job>,
    /// The running command wants the drive to itself.
    exclusive: bool,
    /// Timeouts since the drive last answered.
    silence: u32,
    /// The longest that a command has taken to succeed.
    slowest: Duration,
}

pub(crate) async fn hd_service(lane: Arc<Lane>, mut drive: impl Drive) {
    let depth = lane.drive.depth;
    let mut service = Service {
        lane: lane.clone(),
        running: (0..depth).map(|_| None).collect(),
        free_tokens: (0..depth).collect(),
        retries: VecDeque::new(),
        exclusive: false,
        silence: 0,
        slowest: Duration::ZERO,
    };
    let (mut new, mut finished) = (Vec::new(), Vec::new());
    loop {
        let more_work = lane.work.listen();
        service.fill(&mut new);
        if service.is_idle() {
            more_work.await;
            continue;
        }
        let in_driver = depth - service.free_tokens.len() - new.len();
        if service.silence < MAX_SILENCE || in_driver > 0 {
            drive.advance(&mut new, &mut finished, more_work).await;
        } else {
            let refused = Outcome::Failed(IoError::Offline);
            finished.extend(new.drain(..).map(|command| (command, refused)));
        }
        for (command, outcome) in finished.drain(..) {
            service.settle(command, outcome);
        }
        // The tasks just woken may add requests to merge, or want this drive's IDE channel.
        lane.runtime.yield_now().await;
    }
}

impl Service {
    fn is_idle(&self) -> bool {
        self.free_tokens.len() == self.running.len()
    }

    /// Makes as many commands as the drive may be given now.
    fn fill(&mut self, new: &mut Vec<Command>) {
        let lane = self.lane.clone();
        let mut state = lane.state.lock();
        while let Some(mut job) = self.next_job(&mut state)
            && let Some(token) = self.free_tokens.pop()
        {
            let op = job.op();
            let Lba(lba) = lane
                .sector_size()
                .sector_at(job.entries[0].request.position);
            state.stats.commands += 1;
            state.unflushed |= op == Op::Write;
            let transfers = job.entries.iter_mut().filter(|_| op != Op::Flush);
            let buffers = transfers.map(|entry| mem::take(&mut entry.request.buffer));
            new.push(Command {
                op,
                buffers: buffers.collect(),
                lba,
                timeout: self.timeout(job.timeouts),
                token,
            });
            job.started = lane.runtime.now();
            self.running[token] = Some(job);
        }
    }

    /// A drive that has proved slow but alive gets more time, or every command would cost resets.
    fn timeout(&self, earlier_timeouts: u32) -> Duration {
        let after = |timeouts: u32| {
            let factor = 1 << timeouts.saturating_sub(1);
            self.lane.settings.timeout.saturating_mul(factor)
        };
        (self.slowest * 2).clamp(after(earlier_timeouts), after(MAX_TIMEOUTS - 1))
    }

    fn next_job(&mut self, state: &mut State) -> Option<Job> {
        let alone = !self.retries.is_empty() || state.elevator.is_flush_next();
        if self.free_tokens.is_empty() || !self.is_idle() && (alone || self.exclusive) {
            return None;
        }
        self.exclusive = alone;
        if let Some(job) = self.retries.pop_front() {
            state.stats.retries += 1;
            return Some(job);
        }
        if state.elevator.is_empty() {
            return None;
        }
        let lane = &self.lane;
        let now = lane.runtime.now();
        let entries = state.elevator.pop(now, &lane.settings, &lane.drive)?;
        state.stats.merges += entries.len() as u64 - 1;
        Some(Job::new(entries))
    }

    fn settle(&mut self, command: Command, outcome: Outcome) {
        let job = self.running[command.token].take();
        let mut job = job.expect("a driver ends each command once");
        self.free_tokens.push(command.token);
        for (entry, buffer) in job.entries.iter_mut().zip(command.buffers) {
            entry.request.buffer = buffer;
        }
        self.record(&job, outcome);
        match outcome {
            Outcome::Done => self.complete(job, Ok(())),
            Outcome::Interrupted => self.retries.push_back(job),
            Outcome::Failed(_) if job.entries.len() > 1 && job.op() != Op::Flush => {
                let parts = job.entries.into_iter().map(|entry| Job::new(vec![entry]));
                self.retries.extend(parts);
            }
            Outcome::Failed(error) => {
                job.failures += 1;
                job.timeouts += u32::from(error == IoError::Timeout);
                match self.is_worth_retrying(&job, error) {
                    true => self.retries.push_front(job),
                    false => self.complete(job, Err(error)),
                }
            }
        }
    }

    fn record(&mut self, job: &Job, outcome: Outcome) {
        match outcome {
            Outcome::Failed(IoError::Timeout) => self.silence += 1,
            Outcome::Failed(IoError::NoDevice | IoError::Offline) | Outcome::Interrupted => {}
            Outcome::Failed(_) | Outcome::Done => self.silence = 0,
        }
        let mut state = self.lane.state.lock();
        if outcome == Outcome::Done {
            self.slowest = self.slowest.max(self.lane.runtime.now() - job.started);
            state.unflushed &= job.op() != Op::Flush;
            return;
        }
        state.stats.errors += 1;
        for same in job
            .entries
            .chunk_by(|a, b| a.request.device == b.request.device)
        {
            *state.errors.entry(same[0].request.device).or_default() += 1;
        }
    }

    fn is_worth_retrying(&self, job: &Job, error: IoError) -> bool {
        let hopeless = match error {
            // It has been waited for already.
            IoError::NoDevice | IoError::Offline => true,
            IoError::Timeout => job.timeouts >= MAX_TIMEOUTS || self.silence > MAX_TIMEOUTS,
            _ => job.op() == Op::Flush && error.is_from_drive(),
        };
        !hopeless && job.failures <= self.lane.settings.retries
    }

    fn complete(&self, job: Job, result: Result<(), IoError>) {
        for entry in job.entries {
            self.lane.complete(entry, result);
        }
    }
}

/// The executor is going away. Requests hold their submitters, which hold the queue.
impl Drop for Service {
    fn drop(&mut self) {
        let mut closed = State::default();
        closed.closed = true;
        let abandoned = mem::replace(&mut *self.lane.state.lock(), closed);
        drop(abandoned);
    }
}
