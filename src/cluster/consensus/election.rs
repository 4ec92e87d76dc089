//! Decides when this node starts an election.
//!
//! openraft's own election timer is off, because it has no pre-vote: a node that returned from a
//! partition would depose a healthy leader, and put every lease at risk for nothing.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::{LogId, Raft, ServerState};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::membership::is_majority;
use super::storage::StateDir;
use super::transport::RaftTransport;
use crate::cluster::rpc::raft::{RaftMessage, RaftTypes};
use crate::cluster::rpc::raft_runtime::VOTE_TIMEOUT;
use crate::cluster::state::ClusterState;
use crate::cluster::timing::Timers;
use crate::placement::NodeId;
use crate::runtime;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// How long a leader's successor waits before each further campaign: until the stickiness of this
/// release has passed, and then that of release 0.1.0.
const SUCCESSOR_WAITS: [Duration; 2] = [Duration::from_millis(110), Duration::from_millis(240)];
const TRANSFER_TIMEOUT: Duration = Duration::from_millis(600);
const ROUND_TRIP_TIMEOUT: Duration = Duration::from_millis(250);
/// How long a leader that has transferred its leadership starts no election.
const PAUSE_AFTER_TRANSFER: Duration = Duration::from_secs(2);

pub struct Elections {
    id: NodeId,
    raft: Raft<RaftTypes>,
    disk: StateDir,
    transport: RaftTransport,
    states: watch::Receiver<Arc<ClusterState>>,
    /// When this node last had proof of a leader, which may be itself.
    last_leader_contact: Mutex<Moment>,
    /// This node starts no election of its own accord before this time.
    paused_until: Mutex<Moment>,
}

impl Elections {
    pub(super) fn new(
        id: NodeId,
        raft: Raft<RaftTypes>,
        disk: StateDir,
        transport: RaftTransport,
        states: watch::Receiver<Arc<ClusterState>>,
    ) -> Self {
        Self {
            id,
            raft,
            disk,
            transport,
            states,
            last_leader_contact: Mutex::default(),
            paused_until: Mutex::default(),
        }
    }

    fn timers(&self) -> Timers {
        self.states.borrow().timers()
    }

    /// The election timer.
    pub async fn run(&self) -> Infallible {
        loop {
            let timers = self.timers();
            let silence = self.leader_silence();
            let is_paused = clock::now() < *self.paused_until.lock();
            if silence >= timers.election_timeout()
                && !is_paused
                && self.wins_pre_vote().await
                && !self.has_live_leader()
            {
                self.campaign().await;
                self.note_victory(VOTE_TIMEOUT).await;
            }
            let jitter = timers.election_jitter() * (20 + runtime::random() % 100) as u32 / 120;
            sleep(timers.election_timeout().saturating_sub(silence) + jitter).await;
        }
    }

    /// How long ago this node last had proof of a leader.
    pub fn leader_silence(&self) -> Duration {
        self.last_leader_contact.lock().elapsed()
    }

    /// Whether a leader has been heard from too recently for an election to start.
    pub fn has_live_leader(&self) -> bool {
        self.leader_silence() < self.timers().election_timeout()
    }

    pub(super) fn note_leader_contact(&self) {
        *self.last_leader_contact.lock() = clock::now();
    }

    /// Whether this node is a voter, and a quorum says that it would elect this node.
    async fn wins_pre_vote(&self) -> bool {
        let metrics = self.raft.metrics().borrow().clone();
        let membership = metrics.membership_config.membership();
        let voters: BTreeSet<NodeId> = membership.voter_ids().collect();
        if metrics.state == ServerState::Leader || !voters.contains(&self.id) {
            return false;
        }
        let last_log_id = self.disk.last_log_id();
        let mut answers = FuturesUnordered::new();
        for (&id, node) in membership.nodes() {
            if id == self.id || !voters.contains(&id) {
                continue;
            }
            let message = RaftMessage::PreVote(last_log_id);
            let answer = self
                .transport
                .send(id, &node.addr, message, ROUND_TRIP_TIMEOUT);
            answers.push(async move { (id, answer.await) });
        }
        let mut in_favour = BTreeSet::from([self.id]);
        loop {
            // During a change of voters, both the old and the new voters must agree.
            let mut voter_sets = membership.get_joint_config().iter();
            if voter_sets.all(|voters| is_majority(voters, |voter| in_favour.contains(&voter))) {
                return true;
            }
            let Some((id, answer)) = answers.next().await else {
                return false;
            };
            if matches!(answer, Ok(true)) {
                in_favour.insert(id);
            }
        }
    }

    /// The answer to a pre-vote from a node whose log ends at `last_log_id`.
    pub(super) fn would_vote_for(&self, last_log_id: Option<LogId<NodeId>>) -> bool {
        self.leader_silence() >= self.timers().pre_vote_silence()
            && last_log_id >= self.disk.last_log_id()
    }

    async fn campaign(&self) {
        let _ = self.raft.trigger().elect().await;
    }

    /// Waits up to `limit` for this node to lead. It then calls no other leader.
    async fn note_victory(&self, limit: Duration) {
        let mut metrics = self.raft.metrics();
        let elected = metrics.wait_for(|metrics| metrics.state == ServerState::Leader);
        if matches!(timeout(limit, elected).await, Ok(Ok(_))) {
            self.note_leader_contact();
        }
    }

    /// The leader's side of a transfer: waits until `successor` has the whole log, and asks it to
    /// campaign. Does nothing if the successor does not catch up in time.
    pub(super) async fn transfer_to(&self, successor: NodeId, addr: &str) {
        let mut metrics = self.raft.metrics();
        let caught_up = metrics.wait_for(|metrics| {
            let matched = metrics
                .replication
                .as_ref()
                .and_then(|matched| *matched.get(&successor)?);
            matched.map(|id| id.index) == metrics.last_log_index
        });
        let has_caught_up = matches!(timeout(ROUND_TRIP_TIMEOUT, caught_up).await, Ok(Ok(_)));
        if has_caught_up {
            *self.paused_until.lock() = clock::now() + PAUSE_AFTER_TRANSFER;
            let _ = self
                .transport
                .send::<()>(successor, addr, RaftMessage::Campaign, TRANSFER_TIMEOUT)
                .await;
        }
    }

    /// The successor's side of a transfer. With five voters it takes a second campaign: the old
    /// leader's vote is not enough, and the others refuse theirs until leader stickiness has
    /// passed.
    pub(super) async fn take_over(&self) {
        self.campaign().await;
        for wait in SUCCESSOR_WAITS {
            self.note_victory(wait).await;
            if self.raft.metrics().borrow().state != ServerState::Candidate {
                return;
            }
            self.campaign().await;
        }
    }
}
