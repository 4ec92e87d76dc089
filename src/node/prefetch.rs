//! Starts loading a batch's items, so that its waits for memory overlap.
//!
//! The way to an item is four loads, each of which needs the one before. Those of different keys overlap only if
//! nothing is locked or unlocked between them, so a group's buckets are all locked first.

use std::hint::black_box;
use std::sync::Arc;

use super::layout::Layout;
use super::shared::Shared;
use crate::placement::KeyHash;

pub const GROUP: usize = 16;

impl Shared {
    /// It waits for no lock, and so may hold several: a key whose bucket is busy is passed over.
    pub fn prefetch(&self, layout: &Layout, hashes: &[KeyHash]) {
        // A lone request has nothing to overlap with.
        for group in hashes.chunks(GROUP).filter(|group| group.len() > 1) {
            let mut buckets = [None; GROUP];
            for (bucket, hash) in buckets.iter_mut().zip(group) {
                *bucket = layout
                    .holding(*hash)
                    .inspect(|held| _ = black_box(held.is_locked()));
            }
            let (mut guards, mut guard_of) = ([const { None }; GROUP], [0; GROUP]);
            for (index, bucket) in buckets[..group.len()].iter().enumerate() {
                guards[index] = bucket.and_then(|held| held.try_lock());
                let is_same = |other: &Option<_>| other.map(Arc::as_ptr) == bucket.map(Arc::as_ptr);
                guard_of[index] = if guards[index].is_some() {
                    index
                } else {
                    buckets.iter().position(is_same).unwrap_or(index)
                };
            }
            for (hash, guard) in group.iter().zip(guard_of) {
                if let Some(bucket) = &mut guards[guard] {
                    bucket.contents.table().prefetch(self.mixer.mix(*hash));
                }
            }
        }
    }
}
