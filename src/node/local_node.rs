//! What the cluster agent may ask of its node: to apply a map version, to flush, and to report.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::bucket::{Layout, SharedLayout, Storage};
use super::command::Flusher;
use super::counters::NodeCounters;
use super::notices::Notifier;
use super::reconcile::Reconciler;
use super::stats::NodeStats;
use super::stream::{BackupWait, Confirmation};
use crate::cluster::planner::Load;
use crate::cluster::rpc::{BucketReport, NodeReport};
use crate::cluster::{ClusterState, LocalNode, NodeLimits};
use crate::hot::HotKey;
use crate::net::peer::features::{Features, RELEASE};
use crate::placement::{Bucket, Incarnation, NodeId};
use crate::protocol::link::Notice;
use crate::runtime::clock::{self, Moment};

pub struct NodeForAgent {
    reconciler: Reconciler,
    notifier: Arc<Notifier>,
    flusher: Arc<Flusher>,
    stats: Arc<NodeStats>,
    layout: Arc<SharedLayout>,
    storage: Arc<Storage>,
    counters: Arc<NodeCounters>,
}

impl NodeForAgent {
    pub fn new(
        reconciler: Reconciler,
        notifier: Arc<Notifier>,
        flusher: Arc<Flusher>,
        stats: Arc<NodeStats>,
        layout: Arc<SharedLayout>,
        storage: Arc<Storage>,
        counters: Arc<NodeCounters>,
    ) -> Self {
        Self {
            reconciler,
            notifier,
            flusher,
            stats,
            layout,
            storage,
            counters,
        }
    }

    /// Applying a map and freeing garbage count as one task between them.
    fn count_background_tasks(&self) -> usize {
        // This is read first, since a version that is being applied may yet start a task.
        let is_applying = self.reconciler.is_applying();
        let running = self.reconciler.running_tasks();
        running + usize::from(is_applying || !self.storage.garbage().is_empty())
    }
}

impl LocalNode for NodeForAgent {
    fn apply(&self, state: &Arc<ClusterState>, incarnation: Option<Incarnation>) {
        let earlier = self.layout.load().state().map(|state| state.totals);
        self.reconciler.apply(state, incarnation);
        // A proxy may be waiting for its next map from the very node that has failed.
        if earlier.is_some_and(|earlier| {
            earlier.promotions < state.totals.promotions || earlier.emptied < state.totals.emptied
        }) {
            let map_version = state.version;
            self.notifier.notify_all(Notice::Failover { map_version });
        }
    }

    fn change_id(&self, id: NodeId) {
        self.layout.set_own_id(id);
    }

    fn report(&self, with_buckets: bool) -> NodeReport {
        let layout = self.layout.load();
        // While a split moves items, a census has only estimates. Tasks are counted before the
        // census is taken, so that a report of no tasks has exact counts.
        let background_tasks = self.count_background_tasks();
        let census = self.layout.load().census();
        let requests = self.counters.sum_over_workers(|traffic| {
            let counts = traffic.requests.as_flattened();
            counts.iter().map(|count| count.get()).sum()
        });
        let limits = self.limits();
        NodeReport {
            version: layout.version(),
            items: census.items(),
            primary_items: census.primaries.items,
            bytes: self.storage.memory().used() as u64,
            memory: limits.memory,
            background_tasks,
            release: Some(RELEASE.to_owned()),
            features: Features::KNOWN.names().map(str::to_owned).collect(),
            evictions: self.storage.removals().evictions.load(Relaxed),
            requests: Some(requests),
            max_item: Some(limits.max_item),
            system_time: Some(clock::system_time().0),
            buckets: if with_buckets {
                report_primaries(&layout)
            } else {
                Vec::new()
            },
            ..NodeReport::default()
        }
    }

    fn flush(
        &self,
        buckets: &[Bucket],
        delay: i32,
        not_after: Moment,
    ) -> BoxFuture<'static, Option<Vec<Bucket>>> {
        let mut wait = BackupWait::default();
        let flushed = self
            .flusher
            .flush_buckets(buckets, delay, not_after, &mut wait);
        let confirmed = async move {
            match wait.wait().await {
                Confirmation::Confirmed => Some(flushed),
                Confirmation::OutcomeUnknown => None,
            }
        };
        confirmed.boxed()
    }

    fn limits(&self) -> NodeLimits {
        NodeLimits {
            memory: self.storage.memory().limit() as u64,
            max_item: self.storage.max_item() as u64,
        }
    }

    fn stats(&self) -> Vec<(&'static str, u64)> {
        self.stats.figures()
    }

    fn hot_keys(&self) -> Vec<HotKey> {
        self.counters.hot_keys()
    }
}

fn report_primaries(layout: &Layout) -> Vec<BucketReport> {
    let mut reports = Vec::new();
    for held in layout.held() {
        let bucket = held.lock();
        if bucket.role().is_primary() {
            let size = bucket.size();
            reports.push(BucketReport {
                bucket: held.id(),
                items: size.items as u64,
                load: Load {
                    bytes: size.bytes as u64,
                    traffic: bucket.request_rate() as u64,
                },
                copied: bucket.copied_bytes(),
            });
        }
    }
    reports
}
