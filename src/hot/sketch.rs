//! A Space-Saving sketch: a key that is not in it takes the place, and the rank, of the lowest. Any key with
//! over one part in [`CAPACITY`] of the weight is therefore in it.

use std::hash::BuildHasher;

use hashbrown::DefaultHashBuilder;

use crate::protocol::MAX_KEY;

pub const CAPACITY: usize = 128;

#[repr(C)]
struct Entry {
    /// Since the key took this place. Its first sample counts as one request: any key can be sampled once.
    requests: u64,
    length: usize,
    key: [u8; MAX_KEY],
}

/// Each place has a tag and a rank beside its entry, so that a search reads few lines of memory.
#[derive(Default)]
pub struct Sketch {
    tags: Vec<u16>,
    ranks: Vec<u64>,
    entries: Vec<Entry>,
    hasher: DefaultHashBuilder,
}

impl Sketch {
    /// Notes a sample that stands for `weight` requests.
    pub fn add(&mut self, key: &[u8], weight: u64) {
        let key = &key[..key.len().min(MAX_KEY)];
        let tag = self.hasher.hash_one(key) as u16;
        let mut places = self.tags.iter().zip(&mut self.ranks).zip(&mut self.entries);
        if let Some(((_, rank), entry)) =
            places.find(|((other, _), entry)| **other == tag && &entry.key[..entry.length] == key)
        {
            *rank += weight;
            entry.requests += weight;
            return;
        }
        if self.entries.len() < CAPACITY {
            self.entries.reserve_exact(CAPACITY - self.entries.len());
            self.entries.push(Entry {
                requests: 0,
                length: 0,
                key: [0; MAX_KEY],
            });
            self.tags.push(0);
            self.ranks.push(0);
        }
        let lowest = (0..self.ranks.len())
            .min_by_key(|place| self.ranks[*place])
            .unwrap_or_default();
        let entry = &mut self.entries[lowest];
        (self.tags[lowest], entry.requests, entry.length) = (tag, 1, key.len());
        entry.key[..key.len()].copy_from_slice(key);
        self.ranks[lowest] += weight;
    }

    pub fn clear(&mut self) {
        self.tags.clear();
        self.ranks.clear();
        self.entries.clear();
    }

    /// Each key with its requests.
    pub fn counts(&self) -> impl Iterator<Item = (&[u8], u64)> {
        self.entries
            .iter()
            .map(|entry| (&entry.key[..entry.length], entry.requests))
    }
}
