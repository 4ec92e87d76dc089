//! What the Raft leader does for one term: it grants leases, declares nodes down, keeps the voters right,
//! runs the planner and takes operators' orders.

mod balance;
mod leases;
mod orders;
mod plan;
mod room;
mod voters;

use std::convert::Infallible;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::sleep;

use super::absence::Absences;
use super::agent::RETRY;
use super::change::Change;
use super::consensus::Consensus;
use super::peers::ControlClient;
use crate::placement::NodeId;
use crate::runtime::offload;

pub struct Leader {
    id: NodeId,
    consensus: Arc<Consensus>,
    peers: Arc<ControlClient>,
    quorum: leases::Quorum,
    vigils: Mutex<leases::Vigils>,
    rollout: Mutex<balance::Rollout>,
    absences: Arc<Mutex<Absences>>,
    queries: offload::Queue,
}

impl Leader {
    /// Waits for a commit of its own. Until then the state here may lack what an earlier term decided,
    /// such as that a node is down.
    pub async fn take_office(
        id: NodeId,
        consensus: Arc<Consensus>,
        peers: Arc<ControlClient>,
        absences: Arc<Mutex<Absences>>,
    ) -> Arc<Self> {
        while consensus.commit(Change::Mark).await.is_err() {
            sleep(RETRY).await;
        }
        tracing::info!(
            node = consensus.roster().addrs.get(&id),
            "leading the cluster"
        );
        Arc::new(Self {
            id,
            consensus,
            peers,
            quorum: leases::Quorum::new(),
            vigils: Mutex::default(),
            rollout: Mutex::default(),
            absences,
            queries: offload::Queue::default(),
        })
    }

    pub async fn run(&self) -> Infallible {
        tokio::select! {
            biased;
            never = self.confirm_quorum() => never,
            never = self.detect_failures() => never,
            never = self.tend_voters() => never,
            never = self.balance() => never,
            never = self.watch_load() => never,
        }
    }
}
