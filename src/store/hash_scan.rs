//! A scan of a bucket in the order of its index, which meets each key at most once, and can go on
//! in any copy of the bucket or in its children.
//!
//! Each process has a [`Mixer`] of its own, and so an order of its own. A cursor therefore says, for
//! each mixer that the scan has used, up to which hash it has come. That describes a set of keys
//! without reference to any table, so nothing that happens to the tables can make it wrong.

use serde::{Deserialize, Serialize};

use super::bucket_items::BucketItems;
use super::hash::{IndexHash, Mixer};
use super::item::Item;
use crate::placement::{Bucket, KeyHash};

/// The default is the start of a scan.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct HashCursor(Vec<ScannedHashes>);

/// The keys whose hash under `mixer` is at most `last`.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct ScannedHashes {
    mixer: [u64; 2],
    last: u32,
}

impl ScannedHashes {
    fn hold(self, hash: KeyHash) -> bool {
        Mixer(self.mixer).mix(hash).0 <= self.last
    }
}

impl HashCursor {
    pub fn is_done(&self) -> bool {
        self.0.iter().any(|scanned| scanned.last == u32::MAX)
    }

    /// Shows `visit` the next items of `bucket`, which are in `items` and indexed with `mixer`.
    /// Returns how many items it looked at: at most about a thousand of each table. No item is
    /// changed.
    pub fn next_slice(
        &mut self,
        bucket: Bucket,
        items: &BucketItems,
        mixer: Mixer,
        mut visit: impl FnMut(&Item),
    ) -> usize {
        if self.is_done() {
            return 0;
        }
        let own = self.0.iter().position(|scanned| scanned.mixer == mixer.0);
        let first = IndexHash(own.map_or(0, |own| self.0.remove(own).last + 1));
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::RestartListingElsewhere) {
            self.0.clear();
        }
        let elsewhere = &self.0;
        // A parent's table has the keys of the bucket's siblings too.
        let needs_key_hash = items.has_parents() || !elsewhere.is_empty();
        let is_due = |hash| bucket.holds(hash) && !elsewhere.iter().any(|other| other.hold(hash));
        let mut looked_at = 0;
        let last = items.visit_part(first, |item| {
            looked_at += 1;
            if !needs_key_hash || is_due(KeyHash::of(item.key())) {
                visit(item);
            }
        });
        self.0.push(ScannedHashes {
            mixer: mixer.0,
            last: last.0,
        });
        looked_at
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::sync::Arc;

    use super::*;
    use crate::store::{Attributes, ItemTable, Memory};

    const KEYS: u32 = 6000;

    /// One process's copy of a bucket.
    struct Copy {
        bucket: Bucket,
        mixer: Mixer,
        items: BucketItems,
    }

    impl Copy {
        fn empty(bucket: Bucket, mixer: Mixer) -> Self {
            let table = ItemTable::new(Arc::new(Memory::new(usize::MAX / 2)));
            Self {
                bucket,
                mixer,
                items: BucketItems::new(table),
            }
        }

        fn full(secret: u64) -> Self {
            let mut copy = Self::empty(Bucket::new(1, 0).unwrap(), Mixer([secret, 7]));
            (0..KEYS).for_each(|key| copy.store(key));
            copy
        }

        fn store(&mut self, key: u32) {
            let key = &key.to_le_bytes();
            if self.bucket.holds(KeyHash::of(key)) {
                let hash = self.mixer.mix(KeyHash::of(key));
                self.items.adopt(hash, key);
                let table = self.items.table();
                table.insert(table.new_item(hash, key, 0, [&[]; 2], Attributes::default()));
            }
        }

        fn scan_slice(&self, cursor: &mut HashCursor, met: &mut BTreeSet<u32>) {
            let looked_at = cursor.next_slice(self.bucket, &self.items, self.mixer, |item| {
                let key = u32::from_le_bytes(item.key().try_into().unwrap());
                assert!(met.insert(key), "{key} was met twice");
            });
            assert!(looked_at < 1500, "{looked_at}");
        }
    }

    #[test]
    fn each_key_is_met_once_across_copies_that_grow() {
        let mut copies = [1, 2, 3].map(Copy::full);
        let (mut cursor, mut met) = (HashCursor::default(), BTreeSet::new());
        let mut slices = 0;
        while !cursor.is_done() {
            let copy = &mut copies[slices as usize % 3];
            copy.scan_slice(&mut cursor, &mut met);
            slices += 1;
            (0..300).for_each(|key| copy.store(slices * KEYS + key));
        }
        assert!(slices > 9 && cursor.0.len() == 3);
        assert!(met.range(..KEYS).copied().eq(0..KEYS));
    }

    #[test]
    fn children_go_on_from_their_parents_cursor_while_they_adopt_items() {
        let mut parent = Copy::full(1);
        let (mut cursor, mut met) = (HashCursor::default(), BTreeSet::new());
        parent.scan_slice(&mut cursor, &mut met);
        assert!(!met.is_empty() && !cursor.is_done());
        let items = parent.items.split();
        for bucket in parent.bucket.children().unwrap() {
            let mut child = Copy::empty(bucket, parent.mixer);
            items.give_to(&mut child.items, bucket.share());
            let mut cursor = cursor.clone();
            let mut keys = 0..KEYS;
            while !cursor.is_done() {
                child.scan_slice(&mut cursor, &mut met);
                keys.by_ref().take(200).for_each(|key| child.store(key));
            }
            assert!(!child.items.has_adopted_all());
        }
        assert!(met.into_iter().eq(0..KEYS));
    }
}
