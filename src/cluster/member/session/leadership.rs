//! Runs a [`Leader`] for each term in which Raft makes this node the leader.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::cluster::absence::Absences;
use crate::cluster::consensus::Consensus;
use crate::cluster::leader::{Leader, LeaderError};
use crate::cluster::rpc::{Call, CallFailure, ControlClient};
use crate::net::peer::message::Encoded;
use crate::placement::NodeId;

pub struct Leadership {
    id: NodeId,
    consensus: Arc<Consensus>,
    client: Arc<ControlClient>,
    absences: Arc<Mutex<Absences>>,
    spool_directory: PathBuf,
    /// `Some` from when a term's first commit succeeds until that term ends.
    leader: Mutex<Option<Arc<Leader>>>,
}

impl Leadership {
    pub(super) fn new(
        id: NodeId,
        consensus: Arc<Consensus>,
        client: Arc<ControlClient>,
        absences: Arc<Mutex<Absences>>,
        spool_directory: PathBuf,
    ) -> Self {
        Self {
            id,
            consensus,
            client,
            absences,
            spool_directory,
            leader: Mutex::default(),
        }
    }

    pub fn is_leading(&self) -> bool {
        self.leader.lock().is_some()
    }

    pub async fn run(&self) -> Infallible {
        let mut term = None;
        loop {
            term = tokio::select! {
                biased;
                next = self.consensus.leadership_change(term) => next,
                never = self.lead(), if term.is_some() => match never {},
            };
            *self.leader.lock() = None;
        }
    }

    async fn lead(&self) -> Infallible {
        let leader = Leader::start(
            self.id,
            self.consensus.clone(),
            self.client.clone(),
            self.absences.clone(),
            self.spool_directory.clone(),
        );
        let leader = Arc::new(leader.await);
        *self.leader.lock() = Some(leader.clone());
        leader.run().await
    }

    /// Answers a call that is meant for the leader, or says where the leader is.
    pub async fn answer(&self, call: Call) -> Result<Encoded, CallFailure> {
        let leader = self.leader.lock().clone();
        let answer = match leader {
            Some(leader) => leader.answer(call).await,
            None => Err(LeaderError::NotLeading),
        };
        answer.map_err(|error| match error {
            LeaderError::NotLeading => {
                let leader = self.consensus.leader();
                CallFailure::NotLeader(leader.and_then(|leader| self.consensus.addr_of(leader)))
            }
            error => CallFailure::refused(error),
        })
    }
}
