//! What the cluster agent may ask of its node: to apply a map version, to flush, to report, and to
//! pull keys for an import.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::bucket::{Layout, SharedLayout, Storage};
use super::command::{Flusher, KeyLister};
use super::connection::Notifier;
use super::counters::NodeCounters;
use super::import::{BackgroundPulls, Importer, OldPoolFlush, flush_old_pool};
use super::old_pool::OldPool;
use super::reconcile::Reconciler;
use super::stats::NodeStats;
use super::stream::{BackupWait, Confirmation};
use crate::cluster::planner::Load;
use crate::cluster::rpc::{BucketReport, KeyList, NodeReport, PageAnswer, PageRequest};
use crate::cluster::{ClusterState, LocalNode, NodeLimits};
use crate::hot::HotKey;
use crate::net::peer::features::{Features, RELEASE};
use crate::placement::{Bucket, Incarnation, NodeId};
use crate::protocol::link::Notice;
use crate::runtime::clock::{self, Moment};
use crate::runtime::offload;
use crate::stock::PipelineHealth;

/// The parts of a node that its agent needs. This has no state of its own.
pub struct NodeForAgent {
    pub reconciler: Reconciler,
    pub notifier: Arc<Notifier>,
    pub flusher: Arc<Flusher>,
    pub lister: KeyLister,
    pub importer: Arc<Importer>,
    pub pulls: BackgroundPulls,
    pub stats: Arc<NodeStats>,
    pub layout: Arc<SharedLayout>,
    pub storage: Arc<Storage>,
    pub counters: Arc<NodeCounters>,
}

impl NodeForAgent {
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
        // The caller asks again every few milliseconds while a bucket is handed over, and the old
        // pool must not be flushed each time.
        if !self.layout.load().import().is_off() && !self.flusher.serves_any(buckets) {
            return ready(Some(Vec::new())).boxed();
        }
        let old_pool = match flush_old_pool(&self.importer, delay, not_after) {
            OldPoolFlush::NotNeeded => {
                return flush_buckets(&self.flusher, buckets, delay, not_after).boxed();
            }
            OldPoolFlush::Refused => return ready(Some(Vec::new())).boxed(),
            OldPoolFlush::Sent(confirmed) => confirmed,
        };
        let flusher = self.flusher.clone();
        let importer = self.importer.clone();
        let buckets = buckets.to_vec();
        let both = async move {
            if !old_pool.await {
                return None;
            }
            let flush = move || flush_buckets(&flusher, &buckets, delay, not_after);
            let flushed = offload::run(flush).await.await?;
            // An empty answer says that nothing was flushed. That will do only if the buckets have
            // been handed over, and the caller still has time to ask their new primary.
            let may_retry = clock::now() <= not_after && importer.leased_incarnation().is_some();
            (!flushed.is_empty() || may_retry).then_some(flushed)
        };
        both.boxed()
    }

    fn list_keys(&self, request: PageRequest) -> BoxFuture<'static, PageAnswer> {
        self.lister.next_page(request).boxed()
    }

    fn old_pool_health(&self) -> Vec<PipelineHealth> {
        let layout = self.layout.load();
        let old_pool = layout.import().old_pool();
        old_pool.map(OldPool::health).unwrap_or_default()
    }

    fn settle(&self, version: u64) -> BoxFuture<'static, ()> {
        self.pulls.clone().settle(version).boxed()
    }

    fn pull(&self, version: u64, keys: KeyList) -> BoxFuture<'static, KeyList> {
        self.pulls.clone().pull(version, keys).boxed()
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

/// Flushes at once. The result is as for [`LocalNode::flush`].
fn flush_buckets(
    flusher: &Flusher,
    buckets: &[Bucket],
    delay: i32,
    not_after: Moment,
) -> impl Future<Output = Option<Vec<Bucket>>> + use<> {
    let mut wait = BackupWait::default();
    let flushed = flusher.flush_buckets(buckets, delay, not_after, &mut wait);
    async move {
        match wait.wait().await {
            Confirmation::Confirmed => Some(flushed),
            Confirmation::OutcomeUnknown => None,
        }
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
