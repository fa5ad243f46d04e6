//! A queue over drives in memory, which log their commands and fail on request.

use std::ptr::NonNull;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use headcrash_drivers::{Command, Drive, DriveInfo, Finished, Outcome};
use headcrash_queue::{Queue, Settings};
use headcrash_rt::block::{
    self, BlockIo, Completer, Completion, DeviceId, Geometry, IoError, Op, Request, Urgency,
};
use headcrash_rt::{DmaArena, DmaBuffer, Executor, Listener, Runtime};

pub(crate) const DISK: DeviceId = DeviceId::new(0, 0);
pub(crate) const SECTORS: u64 = 1024;
pub(crate) const MAX_BYTES: usize = 16 << 10;
/// How long each command takes.
pub(crate) const SERVICE_TIME: Duration = Duration::from_millis(10);

/// A command as the drive saw it: the operation, the first sector and the number of sectors.
pub(crate) type Seen = (Op, u64, u64);
type Fault = Box<dyn FnMut(Seen) -> Option<IoError> + Send>;

pub(crate) struct Platter {
    pub(crate) bytes: Vec<u8>,
    pub(crate) log: Vec<Seen>,
    pub(crate) timeouts: Vec<Duration>,
    pub(crate) most_at_once: usize,
    pub(crate) fault: Fault,
}

struct MemoryDrive {
    info: DriveInfo,
    platter: Arc<Mutex<Platter>>,
    runtime: Runtime,
    rng: fastrand::Rng,
    in_flight: Vec<Command>,
}

impl MemoryDrive {
    fn execute(&self, command: &mut Command) -> Result<(), IoError> {
        let platter = &mut *self.platter.lock().unwrap();
        let sector_size = self.info.geometry.sector_size as usize;
        let seen = (
            command.op,
            command.lba,
            (command.bytes() / sector_size) as u64,
        );
        platter.log.push(seen);
        platter.timeouts.push(command.timeout);
        (platter.fault)(seen).map_or(Ok(()), Err)?;
        let mut position = command.lba as usize * sector_size;
        for buffer in &mut command.buffers {
            assert!(buffer.len().is_multiple_of(sector_size));
            assert!(buffer.bus_address().unwrap().is_multiple_of(2));
            let stored = &mut platter.bytes[position..][..buffer.len()];
            match command.op {
                Op::Write => stored.copy_from_slice(buffer),
                _ => buffer.copy_from_slice(stored),
            }
            position += buffer.len();
        }
        Ok(())
    }
}

impl Drive for MemoryDrive {
    fn info(&self) -> &DriveInfo {
        &self.info
    }

    /// Ends any one command. As with NCQ, a failure cuts off the others.
    async fn advance(
        &mut self,
        new: &mut Vec<Command>,
        finished: &mut Vec<Finished>,
        _: Listener<'_>,
    ) {
        self.in_flight.append(new);
        let count = self.in_flight.len();
        assert!((1..=self.info.depth).contains(&count));
        for command in &self.in_flight {
            assert!(command.bytes() <= MAX_BYTES && command.buffers.len() <= self.info.max_buffers);
            assert!(command.op != Op::Flush || count == 1);
        }
        self.runtime.sleep(SERVICE_TIME).await;
        let mut command = self.in_flight.swap_remove(self.rng.usize(..count));
        let result = self.execute(&mut command);
        finished.push((command, result.into()));
        if result.is_err() {
            finished.extend(self.in_flight.drain(..).map(|c| (c, Outcome::Interrupted)));
        }
        let most = &mut self.platter.lock().unwrap().most_at_once;
        *most = count.max(*most);
    }
}

/// A request's number, buffer and result.
pub(crate) type Ended = (u64, DmaBuffer, Result<(), IoError>);

#[derive(Default)]
struct Results(Mutex<Vec<Ended>>);

/// Adds the end of the request with this number to the results.
struct Numbered(u64, Arc<Results>);

impl Completer for Numbered {
    fn complete(&self, buffer: DmaBuffer, result: Result<(), IoError>) {
        let Self(number, results) = self;
        results.0.lock().unwrap().push((*number, buffer, result));
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) depth: usize,
    pub(crate) sector_size: u32,
    pub(crate) seed: u64,
    pub(crate) settings: Settings,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            depth: 1,
            sector_size: 512,
            seed: 0,
            settings: Settings::default(),
        }
    }
}

/// Two drives of [`SECTORS`] sectors.
pub(crate) struct Rig {
    pub(crate) executor: Executor,
    pub(crate) queue: Arc<Queue>,
    platters: [Arc<Mutex<Platter>>; 2],
    results: Arc<Results>,
    submitted: u64,
}

impl Rig {
    pub(crate) fn new(shape: Shape) -> Self {
        let executor = Executor::simulated(shape.seed);
        let runtime = executor.runtime();
        let geometry = Geometry {
            sector_size: shape.sector_size,
            sectors: SECTORS,
        };
        let platters = [(); 2].map(|()| {
            Arc::new(Mutex::new(Platter {
                bytes: vec![0; geometry.bytes() as usize],
                log: Vec::new(),
                timeouts: Vec::new(),
                most_at_once: 0,
                fault: Box::new(|_| None),
            }))
        });
        let drives = platters.clone().map(|platter| MemoryDrive {
            info: DriveInfo {
                place: "memory".into(),
                mode: "copies".into(),
                geometry,
                depth: shape.depth,
                max_bytes: MAX_BYTES,
                max_buffers: 8,
                uses_dma: true,
            },
            platter,
            runtime: runtime.clone(),
            rng: fastrand::Rng::with_seed(shape.seed),
            in_flight: Vec::new(),
        });
        Self {
            queue: Arc::new(Queue::new(&runtime, &arena(), shape.settings, drives)),
            executor,
            platters,
            results: Arc::default(),
            submitted: 0,
        }
    }

    pub(crate) fn platter(&self, drive: usize) -> MutexGuard<'_, Platter> {
        self.platters[drive].lock().unwrap()
    }

    pub(crate) fn log(&self) -> Vec<Seen> {
        self.platter(0).log.clone()
    }

    pub(crate) fn fail(&self, fault: impl FnMut(Seen) -> Option<IoError> + Send + 'static) {
        self.platter(0).fault = Box::new(fault);
    }

    /// Submits a request to [`DISK`]. Requests are numbered from 0.
    pub(crate) fn submit(&mut self, op: Op, position: u64, buffer: DmaBuffer, urgency: Urgency) {
        let completion = Completion::new(Arc::new(Numbered(self.submitted, self.results.clone())));
        self.submitted += 1;
        self.queue.submit(Request {
            device: DISK,
            op,
            position,
            buffer,
            urgency,
            completion,
        });
    }

    /// Submits a request for one 512-byte sector: a read that is waited for, or a delayed write.
    pub(crate) fn sector(&mut self, op: Op, lba: u64) {
        let urgency = match op {
            Op::Write => Urgency::DelayedWrite,
            _ => Urgency::WaitedFor,
        };
        let buffer = self.queue.allocate(if op == Op::Flush { 0 } else { 512 });
        self.submit(op, lba * 512, buffer.unwrap(), urgency);
    }

    /// Runs until every task sleeps for good, and returns the requests that ended, by number.
    pub(crate) fn settle(&mut self) -> Vec<Ended> {
        self.executor
            .block_on(std::future::pending::<()>())
            .unwrap_err();
        let mut ended = std::mem::take(&mut *self.results.0.lock().unwrap());
        ended.sort_by_key(|(number, ..)| *number);
        ended
    }

    pub(crate) fn results(&mut self) -> Vec<Result<(), IoError>> {
        self.settle().into_iter().map(|ended| ended.2).collect()
    }

    pub(crate) fn read(
        &mut self,
        device: DeviceId,
        at: u64,
        len: usize,
    ) -> Result<Vec<u8>, IoError> {
        let mut bytes = vec![0; len];
        let read = block::read_bytes(&*self.queue, device, at, &mut bytes);
        self.executor.block_on(read).unwrap().map(|()| bytes)
    }

    pub(crate) fn write(&mut self, device: DeviceId, at: u64, bytes: &[u8]) -> Result<(), IoError> {
        let write = block::write_bytes(&*self.queue, device, at, bytes);
        self.executor.block_on(write).unwrap()
    }
}

fn arena() -> DmaArena {
    let mut memory = vec![0_u8; 16 << 20];
    let (start, len) = (NonNull::new(memory.as_mut_ptr()).unwrap(), memory.len());
    // SAFETY: moving the vector leaves its bytes in place, and nothing else reaches them.
    DmaArena::new(unsafe { DmaBuffer::from_raw_parts(start, len, Some(0), memory) })
}
