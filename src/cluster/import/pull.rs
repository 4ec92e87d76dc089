//! Sends listed keys to their primaries, to be pulled, at the rate that the operator asked for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::members::{call_member, gone};
use super::spool::BatchLimit;
use crate::cluster::consensus::Consensus;
use crate::cluster::rpc::{Call, ControlClient, ImportCall, KeyList};
use crate::cluster::state::ClusterState;
use crate::cluster::timing::RETRY_INTERVAL;
use crate::placement::{KeyHash, NodeId, Table};

/// Clients' requests queue behind a batch on a node's connection to the old server, so a batch
/// should take about a millisecond.
const MAX_BATCH: BatchLimit = BatchLimit {
    keys: 2048,
    bytes: 4 << 20,
};
/// Under a limit on the rate, a batch has the keys of this part of a second. Each batch wakes every
/// node several times, which costs more than a few hundred pulls do.
const BATCHES_PER_SECOND: u32 = 10;
/// A copy that has fallen behind its rate makes up for at most this much.
const MAX_CATCH_UP: Duration = Duration::from_millis(200);

type PrimaryTable = Option<Table<Option<NodeId>>>;

/// Shared by the copies of all servers.
pub struct PullSender<'a> {
    consensus: &'a Consensus,
    client: &'a ControlClient,
    /// With the map version that it is of.
    primaries: Mutex<(u64, Arc<PrimaryTable>)>,
    /// When the rate lets the next batch go, and that rate.
    next_batch: Mutex<Option<(Instant, u32)>>,
}

impl<'a> PullSender<'a> {
    pub fn new(consensus: &'a Consensus, client: &'a ControlClient) -> Self {
        Self {
            consensus,
            client,
            primaries: Mutex::default(),
            next_batch: Mutex::default(),
        }
    }

    fn rate(&self) -> Option<u32> {
        self.consensus.state().import.as_ref()?.rate
    }

    pub fn batch_limit(&self) -> BatchLimit {
        let keys = self
            .rate()
            .map_or(u32::MAX, |rate| rate / BATCHES_PER_SECOND);
        BatchLimit {
            keys: MAX_BATCH.keys.min(keys as usize),
            ..MAX_BATCH
        }
    }

    /// Waits until the rate allows `count` more keys.
    pub async fn pace(&self, count: u64) {
        let Some(rate) = self.rate() else {
            *self.next_batch.lock() = None;
            return;
        };
        let now = Instant::now();
        let start = {
            let mut next_batch = self.next_batch.lock();
            let start = match *next_batch {
                Some((due, earlier_rate)) if earlier_rate == rate => {
                    due.max(now.checked_sub(MAX_CATCH_UP).unwrap_or(now))
                }
                _ => now,
            };
            *next_batch = Some((start + Duration::from_secs(count) / rate.max(1), rate));
            start
        };
        sleep_until(start).await;
    }

    /// Returns once each key is in the cluster and on its backups, or is not in the old pool.
    pub async fn pull_all(&self, mut keys: KeyList) {
        loop {
            keys = self.pull_once(&keys).await;
            if keys.is_empty() {
                return;
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Returns the keys that are still to be pulled.
    async fn pull_once(&self, keys: &KeyList) -> KeyList {
        let state = self.consensus.state();
        let primaries = self.primaries(&state).await;
        let keys: Vec<&[u8]> = keys.iter().collect();
        let mut hashes = Vec::with_capacity(keys.len());
        KeyHash::of_each(keys.iter().copied(), &mut hashes);
        let mut by_node = BTreeMap::<Option<NodeId>, KeyList>::new();
        for (key, hash) in keys.into_iter().zip(hashes) {
            let primary = Option::as_ref(&primaries).and_then(|table| *table.get(hash));
            by_node.entry(primary).or_default().push(key);
        }
        let pulls = by_node
            .into_iter()
            .map(|(node, keys)| self.pull_on(&state, node, keys));
        let mut left = KeyList::default();
        for keys in join_all(pulls).await {
            left.append(&keys);
        }
        left
    }

    async fn pull_on(&self, state: &ClusterState, node: Option<NodeId>, keys: KeyList) -> KeyList {
        let Some(node) = node else {
            return keys;
        };
        // A node need not have the newest map, so long as it knows of the copy.
        let call = Call::Import(ImportCall::Pull {
            version: state.import.as_ref().map_or(0, |import| import.round),
            keys: keys.clone(),
        });
        tokio::select! {
            biased;
            left = call_member(self.client, state, node, &call, ImportCall::TIMEOUT) => {
                left.unwrap_or(keys)
            }
            () = gone(self.consensus, state, node) => keys,
        }
    }

    async fn primaries(&self, state: &Arc<ClusterState>) -> Arc<PrimaryTable> {
        let (version, table) = self.primaries.lock().clone();
        if version == state.version {
            return table;
        }
        let build = |state: &ClusterState| {
            let buckets = state.buckets.iter();
            let primaries = buckets.map(|(bucket, assignment)| (*bucket, assignment.primary));
            Arc::new(Table::new(primaries).ok())
        };
        let table = state.compute(build).await;
        *self.primaries.lock() = (state.version, table.clone());
        table
    }
}
