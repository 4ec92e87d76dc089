//! Lets the simulation follow the primaries, and compare a backup with its primary.

use std::collections::BTreeMap;

use super::bucket::{Layout, SliceSize, SlicedScan};
use crate::placement::Bucket;
use crate::store::StatusBits;

/// Each key's value, flags, CAS token, and those status bits that are always streamed.
pub type ItemDump = BTreeMap<Vec<u8>, (Vec<u8>, u32, u64, StatusBits)>;

pub fn primary_buckets(layout: &Layout) -> Vec<Bucket> {
    let held = layout.held().iter();
    let primaries = held.filter(|held| held.lock().role().is_primary());
    primaries.map(|held| held.id()).collect()
}

pub fn dump(layout: &Layout) -> Vec<(Bucket, bool, ItemDump)> {
    let mut buckets = Vec::new();
    for held in layout.held() {
        let mut bucket = held.lock();
        let mut scan = SlicedScan::new(bucket.table(), SliceSize::of_items(usize::MAX));
        let mut items = ItemDump::new();
        for item in scan.next_slice(bucket.table()) {
            let cas = item.attributes().cas;
            let status = item.status().with(StatusBits::FETCHED, false);
            let contents = (item.value().to_vec(), item.flags(), cas, status);
            items.insert(item.key().to_vec(), contents);
        }
        buckets.push((held.id(), bucket.role().is_primary(), items));
    }
    buckets
}
