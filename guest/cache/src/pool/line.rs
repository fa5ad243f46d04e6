//! Who waits for what, so that each gets its turn.
//!
//! A call that has to sleep gets a [`Turn`], and leaves its *wishes* here. Later calls yield to them.
//!
//! They always yield what the waiter could take now. That alone would starve one that needs several
//! things at once, such as a page whose buffers are held by turns. But to always yield the free part
//! could deadlock, since the holder of the rest may need it. So they yield that for half of the
//! time, in periods that double: see [`Entry::period`].

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::time::Duration;

use super::jobs::JobId;
use super::{Blocked, Channel, FrameId, Pool};
use crate::sectors::Sectors;

/// The number of a call that has not slept, which comes after all that have.
const NEWCOMER: u64 = u64::MAX;

/// A call's place in the line. Whoever has one must [`leave`](Pool::leave_line).
#[derive(Default)]
pub(crate) struct Turn {
    /// Its number, and when it first slept.
    place: Option<(u64, Duration)>,
    wishes: Vec<Wish>,
}

impl Turn {
    pub(crate) fn has_wishes(&self) -> bool {
        !self.wishes.is_empty()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    Frame(FrameId),
    /// Any frame, for a page that has none.
    Room,
    /// The sectors that a direct write is changing.
    AfterWrite(JobId),
}

impl Subject {
    fn channel(self) -> Channel {
        match self {
            Self::Frame(id) => Channel::Unlocked(id),
            Self::Room | Self::AfterWrite(_) => Channel::Released,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Wish {
    subject: Subject,
    /// What the call sleeps for.
    first: Sectors,
    /// What it will need along with that.
    also: Sectors,
}

struct Entry {
    first: Sectors,
    also: Sectors,
    since: Duration,
}

impl Entry {
    /// Whether later calls now yield even what the waiter cannot use yet, and until when. They do
    /// from its 1st millisecond to its 2nd, from the 4th to the 8th, the 16th to the 32nd, and so on.
    fn period(&self, now: Duration) -> (bool, Duration) {
        let waited = now.saturating_sub(self.since).as_millis() as u64;
        let number = waited.checked_ilog2().map_or(0, |log| log + 1);
        let end = Duration::from_millis(2_u64.saturating_pow(number));
        (number % 2 == 1, self.since.saturating_add(end))
    }
}

pub(super) struct Line {
    entries: BTreeMap<(Subject, u64), Entry>,
    last_number: u64,
    /// The call whose step is running, and what it will wish for if that step sleeps.
    caller: u64,
    draft: Vec<Wish>,
}

impl Line {
    pub(super) fn new() -> Self {
        Self {
            entries: BTreeMap::new(),
            last_number: 0,
            caller: NEWCOMER,
            draft: Vec::new(),
        }
    }

    /// The wishes of the calls that come before the caller.
    fn earlier(&self, subject: Subject) -> impl Iterator<Item = &Entry> {
        // Mostly nobody waits, and even an empty range takes a search.
        let range = (subject, 0)..(subject, self.caller);
        let entries = (!self.entries.is_empty()).then(|| self.entries.range(range));
        entries.into_iter().flatten().map(|(_, entry)| entry)
    }

    /// Whether a call waits for this frame, or for any.
    pub(super) fn wants(&self, id: FrameId) -> bool {
        let is_wanted = |subject| self.earlier(subject).next().is_some();
        !self.entries.is_empty() && (is_wanted(Subject::Frame(id)) || is_wanted(Subject::Room))
    }

    /// The sectors of a frame that earlier calls sleep for.
    pub(super) fn promised(&self, id: FrameId) -> Sectors {
        self.earlier(Subject::Frame(id))
            .map(|it| it.first)
            .collect()
    }

    /// Those of them that such a call could take now.
    pub(super) fn due(&self, id: FrameId, locked: Sectors) -> Sectors {
        let wished = self.earlier(Subject::Frame(id)).map(|entry| entry.first);
        wished
            .filter(|sectors| !sectors.intersects(locked))
            .collect()
    }

    pub(super) fn is_room_promised(&self) -> bool {
        self.earlier(Subject::Room).next().is_some()
    }

    /// The direct writes whose ends earlier calls wait for.
    pub(super) fn awaited_writes(&self) -> impl Iterator<Item = JobId> {
        let entries = self.entries.range((Subject::AfterWrite(0), 0)..);
        entries.filter_map(|(&(subject, number), _)| match subject {
            Subject::AfterWrite(job) if number < self.caller => Some(job),
            _ => None,
        })
    }

    /// Notes what the caller is about to sleep for.
    pub(super) fn wish(&mut self, subject: Subject, first: Sectors) {
        let also = Sectors::empty();
        self.draft.push(Wish {
            subject,
            first,
            also,
        });
    }

    /// Notes what it will need besides.
    pub(super) fn wish_also(&mut self, id: FrameId, also: Sectors) {
        let (subject, first) = (Subject::Frame(id), Sectors::empty());
        self.draft.push(Wish {
            subject,
            first,
            also,
        });
    }

    pub(super) fn end_step(&mut self) {
        self.caller = NEWCOMER;
        self.draft.clear();
    }
}

impl Pool {
    /// Says whose step runs next.
    pub(crate) fn begin_step(&mut self, turn: &Turn) {
        self.line.caller = turn.place.map_or(NEWCOMER, |(number, _)| number);
    }

    /// Runs something within a step that the step will not sleep for.
    pub(crate) fn aside(&mut self, action: impl FnOnce(&mut Self)) {
        let wishes = self.line.draft.len();
        action(self);
        self.line.draft.truncate(wishes);
    }

    /// The step is about to sleep: its wishes replace the call's earlier ones.
    pub(crate) fn stay_in_line(&mut self, turn: &mut Turn) {
        let (number, since) = *turn.place.get_or_insert_with(|| {
            self.line.last_number += 1;
            (self.line.last_number, self.runtime.now())
        });
        for wish in turn.wishes.drain(..) {
            self.line.entries.remove(&(wish.subject, number));
            // Not for one that stands, or two sleepers would keep waking each other.
            if !self.line.draft.contains(&wish) {
                self.note_wish_gone(wish.subject);
            }
        }
        turn.wishes.append(&mut self.line.draft);
        for wish in &turn.wishes {
            let (first, also) = Default::default();
            let entry = self.line.entries.entry((wish.subject, number));
            let entry = entry.or_insert(Entry { first, also, since });
            entry.first |= wish.first;
            entry.also |= wish.also;
        }
    }

    pub(crate) fn leave_line(&mut self, turn: &mut Turn) {
        if turn.has_wishes() {
            self.line.draft.clear();
            self.stay_in_line(turn);
        }
    }

    fn note_wish_gone(&mut self, subject: Subject) {
        self.wake(subject.channel());
        if let Subject::Frame(id) = subject {
            self.wake(Channel::Released);
            // So that its gate can open again.
            self.seize(id);
        }
    }

    /// The frame is about to hold another page. Those who waited for it search again.
    pub(super) fn dismiss_waiters(&mut self, id: FrameId) {
        if !self.line.entries.is_empty() {
            let subject = Subject::Frame(id);
            let entries = (subject, 0)..=(subject, NEWCOMER);
            self.line
                .entries
                .extract_if(entries, |_, _| true)
                .for_each(drop);
            self.wake(subject.channel());
        }
    }

    /// Succeeds once nobody has any of `sectors` locked, and no earlier call is to have them first.
    pub(crate) fn wait_unlocked<E>(
        &mut self,
        id: FrameId,
        sectors: Sectors,
    ) -> Result<(), Blocked<E>> {
        let locked = self.seize(id).locked;
        if locked.intersects(sectors) {
            return Err(self.sleep_for(id, sectors));
        }
        let until = self.line.earlier(Subject::Frame(id)).find_map(|entry| {
            let is_due = entry.first.intersects(sectors) && !entry.first.intersects(locked);
            let is_wanted = (entry.first | entry.also).intersects(sectors);
            let (is_yielding, end) = is_wanted.then(|| entry.period(self.runtime.now()))?;
            (is_due || is_yielding).then_some(end)
        });
        until.map_or(Ok(()), |until| {
            self.line.wish(Subject::Frame(id), sectors);
            Err(Blocked::Yield(Channel::Unlocked(id), until))
        })
    }

    /// Sleeps until some of a seized frame is unlocked, with a wish for `sectors`.
    pub(super) fn sleep_for<E>(&mut self, id: FrameId, sectors: Sectors) -> Blocked<E> {
        self.line.wish(Subject::Frame(id), sectors);
        Blocked::Sleep(Channel::Unlocked(id))
    }

    /// Succeeds unless a use of this seized frame would keep it from an earlier call that needs room.
    pub(super) fn yield_room<E>(
        &mut self,
        id: FrameId,
        sectors: Sectors,
    ) -> Result<(), Blocked<E>> {
        let Some(entry) = self.line.earlier(Subject::Room).next() else {
            return Ok(());
        };
        let (frame, (is_yielding, end)) = (self.frame(id), entry.period(self.runtime.now()));
        // Even a frame that is stuck or pinned counts: nobody knows for how long it will be.
        if !(frame.is_unused() || is_yielding) {
            return Ok(());
        }
        self.line.wish_also(id, sectors);
        Err(Blocked::Yield(Channel::Released, end))
    }
}
