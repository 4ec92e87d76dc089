//! The pulls that the leader asks for, of keys that an old server has listed.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::importer::{Importer, PullOutcome};
use crate::cluster::rpc::KeyList;
use crate::node::bucket::PREFETCH_GROUP;
use crate::node::old_pool::KeyRoute;
use crate::node::stream::{BackupWait, Confirmation};
use crate::placement::KeyHash;
use crate::protocol::stock;
use crate::runtime::Workers;

#[derive(Clone)]
pub struct BackgroundPulls {
    importer: Arc<Importer>,
    workers: Workers,
}

/// What has come of one batch's keys so far.
struct BatchOutcome {
    /// For each key, whether the cluster has it or the old pool lacks it.
    is_done: Vec<bool>,
    backups: BackupWait,
}

impl BackgroundPulls {
    pub fn new(importer: Arc<Importer>, workers: Workers) -> Self {
        Self { importer, workers }
    }

    /// Waits until the node acts on `version`, and its relayed requests and deletes have ended.
    pub async fn settle(self, version: u64) {
        let layout = self.importer.layout();
        layout.wait_for_version(version).await;
        layout.load_full().import().drain_requests().await;
    }

    /// Returns the keys that are still to be pulled. The work is done on a worker.
    pub async fn pull(self, version: u64, keys: KeyList) -> KeyList {
        let (sender, left) = oneshot::channel();
        let importer = self.importer;
        let all = keys.clone();
        let _task = self.workers.spawn(async move {
            importer.layout().wait_for_version(version).await;
            let _ = sender.send(pull_batch(&importer, keys).await);
        });
        left.await.unwrap_or(all)
    }
}

async fn pull_batch(importer: &Arc<Importer>, list: KeyList) -> KeyList {
    if importer.leased_incarnation().is_none() {
        return list;
    }
    let keys: Vec<&[u8]> = list.iter().collect();
    let mut hashes = Vec::with_capacity(keys.len());
    KeyHash::of_each(keys.iter().copied(), &mut hashes);
    let outcome = Arc::new(Mutex::new(BatchOutcome {
        is_done: vec![false; keys.len()],
        backups: BackupWait::default(),
    }));
    // Nothing is sent on this. It closes when the last pull has been answered, or has failed.
    let (in_flight, mut all_ended) = mpsc::channel::<()>(1);
    for (index, (key, hash)) in keys.iter().zip(&hashes).enumerate() {
        if index.is_multiple_of(PREFETCH_GROUP) {
            importer.prefetch(&hashes[index..hashes.len().min(index + PREFETCH_GROUP)]);
        }
        let outcome = outcome.clone();
        let in_flight = in_flight.clone();
        pull_if_missing(importer, *hash, key, move |pulled| {
            outcome.lock().add(index, pulled);
            drop(in_flight);
        });
    }
    drop(in_flight);
    all_ended.recv().await;

    let backups = std::mem::take(&mut outcome.lock().backups);
    let is_confirmed = backups.wait().await == Confirmation::Confirmed;
    let mut left = KeyList::default();
    for (key, is_done) in keys.iter().zip(&outcome.lock().is_done) {
        if !(*is_done && is_confirmed) {
            left.push(key);
        }
    }
    left
}

/// `on_outcome` is dropped if the key cannot be pulled here and now.
fn pull_if_missing(
    importer: &Arc<Importer>,
    key_hash: KeyHash,
    key: &[u8],
    on_outcome: impl FnOnce(PullOutcome) + Send + 'static,
) {
    importer.with_bucket(key_hash, key, |bucket, hash| {
        // An item that has expired here has expired in the old pool too, or was deleted there.
        let is_here = bucket.table().get(hash, key).is_some();
        match bucket.import().route(key) {
            KeyRoute::Relay(_) | KeyRoute::Refuse => {}
            KeyRoute::Copy(_) if is_here => {
                let mut wait = BackupWait::default();
                bucket.backups().wait_for_all_keys(&mut wait);
                on_outcome(PullOutcome::Present(wait));
            }
            KeyRoute::Copy(_) if bucket.backups().are_backlogged() => {}
            KeyRoute::Copy(server) if stock::can_name(key) => {
                let _ = importer.pull(server, key_hash, key, bucket.generation(), on_outcome);
            }
            KeyRoute::Copy(_) | KeyRoute::Local => on_outcome(PullOutcome::Absent),
        }
    });
}

impl BatchOutcome {
    fn add(&mut self, index: usize, outcome: PullOutcome) {
        match outcome {
            PullOutcome::Dropped => return,
            PullOutcome::Present(mut wait) => self.backups.append(&mut wait),
            PullOutcome::Absent | PullOutcome::TooLarge => {}
        }
        self.is_done[index] = true;
    }
}
