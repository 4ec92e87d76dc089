//! Raft, by openraft, which no other module names.

mod disk;
mod election;
mod positions;
mod storage;
mod transport;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use disk::{DiskError, Identity, StateDir};
use openraft::raft::AppendEntriesResponse;
use openraft::{
    BasicNode, ChangeMembers, CommittedLeaderId, Config, EntryPayload, LogId, Membership, Raft,
    RaftMetrics, ServerState, SnapshotMeta, SnapshotPolicy, StoredMembership, Vote,
};
use parking_lot::Mutex;
pub use positions::Position;
use storage::{Image, Machine};
use tokio::sync::{Notify, RwLock, watch};
use tokio::time::timeout;
pub use transport::Message;
use transport::Transport;

use self::disk::Record;
use super::ClusterState;
use super::change::{Change, Proposal, Verdict};
use super::peers::ControlClient;
use crate::net::peer::message::{Encoded, encode};
use crate::placement::NodeId;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

#[cfg(not(test))]
type Runtime = openraft::TokioRuntime;
#[cfg(test)]
type Runtime = crate::simulation::PausableRuntime;

openraft::declare_raft_types!(
    pub Types:
        D = Arc<Proposal>,
        R = Verdict,
        NodeId = NodeId,
        Node = BasicNode,
        Entry = Entry,
        SnapshotData = Arc<ClusterState>,
        AsyncRuntime = Runtime,
);

type Entry = openraft::Entry<Types>;

/// Whether encoding or freeing these entries is too much work for the thread that renews leases.
fn are_large<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> bool {
    let named = entries.into_iter().map(|entry| match &entry.payload {
        EntryPayload::Normal(proposal) => proposal.change.buckets_named(),
        _ => 0,
    });
    named.sum::<usize>() > ClusterState::LARGE
}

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
    /// While a change of voters is half done: those that it leads to. `voters` then has both old and new.
    pub next_voters: Option<BTreeSet<NodeId>>,
    /// On the leader: the nodes that have nearly all of its log.
    pub caught_up: BTreeSet<NodeId>,
}

impl Roster {
    pub fn voter_addrs(&self) -> BTreeMap<NodeId, String> {
        let voters = self.addrs.iter().filter(|(id, _)| self.voters.contains(id));
        voters.map(|(id, addr)| (*id, addr.clone())).collect()
    }
}

/// It neither sends nor takes messages until it is opened.
pub struct Consensus {
    id: NodeId,
    raft: Raft<Types>,
    disk: StateDir,
    transport: Transport,
    states: watch::Receiver<Arc<ClusterState>>,
    /// When a leader with a quorum was last known of.
    heard: Mutex<Moment>,
    stands_from: Mutex<Moment>,
    /// Held for reading by each proposal.
    proposing: RwLock<()>,
    position_at_start: Position,
    /// When a message was first refused for coming before `open`.
    first_refusal: Mutex<Option<Moment>>,
    foreign_leader: Notify,
}

impl Consensus {
    /// Makes `disk` hold a cluster whose only voter is `identity`'s node. One write does it, so that a
    /// crash cannot leave half a founding.
    pub async fn found(
        disk: &StateDir,
        identity: Identity,
        addr: &str,
        founding: ClusterState,
    ) -> Result<(), DiskError> {
        let mut state = ClusterState::new(identity.cluster, 0, 0);
        let verdict = state.apply(Proposal {
            stamp: clock::now().0,
            change: Change::Found(Box::new(founding)),
        });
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
        let (vote, image) = (
            Vote::new(1, identity.node),
            Image {
                meta,
                state: Arc::new(state),
            },
        );
        disk.start_over(vec![
            Record::Identity(identity),
            Record::Vote(vote),
            Record::Snapshot(image),
            Record::Purge(first),
        ])
        .await
    }

    pub async fn start(
        disk: StateDir,
        identity: Identity,
        peers: Arc<ControlClient>,
    ) -> Result<Self, String> {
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
        let (published, states) =
            watch::channel(Arc::new(ClusterState::new(identity.cluster, 0, 0)));
        let machine = Machine::new(disk.clone(), published);
        let transport = Transport::new(peers, identity.cluster);
        let position_at_start = disk.stored().position();
        let raft = Raft::new(
            identity.node,
            Arc::new(config),
            transport.clone(),
            disk.clone(),
            machine,
        )
        .await;
        let raft = raft.map_err(|error| error.to_string())?;
        // Raft publishes its roster before it takes a first request.
        raft.with_raft_state(|_| ())
            .await
            .map_err(|error| error.to_string())?;
        Ok(Self {
            id: identity.node,
            raft,
            disk,
            transport,
            states,
            heard: Mutex::default(),
            stands_from: Mutex::default(),
            proposing: RwLock::default(),
            position_at_start,
            first_refusal: Mutex::default(),
            foreign_leader: Notify::new(),
        })
    }

    pub fn open(&self) {
        self.transport.is_open.store(true, Relaxed);
    }

    /// How long messages have been arriving before `open`.
    pub fn refusing_for(&self) -> Duration {
        self.first_refusal
            .lock()
            .map_or(Duration::ZERO, Moment::elapsed)
    }

    pub fn position_at_start(&self) -> Position {
        self.position_at_start
    }

    pub fn position_of(&self, node: NodeId) -> Position {
        self.transport.positions.of(node)
    }

    /// The latest start of a node that the state or the log knows of. An entry proves one even if it is never committed.
    pub fn latest_boot_of(&self, node: NodeId) -> u64 {
        let applied = self
            .state()
            .members
            .get(&node)
            .map_or(0, |member| member.boot);
        let stored = self.disk.stored();
        let logged = stored
            .entries
            .values()
            .filter_map(|entry| match &entry.payload {
                EntryPayload::Normal(proposal) => match proposal.change {
                    Change::Enrol {
                        node: enrolled,
                        boot,
                        ..
                    } if enrolled == node => Some(boot),
                    _ => None,
                },
                _ => None,
            });
        logged.fold(applied, u64::max)
    }

    /// Waits until this node, as the only voter, hears from a leader that it never voted for. Its journal then lacks
    /// the entries that made others voters.
    pub async fn foreign_leader(&self) {
        self.foreign_leader.notified().await;
    }

    pub async fn stop(&self) {
        let _ = self.raft.shutdown().await;
    }

    /// The state as far as it is applied here. It has no buckets until the first entries arrive.
    pub fn state(&self) -> Arc<ClusterState> {
        self.states.borrow().clone()
    }

    pub fn states(&self) -> watch::Receiver<Arc<ClusterState>> {
        self.states.clone()
    }

    /// Whether entries that are known to be committed have yet to be applied.
    pub fn is_applying(&self) -> bool {
        let committed = self.disk.stored().committed;
        committed > self.raft.metrics().borrow().last_applied
    }

    pub fn voters(&self) -> Vec<NodeId> {
        self.raft
            .metrics()
            .borrow()
            .membership_config
            .membership()
            .voter_ids()
            .collect()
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
            addrs: membership
                .nodes()
                .map(|(id, node)| (*id, node.addr.clone()))
                .collect(),
            voters: membership.voter_ids().collect(),
            next_voters: membership.get_joint_config().get(1).cloned(),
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
        let found = self
            .raft
            .metrics()
            .wait_for(|metrics| led(metrics) != term)
            .await
            .map(|metrics| led(&metrics));
        match found {
            Ok(term) => term,
            Err(_) => std::future::pending().await,
        }
    }

    /// Waits until Raft can go no further, as when its journal cannot be written, and says why.
    pub async fn failure(&self) -> String {
        match self
            .raft
            .metrics()
            .wait_for(|metrics| metrics.running_state.is_err())
            .await
        {
            Ok(metrics) => metrics
                .running_state
                .as_ref()
                .err()
                .map(ToString::to_string)
                .unwrap_or_default(),
            Err(_) => "consensus stopped".to_owned(),
        }
    }

    /// Returns once the change is applied here.
    pub async fn commit(&self, change: Change) -> Result<Verdict, NotLeading> {
        let write = async {
            let _proposing = self.proposing.read().await;
            self.raft
                .client_write(Arc::new(Proposal {
                    stamp: clock::now().0,
                    change,
                }))
                .await
        };
        let written = timeout(COMMIT_LIMIT, write).await;
        written
            .ok()
            .and_then(Result::ok)
            .map(|response| response.data)
            .ok_or(NotLeading)
    }

    /// Succeeds if a quorum still followed this node after the call began. It does not wait for this leader's own
    /// commits to be applied, which in a large map takes long.
    pub async fn confirm(&self) -> Result<(), NotLeading> {
        let confirmed = timeout(
            Duration::from_millis(2 * HEARTBEAT_MS),
            self.raft.get_read_log_id(),
        )
        .await;
        confirmed.ok().and_then(Result::ok).ok_or(NotLeading)?;
        *self.heard.lock() = clock::now();
        Ok(())
    }

    /// Adds learners, or changes where known nodes are reached.
    pub async fn set_addrs(&self, addrs: BTreeMap<NodeId, String>) -> Result<(), NotLeading> {
        self.change(ChangeMembers::SetNodes(
            addrs
                .into_iter()
                .map(|(id, addr)| (id, BasicNode { addr }))
                .collect(),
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

    /// Notes what a message shows of its sender's journal, and says whether Raft may have it.
    fn admit(&self, message: &Message) -> Result<(), &'static str> {
        let shown = match message {
            Message::Append(request) => Some(Position::after(request)),
            Message::Vote(request) => Some(Position::new(request.vote, None)),
            _ => None,
        };
        if let Some(position) = shown {
            self.transport.positions.note(position.leader(), position);
            let is_news = position.has_later_vote_than(self.disk.stored().position());
            if is_news && matches!(message, Message::Append(_)) && self.voters() == [self.id] {
                self.foreign_leader.notify_one();
                return Err("this node's state directory is an old copy");
            }
        }
        if !self.transport.is_open.load(Relaxed) {
            self.first_refusal.lock().get_or_insert_with(clock::now);
            return Err("this node is still checking its state directory");
        }
        Ok(())
    }

    pub async fn receive(&self, message: Message) -> Result<Encoded, String> {
        self.admit(&message)?;
        let (from_leader, answer) = match message {
            Message::Append(request) => {
                let response = self
                    .raft
                    .append_entries(request)
                    .await
                    .map_err(|error| error.to_string())?;
                (
                    !matches!(response, AppendEntriesResponse::HigherVote(_)),
                    encode(&response),
                )
            }
            Message::Vote(request) => {
                let response = self
                    .raft
                    .vote(request)
                    .await
                    .map_err(|error| error.to_string())?;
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
