//! What a driver offers to the request queue.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use headcrash_rt::block::{Geometry, IoError, Op};
use headcrash_rt::{DmaBuffer, Listener};

/// What a drive is, and the limits of its commands.
#[derive(Clone, Debug)]
pub struct DriveInfo {
    /// Where it is attached, such as `IDE primary master`.
    pub place: String,
    /// How its data moves, such as `NCQ depth 32, MSI`.
    pub mode: String,
    /// Its size.
    pub geometry: Geometry,
    /// The most commands at a time.
    pub depth: usize,
    /// The most bytes in a command: a whole number of sectors.
    pub max_bytes: usize,
    /// The most buffers in a command.
    pub max_buffers: usize,
    /// Whether buffers need an even bus address.
    pub uses_dma: bool,
}

/// One transfer or flush, within the limits of [`DriveInfo`].
#[derive(Debug)]
pub struct Command {
    /// What to do.
    pub op: Op,
    /// The first sector.
    pub lba: u64,
    /// The data of consecutive sectors, in whole sectors. None for a flush.
    pub buffers: Vec<DmaBuffer>,
    /// How long the drive may stay silent.
    pub timeout: Duration,
    /// The caller's name for this command.
    pub token: usize,
}

impl Command {
    /// The length of the transfer.
    pub fn bytes(&self) -> usize {
        self.buffers.iter().map(|buffer| buffer.len()).sum()
    }
}

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It succeeded.
    Done,
    /// It failed.
    Failed(IoError),
    /// It was cut off by a failure that may be another command's. Never one that ran alone.
    Interrupted,
}

impl From<Result<(), IoError>> for Outcome {
    fn from(result: Result<(), IoError>) -> Self {
        result.map_or_else(Self::Failed, |()| Self::Done)
    }
}

/// A command whose buffers the device no longer uses.
pub type Finished = (Command, Outcome);

/// A drive behind its driver.
pub trait Drive: Send + 'static {
    /// What it is.
    fn info(&self) -> &DriveInfo;

    /// Issues all of `new`, and appends to `finished` the commands that end.
    ///
    /// Call it while any command is unfinished. It sleeps until one ends, but may return earlier,
    /// and should if `more_work` wakes. The caller keeps within the depth, and runs a flush alone.
    fn advance(
        &mut self,
        new: &mut Vec<Command>,
        finished: &mut Vec<Finished>,
        more_work: Listener<'_>,
    ) -> impl Future<Output = ()> + Send;
}
