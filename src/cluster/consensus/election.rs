//! Decides when this node starts an election.
//!
//! openraft's own election timer is off, because it has no pre-vote: a node that returned from a
//! partition would depose a healthy leader, and put every lease at risk for nothing.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::{LogId, Raft, ServerState};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::membership::is_majority;
use super::storage::StateDir;
use super::transport::RaftTransport;
use crate::cluster::rpc::raft::{RaftMessage, RaftTypes};
use crate::placement::NodeId;
use crate::runtime;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// A follower that heard from a leader within this time votes for no one.
pub(super) const LEADER_STICKINESS_MS: u64 = 300;
/// A voter starts an election once the leader has been silent for this long. This and the wait of
/// one lease that follows an election must together stay well under three seconds.
const ELECTION_TIMEOUT: Duration = Duration::from_millis(600);
/// A voter agrees to a pre-vote after this much silence. It is a little less than the election
/// timeout, so that the first voter to time out finds the others ready.
const MIN_SILENCE_FOR_PRE_VOTE: Duration = Duration::from_millis(450);
const ROUND_TRIP_TIMEOUT: Duration = Duration::from_millis(250);
/// How long a leader that has transferred its leadership starts no election.
const PAUSE_AFTER_TRANSFER: Duration = Duration::from_secs(2);

pub struct Elections {
    id: NodeId,
    raft: Raft<RaftTypes>,
    disk: StateDir,
    transport: RaftTransport,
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
    ) -> Self {
        Self {
            id,
            raft,
            disk,
            transport,
            last_leader_contact: Mutex::default(),
            paused_until: Mutex::default(),
        }
    }

    /// The election timer.
    pub async fn run(&self) -> Infallible {
        loop {
            let silence = self.leader_silence();
            let is_paused = clock::now() < *self.paused_until.lock();
            if silence >= ELECTION_TIMEOUT
                && !is_paused
                && self.wins_pre_vote().await
                && !self.has_live_leader()
            {
                self.campaign().await;
                sleep(ROUND_TRIP_TIMEOUT).await;
            }
            let jitter = Duration::from_millis(20 + runtime::random() % 100);
            sleep(ELECTION_TIMEOUT.saturating_sub(silence) + jitter).await;
        }
    }

    /// How long ago this node last had proof of a leader.
    pub fn leader_silence(&self) -> Duration {
        self.last_leader_contact.lock().elapsed()
    }

    /// Whether a leader has been heard from too recently for an election to start.
    pub fn has_live_leader(&self) -> bool {
        self.leader_silence() < ELECTION_TIMEOUT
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
        self.leader_silence() >= MIN_SILENCE_FOR_PRE_VOTE && last_log_id >= self.disk.last_log_id()
    }

    async fn campaign(&self) {
        let _ = self.raft.trigger().elect().await;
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
                .send::<()>(successor, addr, RaftMessage::Campaign, ELECTION_TIMEOUT)
                .await;
        }
    }

    /// The successor's side of a transfer. With five voters it takes a second campaign: the old
    /// leader's vote is not enough, and the others refuse theirs until leader stickiness has
    /// passed.
    pub(super) async fn take_over(&self) {
        self.campaign().await;
        let mut metrics = self.raft.metrics();
        let elected = metrics.wait_for(|metrics| metrics.state == ServerState::Leader);
        let _ = timeout(Duration::from_millis(LEADER_STICKINESS_MS + 50), elected).await;
        if metrics.borrow().state == ServerState::Candidate {
            self.campaign().await;
        }
    }
}
