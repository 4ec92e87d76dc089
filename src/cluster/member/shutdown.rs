//! What a node does between SIGTERM and its exit, so that no client notices.
//!
//! It tells the cluster that it is stopping, and waits for its primaries to be handed over, and for
//! the leadership and the quorum to do without it. Then it gives up its lease and reports itself
//! down. It gives up on all this if there is no quorum to do it with.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::applied::AppliedState;
use super::lease::Lease;
use super::session::{ClusterSession, PROPOSAL_TIMEOUT};
use crate::cluster::state::{Change, ClusterState, Intent};
use crate::cluster::timing::RETRY_INTERVAL;
use crate::placement::{Incarnation, NodeId};
use crate::runtime::clock;

/// How long a node that has given up its buckets goes on redirecting, for proxies with an old map.
pub const REDIRECT_PERIOD: Duration = Duration::from_millis(400);
/// How long a stopping node spends handing over. Kubernetes allows 30 s by default.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(25);
/// How long a stopping node waits for the leadership and the quorum to do without it. That can take
/// an election, and the wait before a node that crashed just earlier is declared down.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(8);
/// A stopping node that has had no lease for this long takes the quorum to be lost.
const MAX_TIME_WITHOUT_LEASE: Duration = Duration::from_secs(2);

pub struct GracefulShutdown<'a> {
    node: NodeId,
    incarnation: Incarnation,
    session: &'a ClusterSession,
    applied: &'a AppliedState,
    lease: &'a Lease,
}

impl<'a> GracefulShutdown<'a> {
    pub fn new(
        node: NodeId,
        incarnation: Incarnation,
        session: &'a ClusterSession,
        applied: &'a AppliedState,
        lease: &'a Lease,
    ) -> Self {
        Self {
            node,
            incarnation,
            session,
            applied,
            lease,
        }
    }

    pub async fn run(self) {
        let state = self.applied.get();
        if !state.is_some_and(|state| self.has_healthy_peer(&state)) {
            return;
        }
        tokio::select! {
            biased;
            _ = timeout(HANDOVER_TIMEOUT, self.hand_over()) => {}
            () = self.quorum_loss() => return,
        }
        self.lease.surrender();
        let _ = timeout(PROPOSAL_TIMEOUT, self.report_down()).await;
        sleep(REDIRECT_PERIOD).await;
    }

    /// Whether any other member could take over from this node.
    fn has_healthy_peer(&self, state: &ClusterState) -> bool {
        let mut members = state.members.iter();
        members.any(|(id, member)| *id != self.node && member.is_healthy())
    }

    async fn hand_over(&self) {
        let stop = Change::Stop {
            node: self.node,
            incarnation: self.incarnation,
        };
        while self.session.leader().propose(stop.clone()).await.is_err() {
            sleep(RETRY_INTERVAL).await;
        }
        let is_leaving = |state: &ClusterState| {
            let member = state.members.get(&self.node);
            member.is_none_or(|member| member.intent != Intent::Stay)
        };
        self.applied.wait_until(is_leaving).await;
        let leaving_since = self.applied.version();
        self.applied
            .wait_until(|state| self.has_handed_over(state))
            .await;
        let _ = timeout(RELEASE_TIMEOUT, self.release(leaving_since)).await;
    }

    fn has_handed_over(&self, state: &ClusterState) -> bool {
        let own_buckets = state.counts().of(self.node);
        let member = state.members.get(&self.node).filter(|member| member.up);
        match member.map(|member| member.intent) {
            Some(Intent::Stay) => false,
            // A stop gives each primary a goal at once, so a primary without one has nowhere to go.
            Some(Intent::Stop) => own_buckets.moving == 0,
            // The planner gives a draining node's buckets their goals a window at a time.
            Some(Intent::Drain) | None => own_buckets.primaries == 0,
        }
    }

    /// Waits until this node's exit would cost neither an election nor the quorum. The leader's
    /// word counts only if it knew that this node is leaving, as it does from version
    /// `leaving_since`.
    async fn release(&self, leaving_since: u64) {
        let consensus = self.session.consensus();
        let is_needed = || {
            consensus.membership().depends_on(self.node)
                || !self.session.is_released_since(leaving_since)
        };
        while is_needed() && self.has_healthy_peer(&consensus.state()) {
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Returns once the node has had no lease for too long.
    async fn quorum_loss(&self) {
        let mut last_leased = clock::now();
        while last_leased.elapsed() < MAX_TIME_WITHOUT_LEASE {
            if self.lease.is_valid() {
                last_leased = clock::now();
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn report_down(&self) {
        let down = Change::Down {
            node: self.node,
            incarnation: self.incarnation,
        };
        while self.has_healthy_peer(&self.session.consensus().state())
            && self.session.leader().propose(down.clone()).await.is_err()
        {
            sleep(RETRY_INTERVAL).await;
        }
    }
}
