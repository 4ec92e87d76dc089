//! The leader of one term: owns the state that its parts share, runs their loops, and answers the
//! calls that only a leader can.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::sleep;

use super::balance::{Balancer, LoadMonitor};
use super::commands::{self, CommandError};
use super::last_contacts::LastContacts;
use super::leases::{FailureDetector, LeaseGranter, LeaseTable};
use super::quorum::QuorumCheck;
use super::voters::{self, VoterManager};
use crate::cluster::absence::Absences;
use crate::cluster::consensus::{Consensus, NotLeading};
use crate::cluster::import::{self, ImportDriver};
use crate::cluster::rpc::{AdminCommand, Call, ControlClient, NodeReports};
use crate::cluster::state::{Change, ChangeError, ClusterState, Progress, Verdict};
use crate::cluster::status::{self, ClusterStatus, StatusContext};
use crate::cluster::timing::RETRY_INTERVAL;
use crate::net::peer::message::{Encoded, encode};
use crate::placement::NodeId;
use crate::runtime::offload;

/// Why the leader did not carry out a call.
#[derive(Debug, thiserror::Error)]
pub enum LeaderError {
    /// The caller should look for the leader, and try again.
    #[error("this node is not the leader")]
    NotLeading,
    #[error(transparent)]
    Command(#[from] CommandError),
    #[error("this call is not for the leader")]
    WrongCall,
}

impl From<NotLeading> for LeaderError {
    fn from(_: NotLeading) -> Self {
        Self::NotLeading
    }
}

pub struct Leader {
    id: NodeId,
    consensus: Arc<Consensus>,
    client: Arc<ControlClient>,
    quorum: QuorumCheck,
    last_contacts: LastContacts,
    leases: Mutex<LeaseTable>,
    balancer: Balancer,
    import: Arc<ImportDriver>,
    /// Runs operators' commands on a large map one at a time.
    queries: offload::SerialQueue,
}

impl Leader {
    /// Waits for a commit of this term. Until then the state here may lack what an earlier term
    /// decided, such as that a member is down.
    pub async fn start(
        id: NodeId,
        consensus: Arc<Consensus>,
        client: Arc<ControlClient>,
        absences: Arc<Mutex<Absences>>,
        spool_directory: PathBuf,
    ) -> Self {
        let predecessor = consensus.predecessor();
        while consensus.commit(Change::Barrier).await.is_err() {
            sleep(RETRY_INTERVAL).await;
        }
        let leases = LeaseTable::new(&consensus.state(), predecessor);
        tracing::info!(node = consensus.addr_of(id), "leading the cluster");
        Self {
            id,
            balancer: Balancer::new(consensus.clone(), client.clone(), absences),
            import: ImportDriver::new(consensus.clone(), &client, spool_directory),
            consensus,
            client,
            quorum: QuorumCheck::new(),
            last_contacts: LastContacts::new(id),
            leases: Mutex::new(leases),
            queries: offload::SerialQueue::default(),
        }
    }

    /// The caller drops this future when the term ends.
    pub async fn run(&self) -> Infallible {
        let failure_detector = FailureDetector::new(
            self.id,
            &self.consensus,
            &self.quorum,
            &self.last_contacts,
            &self.leases,
        );
        let voter_manager = VoterManager::new(self.id, &self.consensus, &self.last_contacts);
        let load_monitor = LoadMonitor::new(&self.consensus, &self.client, &self.balancer);
        tokio::select! {
            biased;
            never = self.quorum.run(&self.consensus) => never,
            never = failure_detector.run() => never,
            never = voter_manager.run() => never,
            never = self.balancer.run() => never,
            never = load_monitor.run() => never,
            never = self.import.run() => never,
        }
    }

    pub async fn answer(&self, call: Call) -> Result<Encoded, LeaderError> {
        match call {
            Call::Lease(request) => {
                let granter = LeaseGranter::new(
                    &self.consensus,
                    &self.quorum,
                    &self.last_contacts,
                    &self.leases,
                );
                Ok(encode(&granter.grant(request).await?))
            }
            Call::Propose(change) => Ok(encode(&self.commit_for_member(change).await?)),
            Call::Admin { order, .. } => {
                self.quorum.confirm().await?;
                Ok(self.execute(order).await?)
            }
            _ => Err(LeaderError::WrongCall),
        }
    }

    /// Commits what a member says of itself.
    async fn commit_for_member(&self, mut change: Change) -> Result<Verdict, NotLeading> {
        match &mut change {
            Change::Stop { .. } | Change::Down { .. } => {}
            Change::Progress {
                node,
                incarnation,
                events,
            } => {
                let leases = self.leases.lock();
                // A member that is about to lose its buckets must not first drop their backups.
                if leases.is_expired(*node, *incarnation) {
                    return Err(NotLeading);
                }
                // A backup confirms nothing while it waits for the map that its stream needs, so a
                // backup that is slow to apply the log only seems unreachable.
                events.retain(|event| match event {
                    Progress::Unreachable(backup) => !leases.is_slow(*backup),
                    _ => true,
                });
                if events.is_empty() {
                    return Ok(Ok(()));
                }
            }
            _ => return Ok(Err(ChangeError::LeaderOnly)),
        }
        self.consensus.commit(change).await
    }

    /// Returns once the command's change, if it has one, is committed.
    async fn execute(&self, command: AdminCommand) -> Result<Encoded, CommandError> {
        let state = self.consensus.state();
        let command = match command {
            AdminCommand::Status => return Ok(encode(&self.status(state).await)),
            AdminCommand::Import(command) => {
                let warnings = import::execute(&self.consensus, &self.client, command).await?;
                return Ok(encode(&warnings));
            }
            command => command,
        };
        let reports = if commands::needs_reports(&command) {
            NodeReports::collect(&self.client, &state, true).await
        } else {
            NodeReports::default()
        };
        let prepare = move |state: &ClusterState| commands::prepare(state, command, &reports);
        let prepared = state.compute_in(&self.queries, prepare).await?;
        if let Some(change) = prepared.change {
            let committed = self.consensus.commit(change).await;
            let verdict = committed.map_err(|NotLeading| CommandError::OutcomeUnknown)?;
            verdict.map_err(CommandError::Refused)?;
        }
        Ok(prepared.answer)
    }

    async fn status(&self, state: Arc<ClusterState>) -> ClusterStatus {
        // The buckets' own figures are needed only to say how many bytes are still to move.
        let is_moving = !self.balancer.rollout().is_idle(&state) || state.counts().moving > 0;
        let with_buckets = is_moving && !state.is_large();
        let reports = NodeReports::collect(&self.client, &state, with_buckets).await;

        // The state may have changed while the reports were collected.
        let state = self.consensus.state();
        let membership = self.consensus.membership();
        let rollout = self.balancer.rollout();
        let is_leader_idle = rollout.is_idle(&state)
            && !self.leases.lock().expects_change(&state)
            && voters::next_step(&state, &membership, self.id).is_none();
        let starting = self.starting_members(&state);
        let deferred = rollout.plan().describe_deferral();
        let old_servers = self.import.live_servers(&state);
        let summarize = move |state: &ClusterState| {
            let context = StatusContext {
                membership,
                has_quorum: true,
                is_leader_idle,
                planned: rollout.waiting_goals(),
                starting,
                deferred,
                old_servers,
            };
            status::summarize(state, &context, &reports)
        };
        state.compute_in(&self.queries, summarize).await
    }

    /// The addresses of the members that are down, and are asking to come up.
    fn starting_members(&self, state: &ClusterState) -> Vec<String> {
        let leases = self.leases.lock();
        state
            .members
            .iter()
            .filter(|&(&id, member)| {
                (id == self.id && !member.up) || leases.is_starting(id, member)
            })
            .map(|(_, member)| member.profile.addr.clone())
            .collect()
    }
}
