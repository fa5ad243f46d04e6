//! One value, handed to one waiting task.

use core::task::{Context, Poll, Waker};

use crate::SpinLock;

pub(crate) struct Oneshot<T>(SpinLock<(Option<T>, Option<Waker>)>);

impl<T> Oneshot<T> {
    pub(crate) fn new() -> Self {
        Self(SpinLock::new((None, None)))
    }

    pub(crate) fn send(&self, value: T) {
        let (_, waker) = core::mem::replace(&mut *self.0.lock(), (Some(value), None));
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    pub(crate) fn poll(&self, context: &Context<'_>) -> Poll<T> {
        let (value, waker) = &mut *self.0.lock();
        match value.take() {
            Some(value) => Poll::Ready(value),
            None => {
                *waker = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }
}
