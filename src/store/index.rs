//! Finds an item by its key within one bucket.

use super::hash::IndexHash;
use super::item::Item;
use super::slot::{ItemRef, Slot};
use super::spiral::{Hashed, SpiralTable};

#[derive(Default)]
pub(super) struct Index(SpiralTable<Slot>);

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
    pub fn find(
        &self,
        hash: IndexHash,
        mut wanted: impl FnMut(&Item) -> bool,
    ) -> Option<ItemRef<'_>> {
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

    /// A guess at the item with this hash, which reads no item's memory.
    #[inline]
    pub fn likeliest(&self, hash: IndexHash) -> Option<ItemRef<'_>> {
        self.find(hash, |_| true)
    }

    pub fn with_hash(&self, hash: IndexHash) -> impl Iterator<Item = ItemRef<'_>> {
        self.0.with_hash(hash).map(Slot::item)
    }

    pub fn last_of_part(&self, hash: IndexHash) -> IndexHash {
        self.0.last_of_part(hash)
    }

    /// The items with a hash from `first` to `last`, which must belong to one part.
    pub fn between(&self, first: IndexHash, last: IndexHash) -> impl Iterator<Item = ItemRef<'_>> {
        debug_assert!(last.0 <= self.last_of_part(first).0);
        let items = self.0.entries_of_part(first).map(Slot::item);
        items.filter(move |item| (first.0..=last.0).contains(&item.hash().0))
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
