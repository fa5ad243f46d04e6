//! A file's task takes single pages, and fills them itself.

use headcrash_cache::{LockedPage, PAGE_SIZE};

use super::files::CheckedFile;

/// A pool of this size has a page to spare, though every task holds one.
const ROOMY_PAGES: usize = 24;

impl CheckedFile {
    /// Writes those of `bytes` that fit in the page at `position`, through `dirty_page`.
    pub(super) async fn write_page(&mut self, mut position: usize, bytes: &[u8]) {
        let is_whole = self.me.rng.u8(..3) == 0;
        if is_whole {
            position -= position % PAGE_SIZE;
        }
        if position > self.expected.len() && !self.truncate(position).await {
            return;
        }
        let (index, start) = (position / PAGE_SIZE, position % PAGE_SIZE);
        let bytes = &bytes[..bytes.len().min(PAGE_SIZE - start)];
        let page = match bytes.len() {
            PAGE_SIZE => {
                let page = self.file.space.find_or_create_page(index as u64);
                let page = self.me.attempt("find_or_create_page", page).await;
                page.and_then(Result::ok)
            }
            _ => self.lock_page(index).await,
        };
        let Some(mut page) = page else {
            return;
        };
        let range = start..start + bytes.len();
        page[range.clone()].copy_from_slice(bytes);
        let done = loop {
            let (space, map) = (&self.file.space, &mut self.file.inode);
            let dirtied = space.dirty_page(map, &mut page, range.clone());
            if self.me.attempt("dirty_page", dirtied).await == Some(Ok(())) {
                break bytes.len();
            }
            // What the call has left undone must not stand in the way of the file's other pages.
            if self.me.rig.cache.stats().pool_pages >= ROOMY_PAGES {
                self.read_page(index + 1).await;
            }
            if self.me.rng.bool() {
                break 0;
            }
        };
        match self.me.rng.bool() {
            true => drop(page),
            false => assert_eq!(page.unlock().index(), index as u64),
        }
        self.record(position, bytes, done).await;
    }

    async fn lock_page(&mut self, index: usize) -> Option<LockedPage> {
        let page = (self.file.space).read_page(&mut self.file.inode, index as u64);
        let page = self.me.attempt("read_page", page).await?.ok()?;
        self.assert_current(index, &page);
        Some(page)
    }

    pub(super) async fn read_page(&mut self, index: usize) {
        self.lock_page(index).await;
    }

    /// Checks a page if it is cached, and may remove it if that loses nothing.
    pub(super) async fn look_for_page(&mut self, index: usize) {
        let Some(page) = self.file.space.find_page(index as u64) else {
            return;
        };
        let locked = match page.try_lock() {
            Some(locked) => Some(locked),
            None => self.me.attempt("lock", page.lock()).await,
        };
        let Some(locked) = locked else {
            return;
        };
        if page.is_up_to_date() {
            self.assert_current(index, &locked);
        }
        if !page.is_dirty() && self.me.rng.bool() {
            locked.remove();
        }
    }

    /// Only what lies within the file is checked.
    fn assert_current(&self, index: usize, page: &[u8]) {
        let expected = self.expected.chunks(PAGE_SIZE).nth(index);
        let is_right = page.starts_with(expected.unwrap_or_default());
        assert!(is_right, "page {index} is wrong");
    }
}
