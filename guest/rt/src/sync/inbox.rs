//! A list that an interrupt handler can add to: that takes no lock, and does not use the heap.

use alloc::sync::Arc;
use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr;

use super::atomic::Ordering::{Relaxed, SeqCst};
use super::atomic::{AtomicBool, AtomicPtr};

/// A value with room for its place in an [`Inbox`].
pub struct Letter<T> {
    /// Whoever sets it owns `next`, and passes that on with the letter.
    is_posted: AtomicBool,
    next: AtomicPtr<Self>,
    contents: T,
}

impl<T> Letter<T> {
    /// One that is in no inbox.
    pub fn new(contents: T) -> Self {
        Self {
            is_posted: AtomicBool::new(false),
            next: AtomicPtr::new(ptr::null_mut()),
            contents,
        }
    }
}

impl<T> Deref for Letter<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.contents
    }
}

/// Letters that wait to be taken. Each link is a pointer from [`Arc::into_raw`].
pub struct Inbox<T> {
    newest: AtomicPtr<Letter<T>>,
    _owns: PhantomData<Arc<Letter<T>>>,
}

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        Self {
            newest: AtomicPtr::new(ptr::null_mut()),
            _owns: PhantomData,
        }
    }
}

impl<T> Inbox<T> {
    /// Adds a letter, unless it is in an inbox already.
    pub fn post(&self, letter: Arc<Letter<T>>) {
        if letter.is_posted.swap(true, SeqCst) {
            return;
        }
        let letter = Arc::into_raw(letter).cast_mut();
        let link = |newest| {
            // SAFETY: the pointer holds a reference, which is ours until the update succeeds.
            unsafe { &*letter }.next.store(newest, Relaxed);
            Some(letter)
        };
        let _always_ok = self.newest.fetch_update(SeqCst, SeqCst, link);
    }

    /// Whether no letter waits.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.newest.load(SeqCst).is_null()
    }

    /// Takes every letter, oldest first.
    pub fn take_all(&self, mut receive: impl FnMut(Arc<Letter<T>>)) {
        if self.is_empty() {
            return;
        }
        let mut rest = self.newest.swap(ptr::null_mut(), SeqCst);
        let mut oldest = ptr::null_mut();
        // SAFETY: the swap made the whole list ours, and each link holds a reference.
        while let Some(letter) = unsafe { rest.as_ref() } {
            (oldest, rest) = (rest, letter.next.swap(oldest, Relaxed));
        }
        while !oldest.is_null() {
            // SAFETY: the link came from `Arc::into_raw`, and is followed only this once.
            let letter = unsafe { Arc::from_raw(oldest) };
            oldest = letter.next.load(Relaxed);
            letter.is_posted.store(false, SeqCst);
            receive(letter);
        }
    }
}

impl<T> Drop for Inbox<T> {
    fn drop(&mut self) {
        self.take_all(drop);
    }
}
