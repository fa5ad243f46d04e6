//! Block requests: what a cache asks of the layer below it.

use alloc::sync::Arc;
use core::fmt;
use core::pin::Pin;
use core::task::{Context, Poll};

use crate::DmaBuffer;
use crate::oneshot::Oneshot;
use crate::sync::{Letter, deferred};

/// A device number: a whole drive, or one of its partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId(pub u32);

impl DeviceId {
    /// Partition `partition` of drive `drive`. Partition 0 is the whole drive.
    pub const fn new(drive: u16, partition: u16) -> Self {
        Self((drive as u32) << 16 | partition as u32)
    }

    /// The drive's number.
    pub const fn drive(self) -> u16 {
        (self.0 >> 16) as u16
    }

    /// The partition's number, or 0 for the whole drive.
    pub const fn partition(self) -> u16 {
        self.0 as u16
    }
}

impl fmt::Display for DeviceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "disk {}", self.drive())?;
        match self.partition() {
            0 => Ok(()),
            partition => write!(f, " partition {partition}"),
        }
    }
}

/// A device's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// Bytes in a logical sector.
    pub sector_size: u32,
    /// The number of sectors.
    pub sectors: u64,
}

impl Geometry {
    /// The size in bytes.
    pub const fn bytes(self) -> u64 {
        self.sectors.saturating_mul(self.sector_size as u64)
    }
}

/// Why a request failed, once retries are spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoError {
    /// A sector cannot be read or written (UNC).
    Media {
        /// The first such sector of the request, counted from the start of the drive.
        lba: u64,
    },
    /// The drive did not find the address (IDNF).
    AddressNotFound,
    /// The drive refused the command (ABRT).
    Aborted,
    /// The transfer was damaged or cut off on the link.
    Link,
    /// The drive reports a fault of its own (DF).
    DeviceFault,
    /// The drive did not answer in time.
    Timeout,
    /// The drive has timed out so often that it is no longer asked.
    Offline,
    /// There is no such device, or it is gone.
    NoDevice,
    /// The request reaches past the device's end.
    OutOfRange,
    /// There is no memory for the transfer that the device can reach.
    NoMemory,
    /// The driver dropped the request without completing it.
    Dropped,
}

impl IoError {
    /// Whether the drive itself reported it. If it fails a flush so, it has lost cached writes,
    /// and a second flush would only go on past them.
    pub fn is_from_drive(self) -> bool {
        matches!(
            self,
            Self::Media { .. } | Self::AddressNotFound | Self::Aborted | Self::DeviceFault
        )
    }
}

impl fmt::Display for IoError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Media { lba } => return write!(f, "media error at LBA {lba}"),
            Self::AddressNotFound => "the drive did not find the address",
            Self::Aborted => "the drive aborted the command",
            Self::Link => "link error",
            Self::DeviceFault => "device fault",
            Self::Timeout => "the drive did not answer in time",
            Self::Offline => "the drive has stopped answering",
            Self::NoDevice => "no such device",
            Self::OutOfRange => "past the end of the device",
            Self::NoMemory => "out of DMA memory",
            Self::Dropped => "the driver dropped the request",
        })
    }
}

impl core::error::Error for IoError {}

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Fills the buffer. After an error its contents are unspecified.
    Read,
    /// Writes the buffer, perhaps only to the drive's volatile cache.
    Write,
    /// Makes durable every write that completed before this was submitted.
    Flush,
}

/// How soon a request is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// A task sleeps until it is done.
    WaitedFor,
    /// A read that nobody has asked for yet.
    ReadAhead,
    /// A write that reads may overtake, up to a deadline.
    DelayedWrite,
}

/// Receives a finished request.
pub trait Completer: Send + Sync {
    /// Takes back a request's buffer, exactly once. It must not sleep, and may submit requests.
    fn complete(&self, buffer: DmaBuffer, result: Result<(), IoError>);
}

impl<T: Completer> Completer for Letter<T> {
    fn complete(&self, buffer: DmaBuffer, result: Result<(), IoError>) {
        T::complete(self, buffer, result);
    }
}

/// Whom to tell when a request is done. Dropping it tells of [`IoError::Dropped`], with an empty
/// buffer.
pub struct Completion(Option<Arc<dyn Completer>>);

impl Completion {
    /// One that tells `completer`.
    pub fn new(completer: Arc<dyn Completer>) -> Self {
        Self(Some(completer))
    }

    fn tell(&mut self, buffer: DmaBuffer, result: Result<(), IoError>) {
        if let Some(completer) = self.0.take() {
            completer.complete(buffer, result);
        }
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        self.tell(DmaBuffer::empty(), Err(IoError::Dropped));
    }
}

/// One transfer or flush. It owns its buffer until it completes.
///
/// A request from the cache or from this module may be completed in an interrupt handler, even if
/// its submitter has gone. If it is dropped instead, it fails with [`IoError::Dropped`].
pub struct Request {
    /// The drive or partition.
    pub device: DeviceId,
    /// What to do.
    pub op: Op,
    /// The first byte, counted from the start of the device. A flush ignores it.
    pub position: u64,
    /// The data, whose length is the transfer's. Empty for a flush.
    pub buffer: DmaBuffer,
    /// How soon it is wanted.
    pub urgency: Urgency,
    /// Whom to tell.
    pub completion: Completion,
}

impl Request {
    /// Ends the request, and gives the buffer back to its completer.
    pub fn complete(mut self, result: Result<(), IoError>) {
        self.completion.tell(self.buffer, result);
    }
}

/// A set of block devices.
pub trait BlockIo: Send + Sync {
    /// The size of `device`, if it exists.
    fn geometry(&self, device: DeviceId) -> Option<Geometry>;

    /// Queues a request for any range of bytes, and never sleeps. Overlapping requests take effect
    /// in the order submitted.
    ///
    /// The completer may run before this returns, so hold no lock that it takes.
    fn submit(&self, request: Request);

    /// Memory that these devices can reach, with unspecified contents.
    fn allocate(&self, len: usize) -> Option<DmaBuffer> {
        Some(DmaBuffer::on_heap(len))
    }
}

/// The [`BlockIo`] of a kernel with one disk, which is device 0.
pub struct OneDisk<F> {
    geometry: Geometry,
    submit: F,
}

impl<F: Fn(Request) + Send + Sync> OneDisk<F> {
    /// A disk of 512-byte `sectors`. `submit` is as [`BlockIo::submit`], and gets only requests
    /// that lie on the disk.
    pub fn new(sectors: u64, submit: F) -> Arc<Self> {
        let geometry = Geometry {
            sector_size: 512,
            sectors,
        };
        Arc::new(Self { geometry, submit })
    }
}

impl<F: Fn(Request) + Send + Sync> BlockIo for OneDisk<F> {
    fn geometry(&self, device: DeviceId) -> Option<Geometry> {
        (device == DeviceId(0)).then_some(self.geometry)
    }

    fn submit(&self, request: Request) {
        let end = request.position.saturating_add(request.buffer.len() as u64);
        match self.geometry(request.device) {
            None => request.complete(Err(IoError::NoDevice)),
            Some(geometry) if request.op != Op::Flush && end > geometry.bytes() => {
                request.complete(Err(IoError::OutOfRange));
            }
            Some(_) => (self.submit)(request),
        }
    }
}

/// Submits a request now, and returns a future for its end.
fn start(
    io: &(impl BlockIo + ?Sized),
    device: DeviceId,
    op: Op,
    position: u64,
    buffer: DmaBuffer,
) -> InFlight {
    deferred::collect();
    let done = Arc::new(Oneshot::new());
    io.submit(Request {
        device,
        op,
        position,
        buffer,
        urgency: Urgency::WaitedFor,
        completion: Completion::new(done.clone()),
    });
    InFlight(Some(done))
}

/// Reads into `buffer`. The request is submitted at once, not when awaited.
pub fn read_block(
    io: &(impl BlockIo + ?Sized),
    device: DeviceId,
    position: u64,
    buffer: DmaBuffer,
) -> InFlight {
    start(io, device, Op::Read, position, buffer)
}

/// Writes `buffer`. The request is submitted at once, not when awaited.
pub fn write_block(
    io: &(impl BlockIo + ?Sized),
    device: DeviceId,
    position: u64,
    buffer: DmaBuffer,
) -> InFlight {
    start(io, device, Op::Write, position, buffer)
}

/// Makes the device's completed writes durable.
pub async fn flush(io: &(impl BlockIo + ?Sized), device: DeviceId) -> Result<(), IoError> {
    start(io, device, Op::Flush, 0, DmaBuffer::empty()).await.1
}

/// The uncached path: reads any range of bytes into ordinary memory.
pub async fn read_bytes(
    io: &(impl BlockIo + ?Sized),
    device: DeviceId,
    position: u64,
    bytes: &mut [u8],
) -> Result<(), IoError> {
    let buffer = io.allocate(bytes.len()).ok_or(IoError::NoMemory)?;
    let (buffer, result) = read_block(io, device, position, buffer).await;
    result.map(|()| bytes.copy_from_slice(&buffer))
}

/// The uncached path: writes any range of bytes from ordinary memory.
pub async fn write_bytes(
    io: &(impl BlockIo + ?Sized),
    device: DeviceId,
    position: u64,
    bytes: &[u8],
) -> Result<(), IoError> {
    let mut buffer = io.allocate(bytes.len()).ok_or(IoError::NoMemory)?;
    buffer.copy_from_slice(bytes);
    write_block(io, device, position, buffer).await.1
}

type Finished = (DmaBuffer, Result<(), IoError>);

/// A future for a submitted request's buffer and result. Dropping it does not cancel the request.
///
/// After [`IoError::Dropped`] the buffer is empty, since it went with the request.
#[must_use = "the request's result is lost unless this is awaited"]
pub struct InFlight(Option<Arc<Oneshot<Finished>>>);

impl Future for InFlight {
    type Output = Finished;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Finished> {
        let done = self.0.as_ref().expect("only `drop` takes it");
        done.poll(context)
    }
}

/// The request may yet end in an interrupt handler, which must not be left anything to free.
impl Drop for InFlight {
    fn drop(&mut self) {
        if let Some(done) = self.0.take() {
            done.forget_receiver();
            deferred::drop_last(done);
        }
    }
}

impl Completer for Oneshot<Finished> {
    fn complete(&self, buffer: DmaBuffer, result: Result<(), IoError>) {
        self.send((buffer, result));
    }
}
