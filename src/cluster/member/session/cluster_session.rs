//! A running Raft instance, with the state that lasts only as long as that instance.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::leader_client::LeaderClient;
use super::leadership::Leadership;
use crate::cluster::absence::Absences;
use crate::cluster::consensus::{Consensus, ConsensusError};
use crate::cluster::member::local::LocalMember;
use crate::cluster::rpc::ControlClient;
use crate::net::peer::handshake::Hello;
use crate::placement::ClusterId;

pub struct ClusterSession {
    cluster: ClusterId,
    consensus: Arc<Consensus>,
    absences: Arc<Mutex<Absences>>,
    leadership: Arc<Leadership>,
    leader: LeaderClient,
    /// The map version of the last lease, unless the leader said with that lease that the quorum
    /// still needs this node.
    not_needed_at: Mutex<Option<u64>>,
}

impl ClusterSession {
    pub async fn start(
        local: &Arc<LocalMember>,
        cluster: ClusterId,
        client: &Arc<ControlClient>,
    ) -> Result<Self, ConsensusError> {
        let identity = local.identity(cluster);
        let consensus = Consensus::start(local.disk().clone(), identity, client.clone()).await?;
        let consensus = Arc::new(consensus);
        let absences = Arc::<Mutex<Absences>>::default();
        let leadership = Arc::new(Leadership::new(
            local.id(),
            consensus.clone(),
            client.clone(),
            absences.clone(),
            local.disk().scratch_directory(),
        ));
        let leader = LeaderClient::new(
            local.clone(),
            cluster,
            consensus.clone(),
            client.clone(),
            leadership.clone(),
        );
        Ok(Self {
            cluster,
            consensus,
            absences,
            leadership,
            leader,
            not_needed_at: Mutex::default(),
        })
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    /// The hello for a call to any member of this cluster.
    pub fn hello(&self) -> Hello {
        Hello::to(Some(self.cluster), None)
    }

    pub fn consensus(&self) -> &Consensus {
        &self.consensus
    }

    pub fn absences(&self) -> MutexGuard<'_, Absences> {
        self.absences.lock()
    }

    /// This node's own leadership.
    pub fn leadership(&self) -> &Leadership {
        &self.leadership
    }

    /// Calls the leader, whichever node that is.
    pub fn leader(&self) -> &LeaderClient {
        &self.leader
    }

    /// Records whether the leader said, with a lease at `version`, that the quorum needs this node.
    pub fn note_quorum_need(&self, version: u64, is_needed: bool) {
        *self.not_needed_at.lock() = (!is_needed).then_some(version);
    }

    /// Whether the leader has said, at `version` or later, that the quorum can do without this
    /// node.
    pub fn is_released_since(&self, version: u64) -> bool {
        self.not_needed_at.lock().is_some_and(|at| at >= version)
    }
}

/// The session that is running, if any. Clones share it.
#[derive(Clone, Default)]
pub struct CurrentSession(Arc<Mutex<Option<Arc<ClusterSession>>>>);

impl CurrentSession {
    pub fn get(&self) -> Option<Arc<ClusterSession>> {
        self.0.lock().clone()
    }

    pub fn set(&self, session: Option<Arc<ClusterSession>>) {
        *self.0.lock() = session;
    }
}
