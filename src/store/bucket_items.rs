//! A bucket's items: those in its own table and, just after a split, those still in its parent's.
//!
//! A split moves no item. The children start empty and share the parent's table. A child adopts a
//! key from there when the key is first asked for, and the rest follow in slices.

use std::sync::Arc;

use parking_lot::Mutex;

use super::eviction::EvictionState;
use super::hash::IndexHash;
use super::item::Item;
use super::table::ItemTable;

/// The table of a bucket that was split. It is locked after any bucket, and never together with
/// another parent's table.
pub type ParentTable = Arc<Mutex<ItemTable>>;

/// A parent's table, and the fraction of its keys that belong to one descendant.
struct ParentShare {
    table: ParentTable,
    fraction: f64,
}

pub struct BucketItems {
    table: ItemTable,
    /// There are several if a child is split again before it has adopted all of its items.
    parents: Vec<ParentShare>,
}

pub struct BucketSize {
    pub items: usize,
    pub bytes: usize,
}

impl BucketItems {
    pub fn new(table: ItemTable) -> Self {
        Self {
            table,
            parents: Vec::new(),
        }
    }

    /// The bucket's own table. Call [`Self::adopt`] before looking for a key in it or storing one.
    #[inline]
    pub fn table(&mut self) -> &mut ItemTable {
        &mut self.table
    }

    /// Moves this key's item into the bucket's own table, if a parent's table still has it.
    #[inline]
    pub fn adopt(&mut self, hash: IndexHash, key: &[u8]) {
        if !self.parents.is_empty() {
            self.adopt_from_parents(hash, key);
        }
    }

    #[cold]
    fn adopt_from_parents(&mut self, hash: IndexHash, key: &[u8]) {
        self.drop_empty_parents();
        let mut parents = self.parents.iter();
        if let Some(item) = parents.find_map(|parent| parent.table.lock().remove(hash, key)) {
            let state = EvictionState::of(&item);
            self.table.insert_with_state(item, state);
        }
    }

    /// Whether the bucket's own table has all of its items.
    pub fn has_adopted_all(&mut self) -> bool {
        self.drop_empty_parents();
        self.parents.is_empty()
    }

    fn drop_empty_parents(&mut self) {
        self.parents
            .retain(|parent| parent.table.lock().items() > 0);
    }

    pub(super) fn has_parents(&self) -> bool {
        !self.parents.is_empty()
    }

    /// Shows `visit` every item with a hash from `first` to the one that is returned, in the bucket's
    /// own table and in its parents'. That range lies within one part of each table's index.
    pub(super) fn visit_part(&self, first: IndexHash, mut visit: impl FnMut(&Item)) -> IndexHash {
        let mut last = self.table.index().last_of_part(first);
        for parent in &self.parents {
            // A parent's table gains no item, so its parts are not divided before it is read.
            let end = parent.table.lock().index().last_of_part(first);
            last = IndexHash(last.0.min(end.0));
        }
        let mut visit_table = |table: &ItemTable| {
            for item in table.index().between(first, last) {
                visit(&item);
            }
        };
        visit_table(&self.table);
        for parent in &self.parents {
            visit_table(&parent.table.lock());
        }
        last
    }

    /// Includes an estimate for the items that are still in parents' tables.
    pub fn size(&self) -> BucketSize {
        let mut size = BucketSize {
            items: self.table.items(),
            bytes: self.table.bytes(),
        };
        for parent in &self.parents {
            let table = parent.table.lock();
            size.items += (table.items() as f64 * parent.fraction) as usize;
            size.bytes += (table.bytes() as f64 * parent.fraction) as usize;
        }
        size
    }

    /// Empties the bucket at once, and returns the table to be freed in slices.
    pub fn clear(&mut self) -> ItemTable {
        self.parents.clear();
        self.table.take()
    }

    /// Empties the bucket, and returns its items for its children.
    pub fn split(&mut self) -> SplitItems {
        SplitItems {
            table: Arc::new(Mutex::new(self.table.take())),
            earlier: std::mem::take(&mut self.parents),
        }
    }
}

/// The items of a bucket that is being split.
pub struct SplitItems {
    table: ParentTable,
    /// The bucket's shares of its own ancestors' tables.
    earlier: Vec<ParentShare>,
}

impl SplitItems {
    /// `fraction` is the child's part of the keys of the bucket that is split.
    pub fn give_to(&self, child: &mut BucketItems, fraction: f64) {
        let earlier = self.earlier.iter().map(|share| ParentShare {
            table: share.table.clone(),
            fraction: share.fraction * fraction,
        });
        let table = self.table.clone();
        child.parents = earlier.chain([ParentShare { table, fraction }]).collect();
    }

    pub fn into_parent_table(self) -> ParentTable {
        self.table
    }
}
