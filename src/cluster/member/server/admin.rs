//! Takes an operator's command on any node, and forwards it to the leader. If there is no leader,
//! this node still shows the status and the map, and can be made the start of a new cluster.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::error::CallRefusal;
use crate::cluster::member::applied::AppliedState;
use crate::cluster::member::lease::Lease;
use crate::cluster::member::local::LocalMember;
use crate::cluster::member::session::{ClusterSession, LeaderClient};
use crate::cluster::rpc::{AdminCommand, Call, CallError, CallFailure, ControlClient, NodeReports};
use crate::cluster::state::ClusterState;
use crate::cluster::status::{self, ClusterStatus, MapView, PlannedStep, StatusContext};
use crate::cluster::timing::RETRY_INTERVAL;
use crate::net::peer::message::{Encoded, encode};
use crate::runtime::{clock, offload};

/// Long enough to outlast an election.
const LEADER_SEARCH_TIMEOUT: Duration = Duration::from_millis(2500);
/// For a command that changes something.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(8);
/// For a command that only reads.
const READ_TIMEOUT: Duration = Duration::from_millis(1500);

pub struct AdminForwarder {
    local: Arc<LocalMember>,
    applied: Arc<AppliedState>,
    lease: Arc<Lease>,
    client: Arc<ControlClient>,
    queue: Arc<offload::SerialQueue>,
    /// Asks the agent to found a new cluster from this node.
    recovery: Arc<Notify>,
}

impl AdminForwarder {
    pub fn new(
        local: Arc<LocalMember>,
        applied: Arc<AppliedState>,
        lease: Arc<Lease>,
        client: Arc<ControlClient>,
        queue: Arc<offload::SerialQueue>,
        recovery: Arc<Notify>,
    ) -> Self {
        Self {
            local,
            applied,
            lease,
            client,
            queue,
            recovery,
        }
    }

    pub(super) async fn forward(
        &self,
        session: &ClusterSession,
        command: AdminCommand,
    ) -> Result<Encoded, CallRefusal> {
        if let Some(answer) = ask_leader(session.leader(), &command).await? {
            return Ok(answer);
        }
        match self.applied.get() {
            Some(state) if command.is_read_only() => {
                Ok(self.answer_without_quorum(session, state, command).await)
            }
            _ => Err(CallRefusal::NoQuorum),
        }
    }

    /// Shows the map or the status by the last state that this node applied.
    async fn answer_without_quorum(
        &self,
        session: &ClusterSession,
        state: Arc<ClusterState>,
        command: AdminCommand,
    ) -> Encoded {
        let wants_map = command == AdminCommand::Map;
        let reports = NodeReports::collect(&self.client, &state, wants_map).await;
        let context = StatusContext::without_quorum(session.consensus().membership());
        let describe = move |state: &ClusterState| {
            if wants_map {
                encode(&MapView::new(state, &reports))
            } else {
                encode(&status::summarize(state, &context, &reports))
            }
        };
        state.compute_in(&self.queue, describe).await
    }

    /// Returns once this node is the only member of a new cluster. It refuses while the old cluster
    /// has a quorum.
    pub(super) async fn recover(&self, session: &ClusterSession) -> Result<Encoded, CallRefusal> {
        let status = self.forward(session, AdminCommand::Status).await?;
        let status: ClusterStatus =
            serde_json::from_str(status.get()).map_err(CallRefusal::UnreadableStatus)?;
        if status.quorum || self.lease.is_valid() {
            return Err(CallRefusal::NothingToRecover);
        }
        if !self.can_hold_buckets() {
            return Err(CallRefusal::CannotRecoverHere(self.local.addr().to_owned()));
        }
        self.recovery.notify_one();
        let recovered = self
            .applied
            .wait_until(|state| state.cluster != session.cluster());
        timeout(CHANGE_TIMEOUT, recovered)
            .await
            .map_err(|_| CallRefusal::RecoveryTimeout)?;
        Ok(encode(&Vec::<PlannedStep>::new()))
    }

    fn can_hold_buckets(&self) -> bool {
        self.applied.get().is_some_and(|state| {
            let member = state.members.get(&self.local.id());
            member.is_some_and(|member| member.weight != 0.0)
        })
    }
}

/// `None` if no leader is found in time. A command that changes something is sent again only if it
/// certainly had no effect.
async fn ask_leader(
    leader: &LeaderClient,
    command: &AdminCommand,
) -> Result<Option<Encoded>, CallRefusal> {
    let is_read_only = command.is_read_only();
    let call_timeout = if is_read_only {
        READ_TIMEOUT
    } else {
        CHANGE_TIMEOUT
    };
    let deadline = clock::now() + LEADER_SEARCH_TIMEOUT;
    while clock::now() < deadline {
        let call = Call::Admin {
            order: command.clone(),
            forwarded: true,
        };
        match leader.call(call, call_timeout).await {
            Ok(answer) => return Ok(Some(answer)),
            Err(CallError::Refused(failure @ CallFailure::Refused(_))) => {
                return Err(failure.into());
            }
            Err(CallError::OutcomeUnknown(reason)) if !is_read_only => {
                return Err(CallRefusal::OutcomeUnknown(reason));
            }
            Err(_) => sleep(RETRY_INTERVAL).await,
        }
    }
    Ok(None)
}
