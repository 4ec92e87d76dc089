//! Declares members down when their leases have run out, and ends probations.
//!
//! Silence is a member's fault only while most voters can reach the leader. If they cannot, the
//! leader declares nobody down, and transfers its leadership instead.

use std::convert::Infallible;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;

use super::table::LeaseTable;
use crate::cluster::consensus::Consensus;
use crate::cluster::leader::last_contacts::LastContacts;
use crate::cluster::leader::quorum::QuorumCheck;
use crate::cluster::leader::voters::successor;
use crate::cluster::state::Change;
use crate::placement::NodeId;
use crate::runtime::clock;

/// How often leases are checked while some member is late in renewing.
const OVERDUE_CHECK_INTERVAL: Duration = Duration::from_millis(25);

pub struct FailureDetector<'a> {
    leader: NodeId,
    consensus: &'a Consensus,
    quorum: &'a QuorumCheck,
    last_contacts: &'a LastContacts,
    leases: &'a Mutex<LeaseTable>,
}

impl<'a> FailureDetector<'a> {
    pub fn new(
        leader: NodeId,
        consensus: &'a Consensus,
        quorum: &'a QuorumCheck,
        last_contacts: &'a LastContacts,
        leases: &'a Mutex<LeaseTable>,
    ) -> Self {
        Self {
            leader,
            consensus,
            quorum,
            last_contacts,
            leases,
        }
    }

    pub async fn run(self) -> Infallible {
        loop {
            sleep(self.check_interval()).await;
            let voters = self.consensus.voters();
            let timers = self.consensus.timers();
            if self.last_contacts.has_recent_majority(&voters, timers) {
                self.commit_due_change().await;
            } else {
                self.give_up_leadership().await;
            }
        }
    }

    fn check_interval(&self) -> Duration {
        if self.leases.lock().have_all_renewed(&self.consensus.state()) {
            self.consensus.timers().renewal_interval()
        } else {
            OVERDUE_CHECK_INTERVAL
        }
    }

    fn next_due_change(&self) -> Option<Change> {
        let state = self.consensus.state();
        let now = clock::now();
        let streak = self.quorum.streak();
        self.leases.lock().next_due_change(&state, streak, now)
    }

    async fn commit_due_change(&self) {
        let Some(change) = self.next_due_change() else {
            return;
        };
        if let Change::Down { node, .. } = change {
            tracing::warn!(
                node = self.consensus.state().addr(node),
                "a node's lease ran out; promoting its backups"
            );
        }
        // If the commit fails, the next check finds the same change.
        let _ = self.consensus.commit(change).await;
    }

    /// For a leader that the voters follow, but cannot connect to.
    async fn give_up_leadership(&self) {
        // The voters must first have had time to find this leader.
        let timers = self.consensus.timers();
        if self.quorum.streak().length() <= timers.contact_timeout() {
            return;
        }
        let state = self.consensus.state();
        if let Some(successor) = successor(&state, &self.consensus.membership(), self.leader) {
            tracing::warn!("most voters cannot connect to this node; passing on the lead");
            self.consensus
                .transfer_leadership(successor, state.addr(successor))
                .await;
            sleep(timers.renewal_interval()).await;
        }
    }
}
