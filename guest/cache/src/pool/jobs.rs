//! Flushes and direct requests. The pool records how each ends, even if its caller has gone.

use core::ops::Range;

use headcrash_rt::DmaBuffer;
use headcrash_rt::block::{DeviceId, IoError, Op, Urgency};

use super::line::Subject;
use super::{Blocked, Channel, Errand, Pool, SpaceId, Transfer};
use crate::sectors::{Placement, Run, SECTOR_SIZE, Sectors};

pub(crate) type JobId = u64;
pub(crate) type JobResult = (DmaBuffer, Result<(), IoError>);

pub(super) struct Job {
    /// The job keeps it open.
    space: SpaceId,
    op: Op,
    bytes: Range<u64>,
    state: State,
}

enum State {
    Awaited,
    /// Under way, with nobody to tell.
    Abandoned,
    Done(JobResult),
}

impl Pool {
    /// A number that is higher than that of any job so far.
    pub(crate) fn new_job_id(&mut self) -> JobId {
        self.last_job += 1;
        self.last_job
    }

    /// Starts a request on the device of `space`.
    pub(crate) fn start_job(
        &mut self,
        space: SpaceId,
        op: Op,
        position: u64,
        buffer: DmaBuffer,
    ) -> JobId {
        self.stats.flushes += u64::from(op == Op::Flush);
        self.stats.direct_requests += u64::from(op != Op::Flush);
        self.reopen_space(space);
        let id = self.new_job_id();
        let (bytes, state) = (position..position + buffer.len() as u64, State::Awaited);
        self.jobs.insert(
            id,
            Job {
                space,
                op,
                bytes,
                state,
            },
        );
        self.outbox.transfers.push(Transfer {
            device: self.spaces[space].device,
            op,
            position,
            buffer,
            urgency: Urgency::WaitedFor,
            errand: Errand::Job(id),
            page_operations: None,
        });
        id
    }

    pub(super) fn end_job(&mut self, id: JobId, result: JobResult) {
        let job = self.jobs.get_mut(&id).expect("a job stays until it ends");
        let (op, space, outcome) = (job.op, job.space, result.1);
        let device = self.spaces[space].device;
        if let State::Abandoned = core::mem::replace(&mut job.state, State::Done(result)) {
            self.abandon_job(id);
        }
        if op == Op::Write {
            self.device(device).unflushed.add();
        }
        if let Err(error) = outcome
            && op == Op::Flush
            && error.is_from_drive()
        {
            self.note_failed_flush(id, device, error);
        }
        self.wake(Channel::Ended(id));
    }

    fn note_failed_flush(&mut self, id: JobId, device: DeviceId, error: IoError) {
        // Its partitions share the drive's cache.
        let devices = self.devices.iter_mut();
        for (_, other) in devices.filter(|(other, _)| other.drive() == device.drive()) {
            if other.invalidated_at < id {
                other.failed_flush.get_or_insert(error);
            }
        }
    }

    pub(crate) fn wait_for_job<E>(&mut self, id: JobId) -> Result<JobResult, Blocked<E>> {
        let is_done = |_: &JobId, job: &mut Job| matches!(job.state, State::Done(_));
        let found = self.jobs.extract_if(id..=id, is_done).next();
        let Some((
            _,
            Job {
                space,
                state: State::Done(result),
                ..
            },
        )) = found
        else {
            return Err(Blocked::Sleep(Channel::Ended(id)));
        };
        self.close_space(space);
        Ok(result)
    }

    /// Its caller has gone. If it is a write that fails, the next sync reports that.
    pub(crate) fn abandon_job(&mut self, id: JobId) {
        let job = self
            .jobs
            .get_mut(&id)
            .expect("a job stays until it is taken");
        let State::Done((_, outcome)) = job.state else {
            job.state = State::Abandoned;
            return;
        };
        if let (Op::Write, Err(error), space) = (job.op, outcome, job.space) {
            self.note_failed_write(space, error);
        }
        let _taken = self.wait_for_job::<()>(id);
    }

    fn is_under_way(&self, id: JobId) -> bool {
        (self.jobs.get(&id)).is_some_and(|job| !matches!(job.state, State::Done(_)))
    }

    /// The direct writes to a device that have not ended.
    pub(crate) fn direct_writes(&self, device: DeviceId) -> impl Iterator<Item = JobId> {
        let writes = self.jobs.iter().filter(move |&(&id, job)| {
            job.op == Op::Write && self.spaces[job.space].device == device && self.is_under_way(id)
        });
        writes.map(|(&id, _)| id)
    }

    /// A direct write that is changing some of these sectors. What is read meanwhile may be stale.
    pub(super) fn direct_write_on(&self, device: DeviceId, placement: Placement) -> Option<JobId> {
        let overlaps = |job: &Job, run: Run| {
            let start = run.start.position();
            let len = run.sectors.each().count() * SECTOR_SIZE;
            start < job.bytes.end && job.bytes.start < start + len as u64
        };
        self.direct_writes(device)
            .find(|id| placement.runs().any(|run| overlaps(&self.jobs[id], run)))
    }

    pub(super) fn wait_for_direct_writes(
        &mut self,
        device: DeviceId,
        placement: Placement,
    ) -> Result<(), Blocked> {
        self.direct_write_on(device, placement)
            .map_or(Ok(()), |job| {
                self.line.wish(Subject::AfterWrite(job), Sectors::empty());
                Err(Blocked::Sleep(Channel::Ended(job)))
            })
    }

    /// Succeeds once those who waited for an earlier direct write have gone on.
    pub(super) fn yield_to_readers(&mut self) -> Result<(), Blocked> {
        match self.line.awaited_writes().all(|job| self.is_under_way(job)) {
            true => Ok(()),
            false => Err(Blocked::Sleep(Channel::Released)),
        }
    }
}
