//! What a bucket holds: its own table and, just after a split, a claim on what is left of its parent's.
//!
//! A split moves no item. The children start empty and share the parent's table as a remainder; a key is
//! pulled from there when it is first asked for, and the rest follow in slices.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{EvictionState, IndexHash, ItemTable};

/// Locked only while holding no other remainder's lock, and after any bucket's.
pub type Remainder = Arc<Mutex<ItemTable>>;

pub struct Contents {
    table: ItemTable,
    /// Each with the fraction of its keys that belong here.
    inherited: Vec<(Remainder, f64)>,
}

impl Contents {
    pub fn new(table: ItemTable) -> Self {
        Self {
            table,
            inherited: Vec::new(),
        }
    }

    /// The table, holding this key's item if the bucket has one.
    #[inline]
    pub fn for_key(&mut self, hash: IndexHash, key: &[u8]) -> &mut ItemTable {
        if !self.inherited.is_empty() {
            self.pull(hash, key);
        }
        &mut self.table
    }

    #[cold]
    fn pull(&mut self, hash: IndexHash, key: &[u8]) {
        self.settle();
        if let Some(item) = self
            .inherited
            .iter()
            .find_map(|(remainder, _)| remainder.lock().remove(hash, key))
        {
            self.table.insert_as(EvictionState::of(&item), item);
        }
    }

    /// Lets go of remainders that are used up, and says whether the table now has all of the bucket.
    pub fn settle(&mut self) -> bool {
        self.inherited
            .retain(|(remainder, _)| remainder.lock().items() > 0);
        self.inherited.is_empty()
    }

    /// Items and bytes, with an estimate for those still in remainders.
    pub fn size(&self) -> (usize, usize) {
        self.inherited.iter().fold(
            (self.table.items(), self.table.bytes()),
            |(items, bytes), (remainder, share)| {
                let remainder = remainder.lock();
                (
                    items + (remainder.items() as f64 * share) as usize,
                    bytes + (remainder.bytes() as f64 * share) as usize,
                )
            },
        )
    }

    /// The items pulled in so far.
    pub fn table(&mut self) -> &mut ItemTable {
        &mut self.table
    }

    /// Empties the bucket at once, and returns the table to be freed in slices.
    pub fn clear(&mut self) -> ItemTable {
        self.inherited.clear();
        self.table.take()
    }

    /// Empties the bucket for a split. Returns the new remainder, and a function that gives a child its claim,
    /// from its fraction of this bucket.
    pub fn bequeath(&mut self) -> (Remainder, impl Fn(&mut Self, f64) + use<>) {
        let remainder = Arc::new(Mutex::new(self.table.take()));
        let mut inherited = std::mem::take(&mut self.inherited);
        inherited.push((remainder.clone(), 1.0));
        (remainder, move |child, fraction| {
            child.inherited = inherited
                .iter()
                .map(|(remainder, share)| (remainder.clone(), share * fraction))
                .collect();
        })
    }
}
