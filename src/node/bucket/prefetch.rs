//! Starts loading the items of several requests, so that their waits for memory overlap.
//!
//! Reaching an item takes four loads, each of which needs the one before. The loads for different
//! keys overlap only if nothing is locked or unlocked between them, so all the buckets of a group
//! are locked first.

use std::hint::black_box;
use std::sync::Arc;

use super::layout::Layout;
use super::storage::Storage;
use crate::placement::KeyHash;

pub const PREFETCH_GROUP: usize = 16;

/// This waits for no lock, and so may hold several. A key whose bucket is busy is skipped.
pub fn prefetch(layout: &Layout, storage: &Storage, hashes: &[KeyHash]) {
    // A lone request has nothing to overlap with.
    for group in hashes
        .chunks(PREFETCH_GROUP)
        .filter(|group| group.len() > 1)
    {
        let mut buckets = [None; PREFETCH_GROUP];
        for (bucket, hash) in buckets.iter_mut().zip(group) {
            *bucket = layout.bucket_of(*hash);
            if let Some(held) = bucket {
                // Loads the lock into the processor's cache.
                black_box(held.is_locked());
            }
        }

        let mut guards = [const { None }; PREFETCH_GROUP];
        // A key shares the guard of an earlier key in the same bucket.
        let mut guard_of_key = [0; PREFETCH_GROUP];
        for (index, bucket) in buckets[..group.len()].iter().enumerate() {
            guards[index] = bucket.and_then(|held| held.try_lock());
            let is_same = |other: &Option<_>| other.map(Arc::as_ptr) == bucket.map(Arc::as_ptr);
            guard_of_key[index] = if guards[index].is_some() {
                index
            } else {
                buckets.iter().position(is_same).unwrap_or(index)
            };
        }

        for (hash, guard) in group.iter().zip(guard_of_key) {
            if let Some(bucket) = &mut guards[guard] {
                bucket.table().prefetch(storage.index_hash(*hash));
            }
        }
    }
}
