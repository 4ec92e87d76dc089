//! A Space-Saving sketch: a new key takes the slot with the least weight, and inherits that weight.
//! Any key with over one part in [`CAPACITY`] of all the weight is therefore in the sketch.

use std::hash::BuildHasher;

use hashbrown::DefaultHashBuilder;

use crate::protocol::MAX_KEY;

pub const CAPACITY: usize = 128;

#[repr(C)]
struct TrackedKey {
    /// The requests since the key took this slot. Its first sample counts as one request: any key
    /// can be sampled once.
    requests: u64,
    length: usize,
    key: [u8; MAX_KEY],
}

/// The vectors are indexed by slot. A key's tag is a short hash. Tags and weights are kept apart
/// from the entries, so that a search reads few cache lines.
#[derive(Default)]
pub struct Sketch {
    tags: Vec<u16>,
    weights: Vec<u64>,
    entries: Vec<TrackedKey>,
    hasher: DefaultHashBuilder,
}

impl Sketch {
    /// Notes a sample that stands for `weight` requests.
    pub fn add(&mut self, key: &[u8], weight: u64) {
        let key = &key[..key.len().min(MAX_KEY)];
        let tag = self.hasher.hash_one(key) as u16;
        let mut slots = self
            .tags
            .iter()
            .zip(&mut self.weights)
            .zip(&mut self.entries);
        if let Some(((_, total), entry)) =
            slots.find(|((other, _), entry)| **other == tag && &entry.key[..entry.length] == key)
        {
            *total += weight;
            entry.requests += weight;
            return;
        }
        if self.entries.len() < CAPACITY {
            self.entries.reserve_exact(CAPACITY - self.entries.len());
            self.entries.push(TrackedKey {
                requests: 0,
                length: 0,
                key: [0; MAX_KEY],
            });
            self.tags.push(0);
            self.weights.push(0);
        }
        let lowest = (0..self.weights.len())
            .min_by_key(|slot| self.weights[*slot])
            .unwrap_or_default();
        let entry = &mut self.entries[lowest];
        self.tags[lowest] = tag;
        entry.requests = 1;
        entry.length = key.len();
        entry.key[..key.len()].copy_from_slice(key);
        self.weights[lowest] += weight;
    }

    pub fn clear(&mut self) {
        self.tags.clear();
        self.weights.clear();
        self.entries.clear();
    }

    /// Each key with its requests.
    pub fn counts(&self) -> impl Iterator<Item = (&[u8], u64)> {
        self.entries
            .iter()
            .map(|entry| (&entry.key[..entry.length], entry.requests))
    }
}
