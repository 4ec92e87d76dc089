//! A hash table that never rehashes more than about a thousand entries at once, however many it
//! has.
//!
//! This is spiral storage. With `n` parts, they are numbered from `n` to `2n - 1`, and each covers
//! a range of hashes in inverse proportion to its number. The table grows by dividing part `n` into
//! `2n` and `2n + 1`. Since the largest part has twice the share of the smallest, they double in
//! turn, and are never all half empty.

use hashbrown::HashTable;

use super::hash::IndexHash;

/// The largest part then has about 865 entries, which is just short of doubling.
const MEAN_PART: usize = 600;

pub(super) trait Hashed {
    fn hash(&self) -> IndexHash;
}

pub(super) struct SpiralTable<T> {
    /// Part `2n` has the place that `n` had, and `2n + 1` a new one.
    parts: Vec<HashTable<T>>,
    entries: usize,
    /// What the parts have allocated.
    bytes: usize,
}

/// Where among `parts` a hash belongs. Its top bits decide.
#[inline]
fn place(hash: IndexHash, parts: usize) -> usize {
    // Close to 2 to the power of x, with 32 bits after the point in both.
    let x = u64::from(hash.0);
    let power = (1 << 32) + x - ((x * ((1 << 32) - x)) >> 32) * 11 / 32;
    let finest = (power >> (31 - (parts | 1).ilog2())) as usize;
    let number = finest >> usize::from(finest >= 2 * parts);
    number >> (number.trailing_zeros() + 1)
}

/// The 64-bit hash for a part's own table, which takes a slot from its low bits and a tag from its
/// top ones.
#[inline]
fn wide(hash: IndexHash) -> u64 {
    u64::from(hash.0).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

fn rehash(entry: &impl Hashed) -> u64 {
    wide(entry.hash())
}

impl<T> Default for SpiralTable<T> {
    fn default() -> Self {
        Self {
            parts: Vec::new(),
            entries: 0,
            bytes: 0,
        }
    }
}

impl<T: Hashed> SpiralTable<T> {
    pub fn bytes(&self) -> usize {
        self.bytes + self.parts.capacity() * size_of::<HashTable<T>>()
    }

    #[inline]
    fn part(&self, hash: IndexHash) -> Option<&HashTable<T>> {
        self.parts.get(place(hash, self.parts.len()))
    }

    /// `wanted` is shown the entries with this hash, and now and then another.
    #[inline]
    pub fn find(&self, hash: IndexHash, wanted: impl FnMut(&T) -> bool) -> Option<&T> {
        self.part(hash)?.find(wide(hash), wanted)
    }

    #[inline]
    pub fn find_mut(&mut self, hash: IndexHash, wanted: impl FnMut(&T) -> bool) -> Option<&mut T> {
        let place = place(hash, self.parts.len());
        self.parts.get_mut(place)?.find_mut(wide(hash), wanted)
    }

    pub fn with_hash(&self, hash: IndexHash) -> impl Iterator<Item = &T> {
        let near = self
            .part(hash)
            .into_iter()
            .flat_map(move |part| part.iter_hash(wide(hash)));
        near.filter(move |entry| entry.hash() == hash)
    }

    /// The greatest hash that belongs to the same part as this one.
    pub fn last_of_part(&self, hash: IndexHash) -> IndexHash {
        let place_of = |hash| place(IndexHash(hash), self.parts.len());
        let own_place = place_of(hash.0);
        // A part's hashes are one range, so its end can be found bit by bit.
        let mut last = hash.0;
        for bit in (0..u32::BITS).rev() {
            let further = last.checked_add(1 << bit);
            last = further
                .filter(|further| place_of(*further) == own_place)
                .unwrap_or(last);
        }
        IndexHash(last)
    }

    /// All the entries of the part that this hash belongs to.
    pub fn entries_of_part(&self, hash: IndexHash) -> impl Iterator<Item = &T> {
        self.part(hash).into_iter().flatten()
    }

    pub fn insert(&mut self, entry: T) {
        if self.entries >= self.parts.len() * MEAN_PART {
            self.add_a_part();
        }
        self.put(entry);
    }

    pub fn remove(&mut self, hash: IndexHash, wanted: impl FnMut(&T) -> bool) -> Option<T> {
        let removed = self.resizing(place(hash, self.parts.len()), |part| {
            let (entry, _) = part.find_entry(wide(hash), wanted).ok()?.remove();
            if part.len() < part.num_buckets() / 8 || part.is_empty() {
                part.shrink_to(2 * part.len(), rehash);
            }
            Some(entry)
        })??;
        if self.entries == 0 {
            *self = Self::default();
        }
        Some(removed)
    }

    fn put(&mut self, entry: T) {
        let hash = entry.hash();
        self.resizing(place(hash, self.parts.len()), |part| {
            _ = part.insert_unique(wide(hash), entry, rehash)
        });
    }

    #[cold]
    fn add_a_part(&mut self) {
        let number = self.parts.len();
        if number == 0 {
            self.parts = Vec::from([HashTable::new()]);
            return;
        }
        let first = number >> (number.trailing_zeros() + 1);
        let entries = self.resizing(first, std::mem::take).unwrap_or_default();
        self.parts.push(HashTable::new());
        for half in [first, number] {
            self.resizing(half, |part| part.reserve(entries.len() * 9 / 16, rehash));
        }
        // The hashes are read in a loop of their own, so that the waits for memory overlap.
        for entry in &entries {
            std::hint::black_box(entry.hash());
        }
        for entry in entries {
            self.put(entry);
        }
    }

    /// Changes one part, and keeps the sums of entries and bytes right.
    fn resizing<R>(
        &mut self,
        place: usize,
        change: impl FnOnce(&mut HashTable<T>) -> R,
    ) -> Option<R> {
        let part = self.parts.get_mut(place)?;
        self.entries -= part.len();
        self.bytes -= part.allocation_size();
        let result = change(part);
        self.entries += part.len();
        self.bytes += part.allocation_size();
        Some(result)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    thread_local! {
        static READS: Cell<usize> = const { Cell::new(0) };
    }

    impl Hashed for u32 {
        fn hash(&self) -> IndexHash {
            READS.set(READS.get() + 1);
            IndexHash(*self)
        }
    }

    #[test]
    fn a_new_part_takes_hashes_only_from_the_one_that_is_divided() {
        let mut random = fastrand::Rng::with_seed(2);
        for parts in (1..300).chain([65_535, 65_536, 1 << 22]) {
            for hash in [0, u32::MAX]
                .into_iter()
                .chain((0..500).map(|_| random.u32(..)))
                .map(IndexHash)
            {
                let (before, after) = (place(hash, parts), place(hash, parts + 1));
                let divided = parts >> (parts.trailing_zeros() + 1);
                assert!(before < parts && (after == before || (before, after) == (divided, parts)));
            }
        }
    }

    #[test]
    fn no_change_reads_many_entries_however_many_there_are() {
        let (mut parts, mut random) = (SpiralTable::default(), fastrand::Rng::with_seed(6));
        let hashes: Vec<u32> = (0..300_000).map(|_| random.u32(..)).collect();
        for &hash in &hashes {
            parts.insert(hash);
            assert!(READS.take() < 3000);
        }
        for &hash in &hashes {
            assert_eq!(
                parts.remove(IndexHash(hash), |entry| *entry == hash),
                Some(hash)
            );
            assert!(READS.take() < 300);
        }
        assert_eq!(parts.bytes(), 0);
    }
}
