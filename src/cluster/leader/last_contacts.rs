//! Records when each node last asked for a lease, whatever the answer was.
//!
//! A request shows that its node is alive, and that the node can connect to the leader. A confirmed
//! quorum does not show the latter, since it uses only connections that the leader made.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use crate::cluster::consensus::is_majority;
use crate::cluster::timing::Timers;
use crate::placement::NodeId;
use crate::runtime::clock::Moment;

pub struct LastContacts {
    /// The leader always counts as alive.
    leader: NodeId,
    last_request: Mutex<BTreeMap<NodeId, Moment>>,
}

impl LastContacts {
    pub fn new(leader: NodeId) -> Self {
        Self {
            leader,
            last_request: Mutex::default(),
        }
    }

    pub fn record(&self, node: NodeId, at: Moment) {
        self.last_request.lock().insert(node, at);
    }

    /// Whether `node` is known to have been alive after `since`.
    pub fn was_alive_after(&self, node: NodeId, since: Moment) -> bool {
        let last_request = self.last_request.lock();
        node == self.leader || last_request.get(&node).is_some_and(|at| *at > since)
    }

    /// Whether most of `voters` have asked recently. Also forgets the requests that are not recent.
    pub fn has_recent_majority(&self, voters: &BTreeSet<NodeId>, timers: Timers) -> bool {
        let mut last_request = self.last_request.lock();
        last_request.retain(|_, at| at.elapsed() < timers.contact_timeout());
        is_majority(voters, |voter| {
            voter == self.leader || last_request.contains_key(&voter)
        })
    }
}
