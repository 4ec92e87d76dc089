//! Finds an item by its key within one bucket.

use super::Item;
use super::parts::{Hashed, Parts};
use super::slot::{Lent, Slot};
use crate::placement::KeyHash;

/// A key's hash after mixing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexHash(pub(super) u32);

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
        IndexHash(fold(
            fold(hash.0 ^ self.0[0], 0x9E37_79B9_7F4A_7C15) ^ self.0[1],
            0xD6E8_FEB8_6659_FD93,
        ) as u32)
    }
}

#[derive(Default)]
pub(super) struct Index(Parts<Slot>);

impl Hashed for Slot {
    #[inline]
    fn hash(&self) -> IndexHash {
        self.item().hash()
    }
}

impl Index {
    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }

    #[inline]
    pub fn find(&self, hash: IndexHash, mut wanted: impl FnMut(&Item) -> bool) -> Option<Lent<'_>> {
        self.0
            .find(hash, |slot| wanted(&slot.item()))
            .map(Slot::item)
    }

    #[inline]
    pub fn slot(
        &mut self,
        hash: IndexHash,
        mut wanted: impl FnMut(&Item) -> bool,
    ) -> Option<&mut Slot> {
        self.0.find_mut(hash, |slot| wanted(&slot.item()))
    }

    /// A guess that reads no item.
    #[inline]
    pub fn likeliest(&self, hash: IndexHash) -> Option<Lent<'_>> {
        self.find(hash, |_| true)
    }

    pub fn with_hash(&self, hash: IndexHash) -> impl Iterator<Item = Lent<'_>> {
        self.0.with_hash(hash).map(Slot::item)
    }

    /// The key must not be present.
    pub fn insert(&mut self, item: Item) {
        self.0.insert(Slot::new(item));
    }

    pub fn remove(
        &mut self,
        hash: IndexHash,
        mut wanted: impl FnMut(&Item) -> bool,
    ) -> Option<Item> {
        self.0
            .remove(hash, |slot| wanted(&slot.item()))
            .map(Slot::into_item)
    }
}
