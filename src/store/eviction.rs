//! S3-FIFO's queues. A new item waits in a small queue; if it is read there it joins the main queue, where
//! it goes round once for each recent read. A key evicted from the small queue that soon comes back
//! goes straight to the main one.
//!
//! The queues hold four-byte hashes, not links in the items, so an item that is removed leaves its entry behind.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;

use super::{IndexHash, Item};

const HITS: u8 = 3;
const IN_MAIN: u8 = 4;

/// An item's place in the policy.
#[derive(Clone, Copy, Default)]
pub(super) struct Standing {
    pub hits: u8,
    pub in_main: bool,
}

impl Standing {
    #[inline]
    pub fn of(item: &Item) -> Self {
        let byte = item.standing().load(Relaxed);
        Self { hits: byte & HITS, in_main: byte & IN_MAIN != 0 }
    }

    #[inline]
    pub fn give(self, item: &Item) {
        item.standing().store(self.hits.min(HITS) | if self.in_main { IN_MAIN } else { 0 }, Relaxed);
    }

    #[inline]
    pub fn hit(self) -> Self {
        Self { hits: self.hits + 1, ..self }
    }
}

#[derive(Default)]
pub(super) struct Queue {
    entries: VecDeque<IndexHash>,
    /// How many of the oldest entries with each hash belong to items that are gone.
    dead: HashMap<IndexHash, u32>,
    dead_count: usize,
}

impl Queue {
    pub fn push(&mut self, hash: IndexHash) {
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(4 + self.entries.len() / 8);
        }
        self.entries.push_back(hash);
    }

    pub fn pop(&mut self) -> Option<IndexHash> {
        let live = loop {
            let hash = self.entries.pop_front()?;
            if !self.bury(hash) {
                break hash;
            }
        };
        if self.entries.len() < self.entries.capacity() / 4 {
            self.entries.shrink_to(self.entries.len() * 2);
        }
        Some(live)
    }

    /// Notes that an item left other than through `pop`.
    pub fn forget(&mut self, hash: IndexHash) {
        *self.dead.entry(hash).or_default() += 1;
        self.dead_count += 1;
        if self.dead_count > self.entries.len() / 4 {
            let mut entries = std::mem::take(&mut self.entries);
            entries.retain(|&hash| !self.bury(hash));
            entries.shrink_to(entries.len() * 2);
            self.entries = entries;
        }
    }

    fn bury(&mut self, hash: IndexHash) -> bool {
        if self.dead_count == 0 {
            return false;
        }
        let Some(count) = self.dead.get_mut(&hash) else { return false };
        *count -= 1;
        if *count == 0 {
            self.dead.remove(&hash);
        }
        self.dead_count -= 1;
        if self.dead_count == 0 {
            self.dead = HashMap::default();
        }
        true
    }

    /// Oldest first, dead ones included.
    pub fn entries(&self) -> impl Iterator<Item = IndexHash> {
        self.entries.iter().copied()
    }

    pub fn bytes(&self) -> usize {
        self.entries.capacity() * size_of::<IndexHash>() + self.dead.allocation_size()
    }
}

/// Fingerprints of keys lately evicted from the small queue. A newer one overwrites an older one in its slot.
#[derive(Default)]
pub(super) struct Ghosts(Vec<u16>);

impl Ghosts {
    fn place(&mut self, hash: IndexHash) -> Option<(&mut u16, u16)> {
        let slot = hash.0 as usize & self.0.len().checked_sub(1)?;
        Some((&mut self.0[slot], (hash.0 >> 16) as u16 | 1))
    }

    pub fn remember(&mut self, hash: IndexHash, items: usize) {
        if !(items / 2..=items * 4).contains(&self.0.len()) {
            self.0 = vec![0; items.next_power_of_two()];
        }
        if let Some((slot, fingerprint)) = self.place(hash) {
            *slot = fingerprint;
        }
    }

    pub fn recall(&mut self, hash: IndexHash) -> bool {
        self.place(hash)
            .filter(|(slot, fingerprint)| **slot == *fingerprint)
            .map(|(slot, _)| *slot = 0)
            .is_some()
    }

    pub fn bytes(&self) -> usize {
        self.0.len() * size_of::<u16>()
    }
}
