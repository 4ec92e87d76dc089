//! Carries out the changes to Raft's membership that `policy` chooses.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::policy::{MembershipStep, is_stopping, next_step};
use crate::cluster::consensus::{Consensus, NotLeading, RaftMembership, is_majority};
use crate::cluster::leader::last_contacts::LastContacts;
use crate::cluster::state::{Change, ClusterState};
use crate::cluster::timing::RETRY_INTERVAL;
use crate::placement::NodeId;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// The next step depends on more than the state, such as on which learners have caught up.
const RECHECK_INTERVAL: Duration = Duration::from_millis(100);
/// How long a successor is given to be elected before the transfer is tried again.
const TRANSFER_TIMEOUT: Duration = Duration::from_millis(500);
/// Raft publishes a new membership just after the commit that changes it.
const PUBLISH_DELAY: Duration = Duration::from_millis(1);

/// The voters that are stopping, and when this leader first saw exactly those stopping.
struct StoppingVoters {
    nodes: Vec<NodeId>,
    since: Moment,
}

pub struct VoterManager<'a> {
    leader: NodeId,
    consensus: &'a Consensus,
    last_contacts: &'a LastContacts,
    stopping: Option<StoppingVoters>,
}

impl<'a> VoterManager<'a> {
    pub fn new(leader: NodeId, consensus: &'a Consensus, last_contacts: &'a LastContacts) -> Self {
        Self {
            leader,
            consensus,
            last_contacts,
            stopping: None,
        }
    }

    pub async fn run(mut self) -> Infallible {
        let mut states = self.consensus.states();
        loop {
            let state = states.borrow_and_update().clone();
            let membership = self.consensus.membership();
            self.note_stopping_voters(&state, &membership);
            let step = next_step(&state, &membership, self.leader);
            let Some(step) = step.filter(|step| self.is_safe(step, &membership)) else {
                let _ = timeout(RECHECK_INTERVAL, states.changed()).await;
                continue;
            };
            tracing::debug!(?step, "changing the roster");
            match self.perform(step, &state).await {
                Ok(()) => sleep(PUBLISH_DELAY).await,
                Err(NotLeading) => sleep(RETRY_INTERVAL).await,
            }
        }
    }

    fn note_stopping_voters(&mut self, state: &ClusterState, membership: &RaftMembership) {
        let voters = membership.voters.iter().copied();
        let nodes: Vec<NodeId> = voters.filter(|id| is_stopping(state, *id)).collect();
        if nodes.is_empty() {
            self.stopping = None;
        } else if self.stopping.as_ref().is_none_or(|old| old.nodes != nodes) {
            let since = clock::now();
            self.stopping = Some(StoppingVoters { nodes, since });
        }
    }

    /// The state shows a crash only once a lease has run out, and new voters count as soon as they
    /// are proposed. So most of the voters that take over from a stopping voter must have been
    /// heard from since it began to stop.
    fn is_safe(&self, step: &MembershipStep, membership: &RaftMembership) -> bool {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::LeaveVoteWithCrashedNode) {
            return true;
        }
        match (step, &self.stopping) {
            (MembershipStep::SetVoters(voters), Some(stopping))
                if membership.next_voters.is_none() =>
            {
                is_majority(voters, |voter| {
                    self.last_contacts.was_alive_after(voter, stopping.since)
                })
            }
            _ => true,
        }
    }

    async fn perform(&self, step: MembershipStep, state: &ClusterState) -> Result<(), NotLeading> {
        let consensus = self.consensus;
        match step {
            MembershipStep::SetAddrs(addrs) => consensus.set_addrs(addrs).await,
            MembershipStep::SetVoters(voters) => consensus.set_voters(voters).await,
            MembershipStep::RemoveLearners(learners) => consensus.remove_learners(learners).await,
            MembershipStep::RemoveDrained(node) => {
                consensus.commit(Change::Remove(node)).await.map(drop)
            }
            MembershipStep::TransferLeadership(successor) => {
                let addr = state.addr(successor);
                consensus.transfer_leadership(successor, addr).await;
                sleep(TRANSFER_TIMEOUT).await;
                Ok(())
            }
        }
    }
}
