//! A node's view of one version of the map: the bucket of every hash, and the buckets that it holds.

use std::sync::Arc;

use super::bucket::Held;
use crate::cluster::ClusterState;
use crate::placement::NodeId;
use crate::placement::{Bucket, KeyHash, Table};
use crate::store::{Contents, Item};

#[derive(Default)]
pub struct Layout {
    pub state: Option<Arc<ClusterState>>,
    /// `None` while this process is not up in that state, and so holds nothing.
    pub incarnation: Option<u64>,
    pub table: Option<Table<(Bucket, Option<Arc<Held>>)>>,
    /// In bucket order.
    pub held: Vec<Arc<Held>>,
}

impl Layout {
    pub fn version(&self) -> u64 {
        self.state.as_ref().map_or(0, |state| state.version)
    }

    #[inline]
    pub fn holding(&self, hash: KeyHash) -> Option<&Arc<Held>> {
        self.table.as_ref()?.get(hash).1.as_ref()
    }

    /// Uses up `items`, running `work` on each whose bucket is held, with that bucket locked.
    pub fn with_each(&self, items: &mut Vec<Item>, mut work: impl FnMut(&mut Contents, &Item)) {
        let mut hashes = Vec::with_capacity(items.len());
        KeyHash::of_each(items.iter().map(Item::key), &mut hashes);
        for (item, hash) in items.drain(..).zip(hashes) {
            if let Some(held) = self.holding(hash) {
                work(&mut held.lock().contents, &item);
            }
        }
    }

    pub fn exactly(&self, bucket: Bucket) -> Option<&Arc<Held>> {
        self.held
            .binary_search_by_key(&bucket, |held| held.id)
            .ok()
            .map(|index| &self.held[index])
    }

    /// The bucket, or those that it has been split into.
    pub fn within(&self, bucket: Bucket) -> Vec<Arc<Held>> {
        match self.exactly(bucket) {
            Some(held) => vec![held.clone()],
            None => self
                .held
                .iter()
                .filter(|held| bucket.covers(held.id))
                .cloned()
                .collect(),
        }
    }

    /// `BUCKET VERSION ADDRESS` for a key whose primary is another node.
    pub fn redirect(&self, hash: KeyHash, own: NodeId) -> Option<String> {
        let (state, (bucket, _)) = (self.state.as_ref()?, self.table.as_ref()?.get(hash));
        let primary = state
            .buckets
            .get(bucket)?
            .primary
            .filter(|primary| *primary != own)?;
        Some(format!(
            "{bucket} {} {}",
            state.version,
            state.addr(primary)
        ))
    }
}
