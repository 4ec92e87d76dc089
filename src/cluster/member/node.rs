//! The interface through which the control plane reaches the node's buckets and items.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::cluster::rpc::{KeyList, NodeReport, PageAnswer, PageRequest};
use crate::cluster::state::ClusterState;
use crate::hot::HotKey;
use crate::placement::{Bucket, Incarnation, NodeId};
use crate::runtime::clock::Moment;
use crate::stock::PipelineHealth;

/// The node, as its agent sees it. The methods that walk its buckets may be called on any thread.
pub trait LocalNode: Send + Sync {
    /// Brings the node's buckets in line with `state`. `incarnation` is `None` while this process
    /// is not up in that state.
    fn apply(&self, state: &Arc<ClusterState>, incarnation: Option<Incarnation>);

    /// The node is to become a new member. It holds nothing until the next `apply`.
    fn change_id(&self, id: NodeId);

    /// The agent fills in `boot`, `leased`, the warnings and the absences.
    fn report(&self, with_buckets: bool) -> NodeReport;

    /// Yields the buckets that were flushed, or `None` if a backup or an old server did not confirm
    /// the flush. No bucket is flushed after `not_after`.
    fn flush(
        &self,
        buckets: &[Bucket],
        delay: i32,
        not_after: Moment,
    ) -> BoxFuture<'static, Option<Vec<Bucket>>>;

    /// Answers `Call::ListKeys`. The buckets are walked before this returns.
    fn list_keys(&self, request: PageRequest) -> BoxFuture<'static, PageAnswer>;

    /// The node's connections to the old servers of an import, or none.
    fn old_pool_health(&self) -> Vec<PipelineHealth>;

    /// Answers `ImportCall::Settle`.
    fn settle(&self, version: u64) -> BoxFuture<'static, ()>;

    /// Answers `ImportCall::Pull`.
    fn pull(&self, version: u64, keys: KeyList) -> BoxFuture<'static, KeyList>;

    fn limits(&self) -> NodeLimits;

    /// memcached's statistics, by name.
    fn stats(&self) -> Vec<(&'static str, u64)>;

    fn hot_keys(&self) -> Vec<HotKey>;
}

/// A node's limits, in bytes.
pub struct NodeLimits {
    pub memory: u64,
    pub max_item: u64,
}
