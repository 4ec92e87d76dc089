//! Raft, by openraft, which no other module names.

mod disk;
mod election;
mod storage;
mod transport;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub use disk::{Disk, DiskError, Identity};
use openraft::raft::AppendEntriesResponse;
use openraft::{
    BasicNode, ChangeMembers, CommittedLeaderId, Config, LogId, Membership, Raft, RaftMetrics, ServerState,
    SnapshotMeta, SnapshotPolicy, StoredMembership, Vote,
};
use parking_lot::Mutex;
use storage::{Image, Machine};
use tokio::sync::{RwLock, watch};
use tokio::time::timeout;
pub use transport::Message;
use transport::Transport;

use self::disk::Record;
use super::change::{Change, Proposal, Verdict};
use super::peers::Peers;
use super::{NodeId, State};
use crate::net::clock::{self, Moment};
use crate::net::message::{Encoded, encode};

#[cfg(not(test))]
type Runtime = openraft::TokioRuntime;
#[cfg(test)]
type Runtime = crate::simulation::PausableRuntime;

openraft::declare_raft_types!(
    pub Types:
        D = Proposal,
        R = Verdict,
        NodeId = NodeId,
        Node = BasicNode,
        Entry = Entry,
        SnapshotData = Arc<State>,
        AsyncRuntime = Runtime,
);

type Entry = openraft::Entry<Types>;

/// Also openraft's limit on one round trip to a follower.
const HEARTBEAT_MS: u64 = 200;
/// A follower that heard from a leader this recently votes for no one.
const LOYALTY_MS: u64 = 300;
const ENTRIES_PER_SNAPSHOT: u64 = if cfg!(test) { 24 } else { 256 };
const COMMIT_LIMIT: Duration = Duration::from_secs(2);

/// This node is not the leader, or has no quorum. A change that fails this way may still be committed.
#[derive(Clone, Copy, Debug)]
pub struct NotLeading;

/// Raft's own idea of who takes part.
#[derive(Clone, Debug, Default)]
pub struct Roster {
    pub leader: Option<NodeId>,
    pub addrs: BTreeMap<NodeId, String>,
    pub voters: BTreeSet<NodeId>,
    /// A change of voters is half done.
    pub is_joint: bool,
    /// On the leader: the nodes that have nearly all of its log.
    pub caught_up: BTreeSet<NodeId>,
}

pub struct Consensus {
    id: NodeId,
    raft: Raft<Types>,
    disk: Disk,
    transport: Transport,
    states: watch::Receiver<Arc<State>>,
    /// When a leader with a quorum was last known of.
    heard: Mutex<Moment>,
    stands_from: Mutex<Moment>,
    /// Held for reading by each proposal.
    proposing: RwLock<()>,
}

impl Consensus {
    /// Makes `disk` hold a cluster whose only voter is `identity`'s node. One write does it, so that a
    /// crash cannot leave half a founding.
    pub async fn found(
        disk: &Disk,
        identity: Identity,
        addr: &str,
        founding: State,
    ) -> Result<(), DiskError> {
        let mut state = State::new(identity.cluster, 0, 0);
        let verdict =
            state.apply(Proposal { stamp: clock::now().0, change: Change::Found(Box::new(founding)) });
        debug_assert_eq!(verdict, Ok(()));
        let first = LogId::new(CommittedLeaderId::new(1, identity.node), 0);
        let membership = Membership::new(
            vec![[identity.node].into()],
            BTreeMap::from([(identity.node, BasicNode::new(addr))]),
        );
        let meta = SnapshotMeta {
            last_log_id: Some(first),
            last_membership: StoredMembership::new(Some(first), membership),
            snapshot_id: first.to_string(),
        };
        let (vote, image) = (Vote::new(1, identity.node), Image { meta, state: Arc::new(state) });
        disk.start_over(vec![
            Record::Identity(identity),
            Record::Vote(vote),
            Record::Snapshot(image),
            Record::Purge(first),
        ])
        .await
    }

    pub async fn start(disk: Disk, identity: Identity, peers: Arc<Peers>) -> Result<Self, String> {
        let config = Config {
            heartbeat_interval: HEARTBEAT_MS,
            election_timeout_min: LOYALTY_MS - 1,
            election_timeout_max: LOYALTY_MS,
            enable_elect: false,
            max_payload_entries: 32,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(ENTRIES_PER_SNAPSHOT),
            max_in_snapshot_log_to_keep: ENTRIES_PER_SNAPSHOT / 4,
            ..Config::default()
        };
        let (published, states) = watch::channel(Arc::new(State::new(identity.cluster, 0, 0)));
        let machine = Machine::new(disk.clone(), published);
        let transport = Transport { peers, cluster: identity.cluster };
        let raft = Raft::new(identity.node, Arc::new(config), transport.clone(), disk.clone(), machine).await;
        let raft = raft.map_err(|error| error.to_string())?;
        let (heard, stands_from, proposing) = Default::default();
        Ok(Self { id: identity.node, raft, disk, transport, states, heard, stands_from, proposing })
    }

    pub async fn stop(&self) {
        let _ = self.raft.shutdown().await;
    }

    /// The state as far as it is applied here. It has no buckets until the first entries arrive.
    pub fn state(&self) -> Arc<State> {
        self.states.borrow().clone()
    }

    pub fn states(&self) -> watch::Receiver<Arc<State>> {
        self.states.clone()
    }

    pub fn voters(&self) -> Vec<NodeId> {
        self.raft.metrics().borrow().membership_config.membership().voter_ids().collect()
    }

    pub fn roster(&self) -> Roster {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow();
        let membership = metrics.membership_config.membership();
        let is_close = |matched: &Option<LogId<NodeId>>| {
            matched.is_some_and(|id| Some(id.index + 8) >= metrics.last_log_index)
        };
        Roster {
            leader: metrics.current_leader,
            addrs: membership.nodes().map(|(id, node)| (*id, node.addr.clone())).collect(),
            voters: membership.voter_ids().collect(),
            is_joint: membership.get_joint_config().len() > 1,
            caught_up: metrics
                .replication
                .iter()
                .flatten()
                .filter(|(_, matched)| is_close(matched))
                .map(|(id, _)| *id)
                .collect(),
        }
    }

    /// Waits until this node's term as leader, if any, is other than `term`, and returns it.
    pub async fn term_other_than(&self, term: Option<u64>) -> Option<u64> {
        let led = |metrics: &RaftMetrics<NodeId, BasicNode>| {
            (metrics.state == ServerState::Leader).then_some(metrics.current_term)
        };
        let found =
            self.raft.metrics().wait_for(|metrics| led(metrics) != term).await.map(|metrics| led(&metrics));
        match found {
            Ok(term) => term,
            Err(_) => std::future::pending().await,
        }
    }

    /// Waits until Raft can go no further, as when its journal cannot be written, and says why.
    pub async fn failure(&self) -> String {
        match self.raft.metrics().wait_for(|metrics| metrics.running_state.is_err()).await {
            Ok(metrics) => metrics.running_state.as_ref().err().map(ToString::to_string).unwrap_or_default(),
            Err(_) => "consensus stopped".to_owned(),
        }
    }

    /// Returns once the change is applied here.
    pub async fn commit(&self, change: Change) -> Result<Verdict, NotLeading> {
        let write = async {
            let _proposing = self.proposing.read().await;
            self.raft.client_write(Proposal { stamp: clock::now().0, change }).await
        };
        let written = timeout(COMMIT_LIMIT, write).await;
        written.ok().and_then(Result::ok).map(|response| response.data).ok_or(NotLeading)
    }

    /// Succeeds if a quorum still followed this node after the call began.
    pub async fn confirm(&self) -> Result<(), NotLeading> {
        let confirmed =
            timeout(Duration::from_millis(2 * HEARTBEAT_MS), self.raft.ensure_linearizable()).await;
        confirmed.ok().and_then(Result::ok).ok_or(NotLeading)?;
        *self.heard.lock() = clock::now();
        Ok(())
    }

    /// Adds learners, or changes where known nodes are reached.
    pub async fn set_addrs(&self, addrs: BTreeMap<NodeId, String>) -> Result<(), NotLeading> {
        self.change(ChangeMembers::SetNodes(
            addrs.into_iter().map(|(id, addr)| (id, BasicNode { addr })).collect(),
        ))
        .await
    }

    /// Those that lose their vote stay as learners.
    pub async fn set_voters(&self, voters: BTreeSet<NodeId>) -> Result<(), NotLeading> {
        self.change(ChangeMembers::ReplaceAllVoters(voters)).await
    }

    pub async fn remove_learners(&self, learners: BTreeSet<NodeId>) -> Result<(), NotLeading> {
        self.change(ChangeMembers::RemoveNodes(learners)).await
    }

    async fn change(&self, change: ChangeMembers<NodeId, BasicNode>) -> Result<(), NotLeading> {
        timeout(COMMIT_LIMIT, self.raft.change_membership(change, true))
            .await
            .ok()
            .and_then(Result::ok)
            .map(|_| ())
            .ok_or(NotLeading)
    }

    pub async fn receive(&self, message: Message) -> Result<Encoded, String> {
        let (from_leader, answer) = match message {
            Message::Append(request) => {
                let response = self.raft.append_entries(request).await.map_err(|error| error.to_string())?;
                (!matches!(response, AppendEntriesResponse::HigherVote(_)), encode(&response))
            }
            Message::Vote(request) => {
                let response = self.raft.vote(request).await.map_err(|error| error.to_string())?;
                (response.vote_granted, encode(&response))
            }
            Message::Snapshot(vote, image) => {
                let response = self
                    .raft
                    .install_full_snapshot(vote, image.into())
                    .await
                    .map_err(|error| error.to_string())?;
                (response.vote == vote, encode(&response))
            }
            Message::Canvass(last) => (false, encode(&self.would_vote_for(last))),
            Message::Campaign => {
                self.succeed().await;
                (true, encode(&()))
            }
        };
        if from_leader {
            *self.heard.lock() = clock::now();
        }
        Ok(answer)
    }
}
