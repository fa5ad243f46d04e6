//! The bounded map behind the inode and dentry caches.

use alloc::collections::BTreeMap;

/// A map that forgets its least recently used entry when it is full.
pub(crate) struct Lru<K, V> {
    entries: BTreeMap<K, (u64, V)>,
    by_last_use: BTreeMap<u64, K>,
    uses: u64,
    capacity: usize,
}

impl<K: Ord + Clone, V: Copy> Lru<K, V> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            entries: BTreeMap::new(),
            by_last_use: BTreeMap::new(),
            uses: 0,
            capacity,
        }
    }

    pub(crate) fn get(&mut self, key: &K) -> Option<V> {
        let (last_use, value) = self.entries.get_mut(key)?;
        let key = self.by_last_use.remove(last_use)?;
        self.uses += 1;
        *last_use = self.uses;
        self.by_last_use.insert(self.uses, key);
        Some(*value)
    }

    pub(crate) fn insert(&mut self, key: K, value: V) {
        self.uses += 1;
        if let Some((last_use, _)) = self.entries.insert(key.clone(), (self.uses, value)) {
            self.by_last_use.remove(&last_use);
        }
        self.by_last_use.insert(self.uses, key);
        if self.entries.len() > self.capacity
            && let Some((_, oldest)) = self.by_last_use.pop_first()
        {
            self.entries.remove(&oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Lru;

    #[test]
    fn forgets_the_entry_used_longest_ago() {
        let mut lru = Lru::new(2);
        lru.insert('a', 1);
        lru.insert('b', 2);
        lru.insert('b', 3);
        lru.get(&'a');
        lru.insert('c', 4);
        let values = ['a', 'b', 'c'].map(|key| lru.get(&key));
        assert_eq!(values, [Some(1), None, Some(4)]);
        assert_eq!(lru.by_last_use.len(), 2);
    }
}
