//! This node's running Raft instance, behind an interface that hides openraft's types.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use openraft::error::Fatal;
use openraft::{BasicNode, ChangeMembers, Config, Raft, RaftMetrics, ServerState, SnapshotPolicy};
use tokio::sync::{RwLock, watch};
use tokio::time::timeout;

use super::election::Elections;
use super::inbound::RaftInbound;
use super::membership::RaftMembership;
use super::old_leases::Predecessor;
use super::storage::{Identity, StateDir, StateMachine};
use super::transport::RaftTransport;
use crate::cluster::rpc::ControlClient;
use crate::cluster::rpc::raft::{JournalPosition, RaftTypes};
use crate::cluster::rpc::raft_runtime::{ELECTION_TIMEOUT_MIN_MS, LEADER_STICKINESS_MS};
use crate::cluster::state::{BootId, Change, ClusterState, Proposal, Verdict};
use crate::cluster::timing::Timers;
use crate::placement::NodeId;
use crate::runtime::clock;

/// openraft also uses this as its timeout for one round trip to a follower.
const HEARTBEAT_INTERVAL_MS: u64 = 200;
const CONFIRM_TIMEOUT: Duration = Duration::from_millis(2 * HEARTBEAT_INTERVAL_MS);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(2);
const ENTRIES_PER_SNAPSHOT: u64 = if cfg!(test) { 24 } else { 256 };

/// This node is not the leader, or has no quorum. A change that fails this way may still be
/// committed.
#[derive(Clone, Copy, Debug)]
pub struct NotLeading;

/// Why Raft cannot start or go on, as when the journal cannot be written.
#[derive(Debug, thiserror::Error)]
pub enum ConsensusError {
    #[error(transparent)]
    Fatal(Box<Fatal<NodeId>>),
    #[error("consensus stopped")]
    Stopped,
}

impl From<Fatal<NodeId>> for ConsensusError {
    fn from(error: Fatal<NodeId>) -> Self {
        Self::Fatal(Box::new(error))
    }
}

/// A new instance neither sends nor accepts messages until [`Self::open`] is called.
pub struct Consensus {
    raft: Raft<RaftTypes>,
    disk: StateDir,
    transport: RaftTransport,
    elections: Arc<Elections>,
    inbound: RaftInbound,
    states: watch::Receiver<Arc<ClusterState>>,
    /// Each proposal holds this for reading. A transfer of the leadership holds it for writing.
    proposing: RwLock<()>,
    position_at_start: JournalPosition,
}

impl Consensus {
    pub async fn start(
        disk: StateDir,
        identity: Identity,
        client: Arc<ControlClient>,
    ) -> Result<Self, ConsensusError> {
        let config = Arc::new(Config {
            heartbeat_interval: HEARTBEAT_INTERVAL_MS,
            enable_elect: false,
            election_timeout_min: ELECTION_TIMEOUT_MIN_MS,
            election_timeout_max: LEADER_STICKINESS_MS,
            max_payload_entries: 32,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(ENTRIES_PER_SNAPSHOT),
            max_in_snapshot_log_to_keep: ENTRIES_PER_SNAPSHOT / 4,
            ..Config::default()
        });
        let id = identity.node;
        let (publisher, states) = watch::channel(Arc::new(ClusterState::empty(identity.cluster)));
        let machine = StateMachine::new(disk.clone(), publisher);
        let transport = RaftTransport::new(client, identity.cluster);
        let position_at_start = disk.position();
        let raft = Raft::new(id, config, transport.clone(), disk.clone(), machine).await?;
        // Raft publishes its membership before it takes a first request, so this waits for that.
        raft.with_raft_state(|_| ()).await?;

        let elections = Elections::new(
            id,
            raft.clone(),
            disk.clone(),
            transport.clone(),
            states.clone(),
        );
        let elections = Arc::new(elections);
        let inbound = RaftInbound::new(
            id,
            raft.clone(),
            disk.clone(),
            transport.clone(),
            elections.clone(),
        );
        Ok(Self {
            raft,
            disk,
            transport,
            elections,
            inbound,
            states,
            proposing: RwLock::default(),
            position_at_start,
        })
    }

    /// Lets messages flow, once the state directory is known not to be an old copy.
    pub fn open(&self) {
        self.transport.open();
    }

    pub async fn stop(&self) {
        let _ = self.raft.shutdown().await;
    }

    pub fn elections(&self) -> &Elections {
        &self.elections
    }

    pub fn inbound(&self) -> &RaftInbound {
        &self.inbound
    }

    /// The state as far as it is applied here. It has no buckets until the first entries arrive.
    pub fn state(&self) -> Arc<ClusterState> {
        self.states.borrow().clone()
    }

    pub fn timers(&self) -> Timers {
        self.states.borrow().timers()
    }

    /// For a node that has just been elected, and has yet to check its quorum.
    pub fn predecessor(&self) -> Option<Predecessor> {
        self.transport.old_leases().predecessor()
    }

    pub fn states(&self) -> watch::Receiver<Arc<ClusterState>> {
        self.states.clone()
    }

    /// Whether entries that are known to be committed have yet to be applied.
    pub fn is_applying(&self) -> bool {
        let committed = self.disk.committed();
        committed > self.raft.metrics().borrow().last_applied
    }

    /// This copies every node's address. Frequent callers use the three methods below.
    pub fn membership(&self) -> RaftMembership {
        RaftMembership::new(&self.raft.metrics().borrow())
    }

    pub fn leader(&self) -> Option<NodeId> {
        self.raft.metrics().borrow().current_leader
    }

    pub fn addr_of(&self, node: NodeId) -> Option<String> {
        let metrics = self.raft.metrics();
        addr_in(&metrics.borrow(), node).map(str::to_owned)
    }

    pub fn voters(&self) -> BTreeSet<NodeId> {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow();
        metrics.membership_config.membership().voter_ids().collect()
    }

    /// How far this node's journal had come when Raft started.
    pub fn position_at_start(&self) -> JournalPosition {
        self.position_at_start
    }

    /// How far this process has seen a peer's journal come.
    pub fn position_of(&self, node: NodeId) -> JournalPosition {
        self.transport.position_of(node)
    }

    /// The latest process of `node` that the state or the log knows of. A log entry proves that a
    /// process ran, even if the entry is never committed.
    pub fn latest_boot_of(&self, node: NodeId) -> BootId {
        let applied = self.state().members.get(&node).map(|member| member.boot);
        let logged = self.disk.latest_logged_boot(node);
        applied.max(logged).unwrap_or_default()
    }

    /// Waits until the term that this node leads in, if any, differs from `term`, and returns it.
    pub async fn leadership_change(&self, term: Option<u64>) -> Option<u64> {
        let leading_term = |metrics: &RaftMetrics<NodeId, BasicNode>| {
            (metrics.state == ServerState::Leader).then_some(metrics.current_term)
        };
        let changed = self
            .raft
            .metrics()
            .wait_for(|metrics| leading_term(metrics) != term)
            .await
            .map(|metrics| leading_term(&metrics));
        match changed {
            Ok(term) => term,
            Err(_) => std::future::pending().await,
        }
    }

    /// Waits until there is a leader that is not `old` and is not at `addr`.
    pub async fn leader_other_than(&self, old: Option<NodeId>, addr: &str) {
        let mut metrics = self.raft.metrics();
        let changed = metrics.wait_for(|metrics| {
            let leader = metrics.current_leader.filter(|leader| Some(*leader) != old);
            let leader_addr = leader.and_then(|leader| addr_in(metrics, leader));
            leader_addr.is_some_and(|leader_addr| leader_addr != addr)
        });
        let has_stopped = changed.await.is_err();
        if has_stopped {
            std::future::pending::<()>().await;
        }
    }

    /// Waits until Raft can go no further.
    pub async fn failure(&self) -> ConsensusError {
        let mut metrics = self.raft.metrics();
        let failed = metrics.wait_for(|metrics| metrics.running_state.is_err());
        if let Ok(metrics) = failed.await
            && let Err(fatal) = &metrics.running_state
        {
            return fatal.clone().into();
        }
        ConsensusError::Stopped
    }

    /// Returns once the change is applied here.
    pub async fn commit(&self, change: Change) -> Result<Verdict, NotLeading> {
        let write = async {
            let _proposing = self.proposing.read().await;
            let stamp = clock::now().0;
            let proposal = Arc::new(Proposal { stamp, change });
            self.raft.client_write(proposal).await
        };
        match timeout(COMMIT_TIMEOUT, write).await {
            Ok(Ok(response)) => Ok(response.data),
            _ => Err(NotLeading),
        }
    }

    /// Succeeds if a quorum still followed this node after the call began. This does not wait for
    /// the leader's own commits to be applied, which takes long in a large map.
    pub async fn confirm_leadership(&self) -> Result<(), NotLeading> {
        self.transport.old_leases().note_quorum_check(None);
        let Ok(Ok(_)) = timeout(CONFIRM_TIMEOUT, self.raft.get_read_log_id()).await else {
            return Err(NotLeading);
        };
        self.elections.note_leader_contact();
        Ok(())
    }

    /// Asks a voter to take over from this leader. A successor that lacked an entry would depose
    /// this leader and then lose the election, so nothing is proposed meanwhile.
    pub async fn transfer_leadership(&self, successor: NodeId, addr: &str) {
        let _no_proposals = self.proposing.write().await;
        self.elections.transfer_to(successor, addr).await;
    }

    /// Adds learners, or changes where known nodes are reached.
    pub async fn set_addrs(&self, addrs: BTreeMap<NodeId, String>) -> Result<(), NotLeading> {
        let nodes = addrs.into_iter().map(|(id, addr)| (id, BasicNode { addr }));
        self.change_membership(ChangeMembers::SetNodes(nodes.collect()))
            .await
    }

    /// Nodes that lose their vote stay as learners.
    pub async fn set_voters(&self, voters: BTreeSet<NodeId>) -> Result<(), NotLeading> {
        self.change_membership(ChangeMembers::ReplaceAllVoters(voters))
            .await
    }

    pub async fn remove_learners(&self, learners: BTreeSet<NodeId>) -> Result<(), NotLeading> {
        self.change_membership(ChangeMembers::RemoveNodes(learners))
            .await
    }

    async fn change_membership(
        &self,
        change: ChangeMembers<NodeId, BasicNode>,
    ) -> Result<(), NotLeading> {
        match timeout(COMMIT_TIMEOUT, self.raft.change_membership(change, true)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(NotLeading),
        }
    }
}

fn addr_in(metrics: &RaftMetrics<NodeId, BasicNode>, node: NodeId) -> Option<&str> {
    let membership = metrics.membership_config.membership();
    Some(&membership.get_node(&node)?.addr)
}
