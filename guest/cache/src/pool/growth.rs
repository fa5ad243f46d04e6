//! `grow_buffers` and `free_more_memory`: a pool that starts small, and gives memory back.
//!
//! It grows by banks of a few pages, each one allocation. To free a bank, the coldest pages of the
//! whole pool are evicted, and the bank's pages move into their memory.

use alloc::vec::Vec;
use core::mem;

use headcrash_rt::DmaBuffer;

use super::frame::Frame;
use super::reclaim::StuckRetry;
use super::{Channel, FrameId, Pool};
use crate::memory::{Bank, Memory};
use crate::sectors::Sectors;
use crate::slab::NIL;

const BANK_PAGES: usize = 16;
/// The bank that the pool starts with, which is never freed.
const FIRST_BANK: u32 = NIL;

pub(super) struct Growth {
    /// What no frame has had yet of the first bank.
    untouched: Bank,
    /// The frames that have each later bank's pages. A freed bank has none.
    banks: Vec<Vec<FrameId>>,
    /// Frames that have no memory.
    bare: Vec<FrameId>,
    is_asking: bool,
    /// After a refusal, so many pages are evicted before the kernel is asked again.
    patience: usize,
}

impl Growth {
    pub(super) fn new(memory: DmaBuffer) -> Self {
        Self {
            untouched: Bank::new(memory, FIRST_BANK),
            banks: Vec::new(),
            bare: Vec::new(),
            is_asking: false,
            patience: 0,
        }
    }
}

impl Pool {
    /// A frame with memory that has not been used yet.
    pub(super) fn take_untouched(&mut self) -> Option<FrameId> {
        let memory = self.growth.untouched.next_page()?;
        Some(self.frame_for(memory))
    }

    fn frame_for(&mut self, memory: Memory) -> FrameId {
        let id = self.growth.bare.pop().unwrap_or_else(|| {
            self.frames.push(Frame::FREE);
            self.frames.len() as FrameId - 1
        });
        self.hits.add_gate(id);
        self.hits.gate(id).memory = memory;
        id
    }

    /// Asks for a bank if no frame is free. The kernel is called once the lock is released.
    pub(super) fn grow_if_full(&mut self) {
        let pages = BANK_PAGES.min(self.settings.pages - self.stats.pool_pages);
        let growth = &mut self.growth;
        if pages > 0 && self.free.is_empty() && growth.untouched.pages_left() == 0 {
            growth.patience = growth.patience.saturating_sub(1);
            if growth.patience == 0 && !mem::replace(&mut growth.is_asking, true) {
                self.outbox.grow_by = pages;
            }
        }
    }

    /// Takes the kernel's answer.
    pub(crate) fn grow_buffers(&mut self, memory: Option<DmaBuffer>) {
        self.growth.is_asking = false;
        let Some(memory) = memory else {
            self.growth.patience = BANK_PAGES;
            return self.set_capacity(self.stats.pool_pages);
        };
        let banks = &mut self.growth.banks;
        let number = banks.iter().position(Vec::is_empty).unwrap_or_else(|| {
            banks.push(Vec::new());
            banks.len() - 1
        });
        let mut bank = Bank::new(memory, number as u32);
        self.growth.banks[number].reserve_exact(bank.pages_left());
        while let Some(page) = bank.next_page() {
            let id = self.frame_for(page);
            self.growth.banks[number].push(id);
            self.free.push(id);
            self.stats.pool_pages += 1;
        }
        self.set_capacity(self.settings.pages);
        self.wake(Channel::Released);
    }

    fn set_capacity(&mut self, pages: usize) {
        if mem::replace(&mut self.capacity, pages) != pages {
            self.policy.resize(pages);
        }
    }

    /// Moves the memory of whole banks to `freed`, until that has `wanted` pages or no more can go.
    pub(crate) fn free_more_memory(&mut self, wanted: usize, freed: &mut Vec<Memory>) {
        for number in (0..self.growth.banks.len()).rev() {
            let pages = self.growth.banks[number].len();
            if freed.len() >= wanted {
                break;
            }
            if !self.is_movable(number) {
                continue;
            }
            while self.free.len() < pages && self.reclaim(&mut StuckRetry::Spent).is_ok() {}
            // Reclaim may have started to write one of the bank's own pages.
            if self.free.len() >= pages && self.is_movable(number) {
                self.free_bank(number, freed);
            }
        }
        if !freed.is_empty() {
            self.set_capacity(self.stats.pool_pages);
        }
    }

    fn is_movable(&mut self, number: usize) -> bool {
        (0..self.growth.banks[number].len()).all(|place| {
            let id = self.growth.banks[number][place];
            self.seize(id).locked.is_empty()
        })
    }

    /// There must be a free frame for each of its pages.
    fn free_bank(&mut self, number: usize, freed: &mut Vec<Memory>) {
        let members = mem::take(&mut self.growth.banks[number]);
        self.free.retain(|id| !members.contains(id));
        for id in members {
            let emptied = match self.frame(id).space {
                NIL => id,
                _ => self.move_out(id),
            };
            freed.push(mem::take(&mut self.hits.gate(emptied).memory));
            self.growth.bare.push(emptied);
            self.stats.pool_pages -= 1;
        }
    }

    /// Trades memory with a free frame, which it returns, and takes its contents along.
    fn move_out(&mut self, id: FrameId) -> FrameId {
        let spare = self.free.pop().expect("there is a free frame for each");
        let mut new = mem::take(&mut self.hits.gate(spare).memory);
        let mut old = mem::take(&mut self.hits.gate(id).memory);
        let (mut to, from) = (new.lend(Sectors::all()), old.lend(Sectors::all()));
        to.copy_from_slice(&from);
        new.take_back(to);
        old.take_back(from);
        let members = self.growth.banks.get_mut(new.bank_number as usize);
        if let Some(member) = members.into_iter().flatten().find(|it| **it == spare) {
            *member = id;
        }
        self.hits.gate(id).memory = new;
        self.hits.gate(spare).memory = old;
        spare
    }
}
