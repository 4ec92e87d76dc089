//! A node's view of one map version: the bucket of every hash, and the buckets that the node holds.
//! A layout never changes. A new map version gets a new layout, which shares the buckets that stay.

use std::sync::Arc;
use std::vec::Drain;

use super::state::HeldBucket;
use crate::cluster::ClusterState;
use crate::node::old_pool::ImportMode;
use crate::placement::{Bucket, Incarnation, KeyHash, NodeId, Table};
use crate::store::{BucketItems, Item};

/// The default is the layout of a node that has no map yet.
#[derive(Default)]
pub struct Layout {
    state: Option<Arc<ClusterState>>,
    incarnation: Option<Incarnation>,
    /// Every bucket of the map, with this node's copy if it has one.
    table: Option<Table<(Bucket, Option<Arc<HeldBucket>>)>>,
    held: Vec<Arc<HeldBucket>>,
    shares: KeyShares,
    import: ImportMode,
}

/// The fractions of the cluster's keys that a node holds in each role.
#[derive(Clone, Copy, Default)]
pub struct KeyShares {
    pub primaries: f64,
    pub backups: f64,
}

/// What a node holds at one moment.
#[derive(Default)]
pub struct Census {
    pub primaries: RoleTotals,
    pub backups: RoleTotals,
}

#[derive(Default)]
pub struct RoleTotals {
    pub buckets: u64,
    pub items: u64,
    pub bytes: u64,
}

impl Census {
    pub fn items(&self) -> u64 {
        self.primaries.items + self.backups.items
    }
}

impl Layout {
    /// `held` is in bucket order, and `shares` is its sum.
    pub fn new(
        state: Arc<ClusterState>,
        incarnation: Option<Incarnation>,
        held: Vec<Arc<HeldBucket>>,
        shares: KeyShares,
        import: ImportMode,
    ) -> Self {
        debug_assert!(held.is_sorted_by_key(|held| held.id()));
        debug_assert!(incarnation.is_some() || held.is_empty());
        let slot = |&bucket: &Bucket| (bucket, (bucket, find(&held, bucket).cloned()));
        let table = Table::new(state.buckets.keys().map(slot)).ok();
        Self {
            state: Some(state),
            incarnation,
            table,
            held,
            shares,
            import,
        }
    }

    pub fn state(&self) -> Option<&Arc<ClusterState>> {
        self.state.as_ref()
    }

    pub fn version(&self) -> u64 {
        self.state.as_ref().map_or(0, |state| state.version)
    }

    /// `None` while this process is not up in the map, and so holds nothing.
    pub fn incarnation(&self) -> Option<Incarnation> {
        self.incarnation
    }

    /// That of every bucket. A request must take it from its bucket, under the lock.
    pub fn import(&self) -> &ImportMode {
        &self.import
    }

    /// The last map version at which an import emptied the cluster, or 0.
    #[inline]
    pub fn cleared(&self) -> u64 {
        let cleared = self.state.as_ref().and_then(|state| state.cleared);
        cleared.unwrap_or(0)
    }

    pub fn shares(&self) -> KeyShares {
        self.shares
    }

    /// In bucket order.
    #[inline]
    pub fn held(&self) -> &[Arc<HeldBucket>] {
        &self.held
    }

    /// The key's bucket, if this node holds it in any role.
    #[inline]
    pub fn bucket_of(&self, hash: KeyHash) -> Option<&Arc<HeldBucket>> {
        let (_, held) = self.table.as_ref()?.get(hash);
        held.as_ref()
    }

    pub fn get(&self, bucket: Bucket) -> Option<&Arc<HeldBucket>> {
        find(&self.held, bucket)
    }

    /// The bucket, or else the buckets that it has been split into.
    pub fn get_or_descendants(&self, bucket: Bucket) -> Vec<Arc<HeldBucket>> {
        if let Some(held) = self.get(bucket) {
            return vec![held.clone()];
        }
        let descendants = self.held.iter().filter(|held| bucket.covers(held.id()));
        descendants.cloned().collect()
    }

    /// Runs `work` on each item whose bucket this node holds, with that bucket locked.
    pub fn with_bucket_of_each(
        &self,
        items: Drain<'_, Item>,
        mut work: impl FnMut(&mut BucketItems, &Item),
    ) {
        let mut hashes = Vec::with_capacity(items.len());
        KeyHash::of_each(items.as_slice().iter().map(Item::key), &mut hashes);
        for (item, hash) in items.zip(hashes) {
            if let Some(held) = self.bucket_of(hash) {
                work(held.lock().items(), &item);
            }
        }
    }

    /// `BUCKET VERSION ADDRESS`, if the key's primary is another node.
    pub fn redirect(&self, hash: KeyHash, own_id: NodeId) -> Option<String> {
        let state = self.state.as_ref()?;
        let (bucket, _) = self.table.as_ref()?.get(hash);
        let primary = state.buckets.get(bucket)?.primary?;
        if primary == own_id {
            return None;
        }
        let addr = state.addr(primary);
        Some(format!("{bucket} {} {addr}", state.version))
    }

    /// Locks every bucket in turn.
    pub fn census(&self) -> Census {
        let mut census = Census::default();
        for held in &self.held {
            let bucket = held.lock();
            let totals = if bucket.role().is_primary() {
                &mut census.primaries
            } else {
                &mut census.backups
            };
            let size = bucket.size();
            totals.buckets += 1;
            totals.items += size.items as u64;
            totals.bytes += size.bytes as u64;
        }
        census
    }
}

fn find(sorted: &[Arc<HeldBucket>], bucket: Bucket) -> Option<&Arc<HeldBucket>> {
    let index = sorted
        .binary_search_by_key(&bucket, |held| held.id())
        .ok()?;
    Some(&sorted[index])
}
