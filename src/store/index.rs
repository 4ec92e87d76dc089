//! Finds an item by its key within one bucket.

use hashbrown::HashTable;

use super::Item;
use super::slot::{Lent, Slot};
use crate::placement::KeyHash;

/// An index is divided into a few hash tables and later into many, so that growing never rehashes much at once.
/// The largest has twice the share of the smallest, so they double in turn, and are never all half empty.
const FEW: usize = 4;
const MANY: usize = 64;
const FIRST_DIVISION: usize = 448;
/// Buckets fill evenly, so each takes a size between this and twice this, or all would divide at one moment.
const SECOND_DIVISION: usize = 1500;

/// A key's hash after mixing. Its top 7 bits tag a slot, the next 10 pick a part, and the rest a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct IndexHash(pub(super) u32);

impl IndexHash {
    #[inline]
    fn wide(self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.0)
    }
}

/// A secret that keeps clients from choosing keys that collide: MD5 has no key, and its low bits are
/// equal within a bucket.
#[derive(Clone, Copy)]
pub struct Mixer(pub [u64; 2]);

impl Mixer {
    #[inline]
    pub fn mix(&self, hash: KeyHash) -> IndexHash {
        let fold = |left: u64, right: u64| {
            let product = u128::from(left) * u128::from(right);
            (product >> 64) as u64 ^ product as u64
        };
        IndexHash(
            fold(fold(hash.0 ^ self.0[0], 0x9E37_79B9_7F4A_7C15) ^ self.0[1], 0xD6E8_FEB8_6659_FD93) as u32
        )
    }
}

pub(super) struct Index {
    parts: Vec<HashTable<Slot>>,
    items: usize,
    divides_at: usize,
    /// What the parts have allocated.
    bytes: usize,
}

fn rehash(slot: &Slot) -> u64 {
    slot.item().hash().wide()
}

impl Index {
    pub fn new() -> Self {
        Self { parts: vec![HashTable::new()], items: 0, divides_at: FIRST_DIVISION, bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    fn part(&self, hash: IndexHash) -> usize {
        // Close to log2(1 + x), for x from 0 to 1 in 1024ths.
        let x = (hash.0 >> 15) as usize & 1023;
        ((x * 1024 + x * (1024 - x) * 11 / 32) * self.parts.len()) >> 20
    }

    #[inline]
    pub fn find(&self, hash: IndexHash, mut wanted: impl FnMut(&Item) -> bool) -> Option<Lent<'_>> {
        self.parts[self.part(hash)].find(hash.wide(), |slot| wanted(&slot.item())).map(Slot::item)
    }

    #[inline]
    pub fn slot(&mut self, hash: IndexHash, mut wanted: impl FnMut(&Item) -> bool) -> Option<&mut Slot> {
        let part = self.part(hash);
        self.parts[part].find_mut(hash.wide(), |slot| wanted(&slot.item()))
    }

    /// A guess that reads no item.
    #[inline]
    pub fn likeliest(&self, hash: IndexHash) -> Option<Lent<'_>> {
        self.find(hash, |_| true)
    }

    pub fn with_hash(&self, hash: IndexHash) -> impl Iterator<Item = Lent<'_>> {
        let near = self.parts[self.part(hash)].iter_hash(hash.wide());
        near.map(Slot::item).filter(move |item| item.hash() == hash)
    }

    /// The key must not be present.
    pub fn insert(&mut self, item: Item) {
        if self.items >= self.divides_at {
            let (parts, divides_at) = match self.parts.len() {
                1 => (FEW, SECOND_DIVISION + item.hash().0 as usize % SECOND_DIVISION),
                _ => (MANY, usize::MAX),
            };
            let divided = Self {
                parts: (0..parts).map(|_| HashTable::new()).collect(),
                items: 0,
                divides_at,
                bytes: 0,
            };
            let slots = std::mem::replace(self, divided).parts.into_iter().flatten();
            slots.for_each(|slot| self.insert(slot.into_item()));
        }
        self.resizing(item.hash(), |part| {
            _ = part.insert_unique(item.hash().wide(), Slot::new(item), rehash)
        });
    }

    pub fn remove(&mut self, hash: IndexHash, mut wanted: impl FnMut(&Item) -> bool) -> Option<Item> {
        self.resizing(hash, |part| {
            let (slot, _) = part.find_entry(hash.wide(), |slot| wanted(&slot.item())).ok()?.remove();
            if part.len() < part.num_buckets() / 8 || part.is_empty() {
                part.shrink_to(2 * part.len(), rehash);
            }
            Some(slot.into_item())
        })
    }

    fn resizing<T>(&mut self, hash: IndexHash, change: impl FnOnce(&mut HashTable<Slot>) -> T) -> T {
        let part = self.part(hash);
        let part = &mut self.parts[part];
        (self.items, self.bytes) = (self.items - part.len(), self.bytes - part.allocation_size());
        let result = change(part);
        (self.items, self.bytes) = (self.items + part.len(), self.bytes + part.allocation_size());
        result
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Attributes, Memory};
    use super::*;

    #[test]
    fn indexes_that_fill_evenly_divide_at_different_sizes() {
        let (memory, mut random) = (Memory::new(0), fastrand::Rng::with_seed(6));
        let mut size_at_division = || {
            let mut index = Index::new();
            while index.parts.len() < MANY {
                index.insert(Item::new(
                    &memory,
                    IndexHash(random.u32(..)),
                    b"",
                    0,
                    [b""; 2],
                    Attributes::default(),
                ));
            }
            index.items
        };
        let mut sizes: Vec<usize> = (0..20).map(|_| size_at_division()).collect();
        sizes.sort_unstable();
        assert!(sizes[0] + SECOND_DIVISION / 2 < sizes[19] && sizes[19] <= 2 * SECOND_DIVISION, "{sizes:?}");
    }
}
