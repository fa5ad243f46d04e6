//! One value, handed to one waiting task. The sender may be an interrupt handler.

use core::task::{Context, Poll};

use atomic_waker::AtomicWaker;

use crate::SpinLock;
use crate::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(crate) struct Oneshot<T> {
    /// The receiver takes this lock only after the value is sent, so the sender never waits for it.
    value: SpinLock<Option<T>>,
    is_sent: AtomicBool,
    receiver: AtomicWaker,
}

impl<T> Oneshot<T> {
    pub(crate) fn new() -> Self {
        Self {
            value: SpinLock::new(None),
            is_sent: AtomicBool::new(false),
            receiver: AtomicWaker::new(),
        }
    }

    /// It may be called once.
    pub(crate) fn send(&self, value: T) {
        *self.value.lock() = Some(value);
        self.is_sent.store(true, SeqCst);
        self.receiver.wake();
    }

    /// Drops the waker of a receiver that has stopped waiting.
    pub(crate) fn forget_receiver(&self) {
        self.receiver.take();
    }

    pub(crate) fn poll(&self, context: &Context<'_>) -> Poll<T> {
        if !self.is_sent.load(SeqCst) {
            self.receiver.register(context.waker());
        }
        let value = self.is_sent.load(SeqCst).then(|| self.value.lock().take());
        value.flatten().map_or(Poll::Pending, Poll::Ready)
    }
}
