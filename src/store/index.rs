//! Finds an item by its key within one bucket.

use hashbrown::HashTable;

use super::Item;
use crate::placement::KeyHash;

/// An index this large becomes `PARTS` hash tables, so that growing never rehashes much at once.
const PARTITION_AT: usize = 14_000;
const PARTS: usize = 64;

/// A key's hash after mixing. Its top 7 bits tag a slot, the next 6 pick a part, and the rest a slot.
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
    parts: Vec<HashTable<Item>>,
    /// What the parts have allocated.
    bytes: usize,
}

fn rehash(item: &Item) -> u64 {
    item.hash().wide()
}

impl Index {
    pub fn new() -> Self {
        Self { parts: vec![HashTable::new()], bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    fn part(&self, hash: IndexHash) -> usize {
        (hash.0 >> 19) as usize & (self.parts.len() - 1)
    }

    #[inline]
    pub fn find(&self, hash: IndexHash, wanted: impl FnMut(&Item) -> bool) -> Option<&Item> {
        self.parts[self.part(hash)].find(hash.wide(), wanted)
    }

    #[inline]
    pub fn find_mut(&mut self, hash: IndexHash, wanted: impl FnMut(&Item) -> bool) -> Option<&mut Item> {
        let part = self.part(hash);
        self.parts[part].find_mut(hash.wide(), wanted)
    }

    pub fn with_hash(&self, hash: IndexHash) -> impl Iterator<Item = &Item> {
        self.parts[self.part(hash)].iter_hash(hash.wide()).filter(move |item| item.hash() == hash)
    }

    /// The key must not be present.
    pub fn insert(&mut self, item: Item) {
        if let [whole] = &mut self.parts[..]
            && whole.len() >= PARTITION_AT
        {
            let whole = std::mem::take(whole);
            self.parts = (0..PARTS).map(|_| HashTable::with_capacity(2 * PARTITION_AT / PARTS)).collect();
            self.bytes = self.parts.iter().map(HashTable::allocation_size).sum();
            whole.into_iter().for_each(|item| self.insert(item));
        }
        self.resizing(item.hash(), |part| _ = part.insert_unique(rehash(&item), item, rehash));
    }

    pub fn remove(&mut self, hash: IndexHash, wanted: impl FnMut(&Item) -> bool) -> Option<Item> {
        self.resizing(hash, |part| {
            let (item, _) = part.find_entry(hash.wide(), wanted).ok()?.remove();
            if part.len() < part.num_buckets() / 8 || part.is_empty() {
                part.shrink_to(2 * part.len(), rehash);
            }
            Some(item)
        })
    }

    fn resizing<T>(&mut self, hash: IndexHash, change: impl FnOnce(&mut HashTable<Item>) -> T) -> T {
        let part = self.part(hash);
        let part = &mut self.parts[part];
        self.bytes -= part.allocation_size();
        let result = change(part);
        self.bytes += part.allocation_size();
        result
    }
}
