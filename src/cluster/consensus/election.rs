//! When to stand for leader. openraft's own timer is off: it has no pre-vote, so a node that was cut off
//! would unseat a healthy leader on its return, and every lease would be at risk for nothing.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::{LogId, ServerState};
use tokio::time::{sleep, timeout};

use super::{Consensus, LOYALTY_MS, Message};
use crate::placement::NodeId;
use crate::runtime;
use crate::runtime::clock;

/// With the wait of one lease that follows an election, this must stay well under three seconds.
const SILENCE: Duration = Duration::from_millis(600);
/// A little less, so that the first voter to notice finds the others of one mind.
const SILENCE_TO_AGREE: Duration = Duration::from_millis(450);
const CALL_LIMIT: Duration = Duration::from_millis(250);
const ABSTENTION: Duration = Duration::from_secs(2);

impl Consensus {
    pub async fn hold_elections(&self) -> Infallible {
        loop {
            let (silence, may_stand) = (self.silence(), *self.stands_from.lock() <= clock::now());
            if silence >= SILENCE && may_stand && self.canvass().await && self.silence() >= SILENCE
            {
                self.campaign().await;
                sleep(CALL_LIMIT).await;
            }
            sleep(
                SILENCE.saturating_sub(silence)
                    + Duration::from_millis(20 + runtime::random() % 100),
            )
            .await;
        }
    }

    /// Whether this node is a voter and a quorum would elect it.
    async fn canvass(&self) -> bool {
        let metrics = self.raft.metrics().borrow().clone();
        let membership = metrics.membership_config.membership();
        let voters: BTreeSet<NodeId> = membership.voter_ids().collect();
        if metrics.state == ServerState::Leader || !voters.contains(&self.id) {
            return false;
        }
        let last = self.disk.stored().last_log_id();
        let mut answers = FuturesUnordered::new();
        for (id, node) in membership
            .nodes()
            .filter(|(id, _)| **id != self.id && voters.contains(id))
        {
            answers.push(async move {
                (
                    *id,
                    self.transport
                        .send(*id, &node.addr, Message::Canvass(last), CALL_LIMIT)
                        .await,
                )
            });
        }
        let mut willing = BTreeSet::from([self.id]);
        while !membership
            .get_joint_config()
            .iter()
            .all(|voters| 2 * voters.intersection(&willing).count() > voters.len())
        {
            match answers.next().await {
                Some((id, Ok(true))) => drop(willing.insert(id)),
                Some(_) => {}
                None => return false,
            }
        }
        true
    }

    pub(super) fn would_vote_for(&self, last: Option<LogId<NodeId>>) -> bool {
        self.silence() >= SILENCE_TO_AGREE && last >= self.disk.stored().last_log_id()
    }

    async fn campaign(&self) {
        let _ = self.raft.trigger().elect().await;
    }

    /// Asks a voter to take over from this leader, which stands aside for long enough that another is elected.
    /// An heir that lacked an entry would unseat it and not be elected, so nothing is proposed meanwhile.
    pub async fn abdicate_to(&self, heir: NodeId, addr: &str) {
        let (_hush, mut metrics) = (self.proposing.write().await, self.raft.metrics());
        let level = metrics.wait_for(|metrics| {
            let matched = metrics
                .replication
                .as_ref()
                .and_then(|matched| *matched.get(&heir)?);
            matched.map(|id| id.index) == metrics.last_log_index
        });
        if timeout(CALL_LIMIT, level)
            .await
            .is_ok_and(|level| level.is_ok())
        {
            *self.stands_from.lock() = clock::now() + ABSTENTION;
            let _ = self
                .transport
                .send::<()>(heir, addr, Message::Campaign, SILENCE)
                .await;
        }
    }

    /// Of five voters, the old leader's vote is not enough, and the others give theirs only once they have
    /// not heard from it for a moment.
    pub(super) async fn succeed(&self) {
        self.campaign().await;
        let (loyalty, mut metrics) = (Duration::from_millis(LOYALTY_MS + 50), self.raft.metrics());
        let _ = timeout(
            loyalty,
            metrics.wait_for(|metrics| metrics.state == ServerState::Leader),
        )
        .await;
        if metrics.borrow().state == ServerState::Candidate {
            self.campaign().await;
        }
    }

    /// Whether a leader with a quorum has been heard from too recently for an election to start.
    pub fn has_heard_lately(&self) -> bool {
        self.silence() < SILENCE
    }

    /// How long ago a leader with a quorum was last known of.
    pub fn silence(&self) -> Duration {
        self.heard.lock().elapsed()
    }

    /// Waits until there is a leader that is not `old` and is not at `addr`.
    pub async fn leader_other_than(&self, old: Option<NodeId>, addr: &str) {
        let mut metrics = self.raft.metrics();
        let changed = metrics.wait_for(|metrics| {
            let leader = metrics.current_leader.filter(|leader| Some(*leader) != old);
            leader
                .and_then(|leader| metrics.membership_config.membership().get_node(&leader))
                .is_some_and(|node| node.addr != addr)
        });
        if changed.await.map(drop).is_err() {
            std::future::pending::<()>().await;
        }
    }

    /// Whether losing `node` would cost an election or the quorum.
    pub fn depends_on(&self, node: NodeId) -> bool {
        let roster = self.roster();
        roster.leader.is_none_or(|leader| leader == node)
            || roster.next_voters.is_some()
            || (roster.voters.contains(&node) && roster.voters.len() < 3)
    }
}
