//! A drive's disk, and the thread that waits for the host on its behalf.
//!
//! The disk itself travels to the thread and back, so there is no lock, and the thread never sees
//! guest memory: a reset during slow I/O leaves nothing that could write there later.

use std::io;
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::task::Waker;
use std::thread;

use headcrash_disk::{Disk, Durability, LogPosition};
use vm_memory::VolatileSlice;

use super::units::ByteRange;

const VERIFY_CHUNK: usize = 256 << 10;

/// I/O that may wait for the host.
pub(super) enum Work {
    Read(ByteRange),
    Verify(ByteRange),
    Write {
        target: ByteRange,
        data: Vec<u8>,
        durability: Durability,
    },
    Trim {
        ranges: Vec<ByteRange>,
        flush: bool,
    },
    Flush,
}

/// The data, if the work was a read.
type Outcome = io::Result<Vec<u8>>;

impl Work {
    fn run(self, disk: &mut Disk) -> Outcome {
        let mut read = Vec::new();
        match self {
            Work::Read(range) => {
                read = vec![0; range.len() as usize];
                disk.read(range.offset(), &mut read)?;
            }
            Work::Verify(range) => {
                for piece in range.pieces(VERIFY_CHUNK) {
                    Work::Read(piece).run(disk)?;
                }
            }
            Work::Write {
                target,
                data,
                durability,
            } => {
                disk.write(target.offset(), &data, durability, LogPosition::default())?;
            }
            Work::Trim { ranges, flush } => {
                for range in ranges {
                    disk.trim(range.offset(), range.len(), LogPosition::default())?;
                }
                if flush {
                    disk.flush()?;
                }
            }
            Work::Flush => disk.flush()?,
        }
        Ok(read)
    }
}

struct Worker {
    requests: Sender<(Box<Disk>, Work)>,
    replies: Receiver<(Box<Disk>, Outcome)>,
}

impl Worker {
    /// The thread ends when the worker is dropped.
    fn spawn(waker: Waker) -> io::Result<Self> {
        let (requests, inbox) = channel::<(Box<Disk>, Work)>();
        let (outbox, replies) = channel();
        thread::Builder::new().name("disk".into()).spawn(move || {
            for (mut disk, work) in inbox {
                let outcome = work.run(&mut disk);
                if outbox.send((disk, outcome)).is_ok() {
                    waker.wake_by_ref();
                }
            }
        })?;
        Ok(Self { requests, replies })
    }
}

pub(super) struct Medium {
    /// `None` while the worker has it, and for good if the worker died with it.
    disk: Option<Box<Disk>>,
    busy: bool,
    /// Spent on the worker when the first slow I/O comes.
    waker: Option<Waker>,
    worker: Option<Worker>,
}

/// A copy has no disk, and must be given another medium.
impl Clone for Medium {
    fn clone(&self) -> Self {
        Self {
            disk: None,
            busy: false,
            waker: None,
            worker: None,
        }
    }
}

fn disk_lost() -> io::Error {
    io::Error::other("the disk's I/O thread has died")
}

impl Medium {
    pub(super) fn new(disk: Disk, waker: Option<Waker>) -> Self {
        Self {
            disk: Some(Box::new(disk)),
            busy: false,
            waker,
            worker: None,
        }
    }

    /// `None` while the host is at work on it.
    pub(super) fn disk(&mut self) -> Option<&mut Disk> {
        self.disk.as_deref_mut()
    }

    pub(super) fn idle_disk(&mut self) -> io::Result<&mut Disk> {
        self.disk().ok_or_else(disk_lost)
    }

    pub(super) fn is_busy(&self) -> bool {
        self.busy
    }

    /// Reads if that needs no waiting. An error shows when the caller falls back on [`Work::Read`].
    pub(super) fn try_read(&mut self, source: ByteRange, buffer: &[VolatileSlice]) -> bool {
        (self.disk.as_mut())
            .is_some_and(|disk| disk.try_read(source.offset(), buffer).unwrap_or(false))
    }

    /// Writes to the cache if that needs no waiting.
    pub(super) fn try_write(&mut self, target: ByteRange, buffer: &[VolatileSlice]) -> bool {
        (self.disk.as_mut()).is_some_and(|disk| disk.try_write(target.offset(), buffer))
    }

    /// Returns the outcome if it is there at once; otherwise the medium is busy.
    pub(super) fn start(&mut self, work: Work) -> Option<Outcome> {
        let Some(mut disk) = self.disk.take() else {
            return Some(Err(disk_lost()));
        };
        let trivial = matches!(work, Work::Flush) && !disk.has_unflushed_writes();
        if let Some(waker) = self.waker.take_if(|_| !trivial) {
            // Without a thread, the I/O is still done, only less promptly.
            self.worker = Worker::spawn(waker).ok();
        }
        if let Some(worker) = self.worker.as_ref().filter(|_| !trivial) {
            self.busy = worker.requests.send((disk, work)).is_ok();
            return (!self.busy).then(|| Err(disk_lost()));
        }
        let outcome = work.run(&mut disk);
        self.disk = Some(disk);
        Some(outcome)
    }

    /// The outcome of the work under way, if it has finished.
    pub(super) fn collect(&mut self) -> Option<Outcome> {
        match self.worker.as_ref()?.replies.try_recv() {
            Err(TryRecvError::Empty) => None,
            reply => Some(self.take_back(reply.ok())),
        }
    }

    /// Waits for the work under way, if there is any.
    pub(super) fn wait(&mut self) -> Option<Outcome> {
        let reply = self.worker.as_ref().filter(|_| self.busy)?.replies.recv();
        Some(self.take_back(reply.ok()))
    }

    fn take_back(&mut self, reply: Option<(Box<Disk>, Outcome)>) -> Outcome {
        self.busy = false;
        let (disk, outcome) = reply.ok_or_else(disk_lost)?;
        self.disk = Some(disk);
        outcome
    }

    pub(super) fn into_disk(self) -> io::Result<Disk> {
        self.disk.map(|disk| *disk).ok_or_else(disk_lost)
    }
}
