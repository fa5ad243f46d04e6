//! Disks in memory, with latency, a volatile cache and faults.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use headcrash_rt::Runtime;
use headcrash_rt::block::{BlockIo, DeviceId, Geometry, IoError, Op, Request, Urgency};

pub(crate) const SECTORS: u64 = 1 << 20;
pub(crate) const DEVICES: u32 = 8;

#[derive(Clone)]
pub(crate) struct Logged {
    pub(crate) op: Op,
    pub(crate) bytes: Range<u64>,
    pub(crate) urgency: Urgency,
    pub(crate) time: Duration,
}

/// Sparse contents. A byte that was never written is [`pristine`].
#[derive(Clone, Default)]
pub(crate) struct Medium(BTreeMap<(DeviceId, u64), [u8; 512]>);

/// Never zero, and different in neighbouring sectors.
pub(crate) fn pristine(position: u64) -> u8 {
    (position / 512 % 251) as u8 + 1
}

impl Medium {
    pub(crate) fn read(&self, device: DeviceId, position: u64, len: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(len + 1024);
        for sector in position / 512..(position + len as u64).div_ceil(512) {
            let blank = [pristine(sector * 512); 512];
            bytes.extend(self.0.get(&(device, sector)).unwrap_or(&blank));
        }
        bytes[(position % 512) as usize..][..len].to_vec()
    }

    pub(crate) fn write(&mut self, device: DeviceId, mut position: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let sector = self.0.entry((device, position / 512));
            let sector = sector.or_insert([pristine(position); 512]);
            let room = &mut sector[(position % 512) as usize..];
            let len = room.len().min(bytes.len());
            room[..len].copy_from_slice(&bytes[..len]);
            (position, bytes) = (position + len as u64, &bytes[len..]);
        }
    }
}

pub(crate) struct State {
    pub(crate) medium: Medium,
    /// What a power cut would leave.
    pub(crate) durable: Medium,
    volatile: Vec<(DeviceId, u64, Vec<u8>)>,
    pub(crate) log: Vec<Logged>,
    /// Requests of this kind fail if they touch these bytes.
    pub(crate) faults: Vec<(Op, Range<u64>)>,
    /// The chance that any other request fails.
    pub(crate) error_rate: f64,
    /// The chance that a read or write that fails is dropped, and never completed.
    pub(crate) drop_rate: f64,
    /// Where the failed writes began that the cache does not split and try again.
    pub(crate) failed_writes: Vec<u64>,
    /// In microseconds. With 0, requests complete within `submit`.
    pub(crate) latency: Range<u64>,
    rng: fastrand::Rng,
}

pub(crate) struct Disks {
    runtime: Runtime,
    state: Arc<Mutex<State>>,
}

impl Disks {
    pub(crate) fn new(runtime: Runtime, seed: u64) -> Self {
        let state = State {
            medium: Medium::default(),
            durable: Medium::default(),
            volatile: Vec::new(),
            log: Vec::new(),
            faults: Vec::new(),
            error_rate: 0.0,
            drop_rate: 0.0,
            failed_writes: Vec::new(),
            latency: 1_000..1_001,
            rng: fastrand::Rng::with_seed(seed),
        };
        let state = Arc::new(Mutex::new(state));
        Self { runtime, state }
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl State {
    /// Requests take effect in the order submitted, however late they complete.
    fn perform(&mut self, request: &mut Request, time: Duration) -> Result<(), IoError> {
        let (device, op, position) = (request.device, request.op, request.position);
        let bytes = position..position + request.buffer.len() as u64;
        assert!(bytes.end <= SECTORS * 512, "{bytes:?} is past the end");
        let fault = self.faults.iter().find(|(kind, bad)| {
            *kind == op && (op == Op::Flush || bad.start < bytes.end && bytes.start < bad.end)
        });
        let lba = fault.map(|(_, bad)| bad.start.max(position) / 512);
        self.log.push(Logged {
            op,
            bytes,
            urgency: request.urgency,
            time,
        });
        if lba.is_some() || self.rng.f64() < self.error_rate {
            if op == Op::Read {
                request.buffer.fill(0xee);
            }
            return Err(lba.map_or(IoError::Link, |lba| IoError::Media { lba }));
        }
        match op {
            Op::Read => {
                let bytes = self.medium.read(device, position, request.buffer.len());
                request.buffer.copy_from_slice(&bytes);
            }
            Op::Write => self.medium.write(device, position, &request.buffer),
            Op::Flush => {
                for (_, position, bytes) in self.volatile.extract_if(.., |w| w.0 == device) {
                    self.durable.write(device, position, &bytes);
                }
            }
        }
        Ok(())
    }
}

impl BlockIo for Disks {
    fn geometry(&self, device: DeviceId) -> Option<Geometry> {
        (device.0 < DEVICES).then_some(Geometry {
            sector_size: 512,
            sectors: SECTORS,
        })
    }

    fn submit(&self, mut request: Request) {
        let mut state = self.state();
        let result = state.perform(&mut request, self.runtime.now());
        let latency = state.latency.clone();
        let latency = Duration::from_micros(state.rng.u64(latency));
        let may_drop = result.is_err() && request.op != Op::Flush && state.drop_rate > 0.0;
        let is_dropped = may_drop && state.rng.f64() < state.drop_rate;
        drop(state);

        let state = self.state.clone();
        let complete = move || {
            if request.op == Op::Write && result.is_ok() {
                let write = (request.device, request.position, request.buffer.to_vec());
                state.lock().unwrap().volatile.push(write);
            } else if request.op == Op::Write && (is_dropped || request.buffer.len() == 512) {
                state.lock().unwrap().failed_writes.push(request.position);
            }
            if !is_dropped {
                request.complete(result);
            }
        };
        if latency.is_zero() {
            return complete();
        }
        let (runtime, end) = (self.runtime.clone(), self.runtime.now() + latency);
        self.runtime.spawn(async move {
            runtime.sleep_until(end).await;
            complete();
        });
    }
}
