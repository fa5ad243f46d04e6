//! Brings the ends of requests back to the pool, from wherever a driver completes or drops them.
//!
//! That may be an interrupt handler, on a CPU that holds the pool's lock or the heap's. So a
//! completion only posts a letter and wakes sleepers. The next task to enter the pool reads it.
//!
//! The device gets a second buffer over the request's memory. The first stays in a [`Parcel`],
//! which comes back when the driver has let go of both that buffer and the completer.

use alloc::sync::{Arc, Weak};
use core::mem;
use core::ops::Deref;
use core::ptr::NonNull;

use headcrash_rt::block::{Completer, Completion, IoError, Op, Request};
use headcrash_rt::sync::{Inbox, Letter, deferred};
use headcrash_rt::{DmaBuffer, SpinLock, WaitQueue};

use crate::pool::{Channel, Errand, Transfer};

type Outcome = Result<(), IoError>;

pub(crate) struct Mailroom {
    inbox: Inbox<Slip>,
    queues: [WaitQueue; Channel::QUEUES],
    pub(crate) flusher_alarm: Arc<WaitQueue>,
}

struct Parcel {
    errand: Errand,
    op: Op,
    buffer: DmaBuffer,
    outcome: SpinLock<Outcome>,
    /// `None` once the parcel is back.
    mailroom: Option<Arc<Mailroom>>,
}

/// A request's completer, and then the letter that tells of its end.
struct Slip {
    this: Weak<Letter<Self>>,
    /// The pool takes this lock only once the slip is posted, so a completion never waits for it.
    contents: SpinLock<Contents>,
}

struct Contents {
    parcel: Option<Arc<Parcel>>,
    returned: Option<DmaBuffer>,
}

/// The cache's own reference. When it drops, the mailroom stays until the last request is back, so
/// that completing one frees nothing.
pub(crate) struct OpenMailroom(Option<Arc<Mailroom>>);

impl OpenMailroom {
    pub(crate) fn new() -> Self {
        Self(Some(Arc::new(Mailroom {
            inbox: Inbox::default(),
            queues: [const { WaitQueue::new() }; Channel::QUEUES],
            flusher_alarm: Arc::default(),
        })))
    }
}

impl Deref for OpenMailroom {
    type Target = Arc<Mailroom>;

    fn deref(&self) -> &Arc<Mailroom> {
        self.0.as_ref().expect("only `drop` takes it")
    }
}

impl Drop for OpenMailroom {
    fn drop(&mut self) {
        if let Some(mailroom) = self.0.take() {
            mailroom.flusher_alarm.wake_all();
            deferred::drop_when(move || {
                mailroom.deliver(|_, _, _| ());
                Arc::strong_count(&mailroom) == 1
            });
        }
    }
}

impl Mailroom {
    pub(crate) fn queue(&self, number: usize) -> &WaitQueue {
        &self.queues[number]
    }

    pub(crate) fn has_letters(&self) -> bool {
        !self.inbox.is_empty()
    }

    #[allow(unsafe_code)]
    pub(crate) fn request(self: &Arc<Self>, transfer: Transfer) -> Request {
        deferred::collect();
        let len = transfer.buffer.len();
        let parcel = Arc::new(Parcel {
            errand: transfer.errand,
            op: transfer.op,
            buffer: transfer.buffer,
            outcome: SpinLock::new(Err(IoError::Dropped)),
            mailroom: Some(self.clone()),
        });
        let start = NonNull::new(parcel.buffer.start()).filter(|_| len > 0);
        let buffer = start.map_or(DmaBuffer::empty(), |start| {
            let bus_address = parcel.buffer.bus_address();
            // SAFETY: the parcel owns these bytes, and nothing uses them through it until its last
            // reference is gone. The new buffer holds one.
            unsafe { DmaBuffer::from_raw_parts(start, len, bus_address, parcel.clone()) }
        });
        Request {
            device: transfer.device,
            op: transfer.op,
            position: transfer.position,
            buffer,
            urgency: transfer.urgency,
            completion: Completion::new(Slip::letter(parcel)),
        }
    }

    fn post(&self, letter: Arc<Letter<Slip>>, errand: Errand, outcome: Outcome) {
        self.inbox.post(letter);
        for channel in errand.channels() {
            self.queues[channel.queue()].wake_all();
        }
        // Nobody may be waiting, and yet the pool has something to try again.
        if outcome.is_err() {
            self.flusher_alarm.wake_all();
        }
    }

    /// Reads the letters. Each request comes back once, with the buffer that it was made from.
    pub(crate) fn deliver(&self, mut receive: impl FnMut(Errand, DmaBuffer, Outcome)) {
        while self.has_letters() {
            self.inbox.take_all(|letter| {
                if let Some(mut parcel) = letter.open() {
                    parcel.mailroom = None;
                    let outcome = *parcel.outcome.lock();
                    receive(parcel.errand, mem::take(&mut parcel.buffer), outcome);
                }
                // The handler that posted it may not have let go of it yet.
                deferred::drop_last(letter);
            });
        }
    }
}

impl Slip {
    fn letter(parcel: Arc<Parcel>) -> Arc<Letter<Self>> {
        let contents = SpinLock::new(Contents {
            parcel: Some(parcel),
            returned: None,
        });
        Arc::new_cyclic(|this| {
            let this = this.clone();
            Letter::new(Self { this, contents })
        })
    }

    /// `None` if the driver has kept some of the buffer. The parcel then posts itself later.
    fn open(&self) -> Option<Parcel> {
        let mut contents = self.contents.lock();
        let parcel = contents.parcel.take()?;
        // A driver may answer a read with a buffer of its own.
        let is_other =
            |it: &DmaBuffer| parcel.op == Op::Read && it.start() != parcel.buffer.start();
        let Some(other) = contents.returned.take().filter(is_other) else {
            return Arc::into_inner(parcel);
        };
        let outcome = mem::replace(&mut *parcel.outcome.lock(), Err(IoError::Dropped));
        let mut parcel = Arc::into_inner(parcel)?;
        if outcome.is_err() || other.len() == parcel.buffer.len() {
            parcel
                .buffer
                .iter_mut()
                .zip(&*other)
                .for_each(|(to, from)| *to = *from);
            *parcel.outcome.lock() = outcome;
        }
        Some(parcel)
    }
}

impl Completer for Slip {
    fn complete(&self, buffer: DmaBuffer, outcome: Outcome) {
        let mut contents = self.contents.lock();
        let Some(parcel) = &contents.parcel else {
            return;
        };
        *parcel.outcome.lock() = outcome;
        let (errand, mailroom) = (parcel.errand, parcel.mailroom.clone());
        contents.returned = Some(buffer);
        drop(contents);
        if let Some((mailroom, letter)) = mailroom.zip(self.this.upgrade()) {
            mailroom.post(letter, errand, outcome);
        }
    }
}

/// The driver kept some of the buffer after the request ended, and has now dropped it.
impl Drop for Parcel {
    fn drop(&mut self) {
        if let Some(mailroom) = self.mailroom.take() {
            let outcome = *self.outcome.lock();
            let parcel = Arc::new(Self {
                buffer: mem::take(&mut self.buffer),
                outcome: SpinLock::new(outcome),
                mailroom: None,
                ..*self
            });
            mailroom.post(Slip::letter(parcel), self.errand, outcome);
        }
    }
}
