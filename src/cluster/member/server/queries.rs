//! Answers the calls that go to the node's buckets. Walking the buckets takes long in a large map,
//! so that work runs on other threads.

use std::sync::Arc;

use super::error::CallRefusal;
use crate::cluster::absence::AbsenceReport;
use crate::cluster::import;
use crate::cluster::member::lease::Lease;
use crate::cluster::member::node::LocalNode;
use crate::cluster::member::warnings::ActiveWarnings;
use crate::cluster::rpc::{ControlClient, ImportCall, NodeReport, PageRequest};
use crate::cluster::state::{BootId, ClusterState};
use crate::net::peer::message::{Encoded, encode};
use crate::placement::Bucket;
use crate::runtime::clock::Moment;
use crate::runtime::offload;

pub struct NodeQueries {
    boot: BootId,
    node: Arc<dyn LocalNode>,
    lease: Arc<Lease>,
    client: Arc<ControlClient>,
    warnings: Arc<ActiveWarnings>,
    queue: Arc<offload::SerialQueue>,
    /// Clients can ask for many listings at once, and the leader's reports must not wait for them.
    listing_queue: offload::SerialQueue,
}

impl NodeQueries {
    pub fn new(
        boot: BootId,
        node: Arc<dyn LocalNode>,
        lease: Arc<Lease>,
        client: Arc<ControlClient>,
        warnings: Arc<ActiveWarnings>,
        queue: Arc<offload::SerialQueue>,
    ) -> Self {
        Self {
            boot,
            node,
            lease,
            client,
            warnings,
            queue,
            listing_queue: offload::SerialQueue::default(),
        }
    }

    pub(super) async fn report(&self, with_buckets: bool, absences: Vec<AbsenceReport>) -> Encoded {
        let boot = self.boot;
        let leased = self.lease.is_valid();
        let warning = self.client.other_cluster_warning().current();
        let warnings = self.warnings.list();
        let node = self.node.clone();
        let report = move || {
            encode(&NodeReport {
                boot,
                leased,
                warning,
                warnings,
                absences,
                ..node.report(with_buckets)
            })
        };
        self.queue.run(report).await
    }

    pub(super) async fn stats(&self) -> Encoded {
        let node = self.node.clone();
        self.queue.run(move || encode(&node.stats())).await
    }

    pub(super) async fn list_keys(&self, request: PageRequest) -> Encoded {
        let node = self.node.clone();
        let confirmation = self.listing_queue.run(move || node.list_keys(request));
        let answer = confirmation.await.await;
        self.listing_queue.run(move || encode(&answer)).await
    }

    pub(super) fn hot_keys(&self) -> Encoded {
        encode(&self.node.hot_keys())
    }

    pub(super) async fn import(
        &self,
        call: ImportCall,
        state: Arc<ClusterState>,
    ) -> Result<Encoded, CallRefusal> {
        Ok(match call {
            ImportCall::Check(source) => encode(&import::check(&self.client, &state, source).await),
            ImportCall::Inspect(source) => encode(&import::inspect(source).await?),
            ImportCall::Health => encode(&self.node.old_pool_health()),
            ImportCall::Settle { version } => {
                self.node.settle(version).await;
                encode(&())
            }
            ImportCall::Pull { version, keys } => encode(&self.node.pull(version, keys).await),
        })
    }

    /// A flush has a deadline, so it does not wait in the queue behind reports.
    pub(super) async fn flush(
        &self,
        buckets: Vec<Bucket>,
        delay: i32,
        not_after: Moment,
    ) -> Result<Encoded, CallRefusal> {
        let node = self.node.clone();
        let confirmation = offload::run(move || node.flush(&buckets, delay, not_after)).await;
        let flushed = confirmation.await.ok_or(CallRefusal::FlushUnconfirmed)?;
        let is_long = flushed.len() > ClusterState::LARGE;
        Ok(offload::run_if(is_long, move || encode(&flushed)).await)
    }
}
