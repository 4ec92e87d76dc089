//! Waits until a node that the map has taken out of a bucket can answer no more reads from it.
//!
//! That is so once the node has applied the map, or a whole lease after this node saw the map: see
//! [`Lease::covers_backup_reads`](crate::cluster::Lease::covers_backup_reads). Until then a *fence*
//! stands in for the node among the bucket's backups. It is an outbox that sends nothing, so
//! replies that would have waited for the node wait for the fence to be lifted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::cluster::rpc::{Call, NodeReport};
use crate::cluster::{CallError, ClusterState, ControlClient, with_clock_drift};
use crate::net::auth::Credentials;
use crate::net::peer::handshake::{Hello, Refusal};
use crate::node::bucket::SharedLayout;
use crate::node::stream::{Outbox, Outboxes};
use crate::placement::NodeId;
use crate::runtime::Workers;

const CALL_TIMEOUT: Duration = Duration::from_millis(500);
const MIN_PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(32);
const MAX_DEPARTED: usize = 256;

pub struct FenceLifter {
    layout: Arc<SharedLayout>,
    outboxes: Arc<Outboxes>,
    workers: Workers,
    /// Used only on the first worker, which then owns its connections.
    client: ControlClient,
    /// The last nodes to leave the cluster, with their addresses. A primary that has crashed may
    /// have named one as a reader.
    departed: Mutex<VecDeque<(NodeId, String)>>,
}

/// The node that a fence stands in for.
struct FencedNode {
    id: NodeId,
    addr: String,
    hello: Hello,
    /// The map version that no longer has its copies.
    removed_at: u64,
}

impl FenceLifter {
    pub fn new(
        layout: Arc<SharedLayout>,
        outboxes: Arc<Outboxes>,
        workers: Workers,
        credentials: Credentials,
    ) -> Arc<Self> {
        Arc::new(Self {
            layout,
            outboxes,
            workers,
            client: ControlClient::new(credentials),
            departed: Mutex::default(),
        })
    }

    pub(super) fn note_departures(&self, old: &ClusterState, new: &ClusterState) {
        let mut departed = self.departed.lock();
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::ForgetDeparted) {
            departed.clear();
        }
        for &node in old
            .members
            .keys()
            .filter(|node| !new.members.contains_key(node))
        {
            departed.push_front((node, old.addr(node).to_owned()));
        }
        departed.truncate(MAX_DEPARTED);
    }

    /// Empty if it is not known. Only a whole lease then lifts the node's fence.
    fn address_of(&self, node: NodeId, state: &ClusterState) -> String {
        if let Some(member) = state.members.get(&node) {
            return member.profile.addr.clone();
        }
        let departed = self.departed.lock();
        let known = departed.iter().find(|(id, _)| *id == node);
        known.map(|(_, addr)| addr.clone()).unwrap_or_default()
    }

    /// Lifts `fence` once its node acts on `state` or has no lease left.
    pub(super) fn start(self: &Arc<Self>, fence: Arc<Outbox>, state: &ClusterState) {
        let node = FencedNode {
            id: fence.backup(),
            addr: self.address_of(fence.backup(), state),
            hello: Hello::to(Some(state.cluster), Some(fence.backup())),
            removed_at: state.version,
        };
        tracing::debug!(node = node.addr, "fencing a removed backup");
        let lease = with_clock_drift(state.lease.longest());
        let lifter = self.clone();
        let lift = async move {
            let _ = timeout(lease, lifter.wait_for(&node)).await;
            lifter.outboxes.lift(&fence);
        };
        self.workers.spawn_on(0, lift).detach();
    }

    async fn wait_for(&self, node: &FencedNode) {
        let mut pause = MIN_PAUSE;
        while !self.has_stopped_reading(node).await {
            sleep(pause).await;
            pause = MAX_PAUSE.min(2 * pause);
        }
    }

    async fn has_stopped_reading(&self, node: &FencedNode) -> bool {
        let state = self.layout.load().state().cloned();
        let state = state.filter(|state| state.version >= node.removed_at);
        let member = state.as_ref().map(|state| state.members.get(&node.id));
        if member.flatten().is_some_and(|member| !member.up) {
            return true;
        }
        let call = Call::Report {
            with_buckets: false,
        };
        let report = self
            .client
            .call(&node.addr, node.hello, &call, CALL_TIMEOUT);
        match report.await {
            Ok(NodeReport { version, .. }) => version >= node.removed_at,
            Err(CallError::HelloRefused(Refusal::OtherNode)) => true,
            // A firewall can refuse a connection too, so this counts only for a node that has left.
            Err(CallError::Absent(_)) => matches!(member, Some(None)),
            Err(_) => false,
        }
    }
}
