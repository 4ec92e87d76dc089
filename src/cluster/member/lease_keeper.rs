//! Keeps asking the leader for a lease. The same request is how a node joins the cluster, how it
//! comes back after a restart, and how it finds out that it has been removed.

use std::ops::ControlFlow;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::applied::AppliedState;
use super::lease::Lease;
use super::local::LocalMember;
use super::session::ClusterSession;
use crate::cluster::rpc::{Call, CallError, ControlClient, Grant, LeaseRefusal, LeaseRequest};
use crate::cluster::state::Intent;
use crate::cluster::timing::{DEFAULT_LEASE, RETRY_INTERVAL, Timers};
use crate::net::peer::features::Features;
use crate::placement::{Bucket, Incarnation};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// A node that no leader has reached for this long says so, and is refused a lease. This is longer
/// than an election, and than any pause that a lease survives.
const MAX_LEADER_SILENCE: Duration = Duration::from_secs(2);
/// How long a node goes without a lease before it logs why, and between such warnings.
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

/// Why a node will never get another lease as the member that it is.
pub enum MembershipEnd {
    Drained,
    RemovedWhileDown,
    /// A later process has used the state directory, so this process's is an old copy.
    Superseded,
    Refused(LeaseRefusal),
}

/// Why a request gave no lease, though a later one may.
#[derive(Debug, thiserror::Error)]
enum NoLease {
    #[error("the leader's log is not arriving; can other nodes reach {0} (--advertise)?")]
    LogNotArriving(String),
    #[error(transparent)]
    Refused(LeaseRefusal),
    #[error("no leader with a quorum answers ({0}); `hashmask cluster status` says what to do")]
    NoLeader(CallError),
}

pub struct LeaseKeeper<'a> {
    local: &'a LocalMember,
    session: &'a ClusterSession,
    applied: &'a AppliedState,
    lease: &'a Lease,
    client: &'a ControlClient,
    /// `--take`, until the node has had its first lease.
    take: Vec<Bucket>,
    /// Some state has shown this member as draining.
    was_draining: bool,
    /// When the last lease was asked for.
    last_lease: Moment,
    next_warning: Moment,
}

impl<'a> LeaseKeeper<'a> {
    pub fn new(
        local: &'a LocalMember,
        session: &'a ClusterSession,
        applied: &'a AppliedState,
        lease: &'a Lease,
        client: &'a ControlClient,
    ) -> Self {
        let take = if local.disk().has_log() {
            Vec::new()
        } else {
            local.settings().take.clone()
        };
        Self {
            local,
            session,
            applied,
            lease,
            client,
            take,
            was_draining: false,
            last_lease: Moment::default(),
            next_warning: clock::now() + WARNING_INTERVAL,
        }
    }

    /// Returns when the node is out of the cluster. Once the lease is surrendered, it only waits.
    pub async fn run(mut self) -> MembershipEnd {
        while !self.lease.is_surrendered() {
            if let ControlFlow::Break(end) = self.renew().await {
                return end;
            }
        }
        std::future::pending().await
    }

    /// Asks once, and then waits until it is time to ask again.
    async fn renew(&mut self) -> ControlFlow<MembershipEnd> {
        let asked = clock::now();
        self.check_own_member()?;
        let call = Call::Lease(self.request());
        match self
            .session
            .leader()
            .call(call, self.timers().request_timeout())
            .await
        {
            Ok(Grant::Lease {
                incarnation,
                version,
                is_needed,
                millis,
                is_current,
            }) => {
                self.session.note_quorum_need(version, is_needed);
                self.take.clear();
                if self.enter_incarnation(incarnation, version).await {
                    let duration = millis.map_or(DEFAULT_LEASE, Duration::from_millis);
                    self.extend_lease(asked, duration);
                    let next = next_renewal(asked, Timers::new(duration));
                    if is_current && self.catch_up_within(version, next - clock::now()).await {
                        self.lease.extend_backup_reads(asked + duration);
                    }
                    sleep(next - clock::now()).await;
                }
            }
            Ok(Grant::CatchUp(version)) => {
                if !self.catch_up(version).await {
                    let addr = self.local.addr().to_owned();
                    self.back_off(asked, NoLease::LogNotArriving(addr)).await;
                }
            }
            Ok(Grant::NotYet(refusal)) => self.back_off(asked, NoLease::Refused(refusal)).await,
            Err(error) => self.back_off(asked, NoLease::NoLeader(error)).await,
            Ok(Grant::Never(LeaseRefusal::Superseded)) => {
                return ControlFlow::Break(MembershipEnd::Superseded);
            }
            Ok(Grant::Never(refusal)) => {
                return ControlFlow::Break(MembershipEnd::Refused(refusal));
            }
            Ok(Grant::Removed) => {
                // Only a drained node is removed while it is up.
                let was_up = asked - self.last_lease < self.lease.duration().max(DEFAULT_LEASE);
                return ControlFlow::Break(if self.was_draining || was_up {
                    MembershipEnd::Drained
                } else {
                    MembershipEnd::RemovedWhileDown
                });
            }
        }
        ControlFlow::Continue(())
    }

    /// Looks for the end of this node's membership in the state that it has applied.
    fn check_own_member(&mut self) -> ControlFlow<MembershipEnd> {
        let state = self.applied.get();
        let member = state
            .as_ref()
            .and_then(|state| state.members.get(&self.local.id()));
        match member {
            None if self.was_draining => return ControlFlow::Break(MembershipEnd::Drained),
            None => {}
            // The leader checks this too, unless it is of release 0.1.0, which ignores `last_boot`.
            Some(member) if member.supersedes(self.local.boot(), self.local.last_boot()) => {
                return ControlFlow::Break(MembershipEnd::Superseded);
            }
            Some(member) => self.was_draining |= member.intent == Intent::Drain,
        }
        ControlFlow::Continue(())
    }

    fn request(&self) -> LeaseRequest {
        let consensus = self.session.consensus();
        let applied = self.applied.version();
        let mut profile = self.local.settings().profile.clone();
        // The leader's own request arrives on no connection that could show its IP address.
        if consensus.leader() == Some(self.local.id()) {
            profile.resolve_wildcard(self.client.own_ip());
        }
        LeaseRequest {
            node: self.local.id(),
            boot: self.local.boot(),
            last_boot: self.local.last_boot(),
            profile,
            applied,
            is_new: !self.local.disk().has_log(),
            is_unreachable: consensus.elections().leader_silence() > MAX_LEADER_SILENCE,
            is_applying: consensus.is_applying() || consensus.state().version > applied,
            take: self.take.clone(),
            features: Features::KNOWN,
        }
    }

    /// Whether the node is in the incarnation that a lease is for, or soon gets there. Within an
    /// incarnation it is safe to serve by an older map than the leader's, since a primary stops
    /// serving a bucket before the map gives the bucket to another node.
    async fn enter_incarnation(&self, incarnation: Incarnation, version: u64) -> bool {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::LeaseAwaitsMap) {
            return self.catch_up(version).await && self.is_in(incarnation);
        }
        if self.is_in(incarnation) {
            return true;
        }
        let has_caught_up = self.catch_up(version).await;
        if has_caught_up && !self.is_in(incarnation) {
            sleep(RETRY_INTERVAL).await;
        }
        self.is_in(incarnation)
    }

    /// Raft's state counts too, since the node may be in the middle of applying it.
    fn is_in(&self, incarnation: Incarnation) -> bool {
        let committed = self.session.consensus().state();
        self.applied.incarnation() == Some(incarnation)
            && self.local.incarnation_in(&committed) == Some(incarnation)
    }

    /// Whether the node applies `version` within one renewal interval.
    async fn catch_up(&self, version: u64) -> bool {
        self.catch_up_within(version, self.timers().renewal_interval())
            .await
    }

    async fn catch_up_within(&self, version: u64, limit: Duration) -> bool {
        let applied = self.applied.wait_until(|state| state.version >= version);
        timeout(limit, applied).await.is_ok()
    }

    fn timers(&self) -> Timers {
        self.session.consensus().timers()
    }

    fn extend_lease(&mut self, asked: Moment, duration: Duration) {
        if !self.lease.is_valid() {
            tracing::info!(
                node = self.local.addr(),
                cluster = %self.session.cluster(),
                "serving under a lease"
            );
        }
        self.lease.extend(asked, duration);
        self.last_lease = asked;
        self.next_warning = asked + WARNING_INTERVAL;
    }

    async fn back_off(&mut self, asked: Moment, reason: NoLease) {
        tracing::debug!(node = self.local.addr(), "no lease: {reason}");
        if asked >= self.next_warning {
            tracing::warn!(node = self.local.addr(), "not serving: {reason}");
            self.next_warning = asked + WARNING_INTERVAL;
        }
        sleep(self.timers().renewal_retry_interval()).await;
    }
}

/// The next multiple of the renewal interval. Nodes whose clocks agree then ask together, and share
/// one of the leader's quorum checks. Nothing depends on their agreeing.
fn next_renewal(asked: Moment, timers: Timers) -> Moment {
    Moment((asked.0 + 1).next_multiple_of(timers.renewal_interval().as_micros() as u64))
}
