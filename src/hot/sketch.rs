//! A Space-Saving sketch: a key that is not in it takes the place, and the rank, of the lowest. Any key with
//! over one part in [`CAPACITY`] of the weight is therefore in it.

use crate::protocol::MAX_KEY;

pub const CAPACITY: usize = 128;

struct Entry {
    rank: u64,
    /// Since the key took this place. Its first sample counts as one request: any key can be sampled once.
    requests: u64,
    length: usize,
    key: [u8; MAX_KEY],
}

#[derive(Default)]
pub struct Sketch(Vec<Entry>);

impl Sketch {
    /// Notes a sample that stands for `weight` requests.
    pub fn add(&mut self, key: &[u8], weight: u64) {
        let key = &key[..key.len().min(MAX_KEY)];
        if let Some(entry) = self.0.iter_mut().find(|entry| &entry.key[..entry.length] == key) {
            entry.rank += weight;
            entry.requests += weight;
            return;
        }
        let mut new = Entry { rank: weight, requests: 1, length: key.len(), key: [0; MAX_KEY] };
        new.key[..key.len()].copy_from_slice(key);
        if self.0.len() < CAPACITY {
            self.0.reserve_exact(CAPACITY - self.0.len());
            self.0.push(new);
        } else if let Some(lowest) = self.0.iter_mut().min_by_key(|entry| entry.rank) {
            *lowest = Entry { rank: lowest.rank + weight, ..new };
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Each key with its requests.
    pub fn counts(&self) -> impl Iterator<Item = (&[u8], u64)> {
        self.0.iter().map(|entry| (&entry.key[..entry.length], entry.requests))
    }
}
