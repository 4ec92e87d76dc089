//! Finds the leader and calls it. If this node is the leader, the call uses no connection.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::leadership::Leadership;
use crate::cluster::consensus::Consensus;
use crate::cluster::member::local::LocalMember;
use crate::cluster::rpc::{Call, CallError, CallFailure, ControlClient, NoAnswer};
use crate::cluster::state::{Change, Verdict};
use crate::net::peer::handshake::Hello;
use crate::net::peer::message;
use crate::placement::{ClusterId, NodeId};
use crate::runtime;

pub const PROPOSAL_TIMEOUT: Duration = Duration::from_secs(1);

pub struct LeaderClient {
    local: Arc<LocalMember>,
    cluster: ClusterId,
    consensus: Arc<Consensus>,
    client: Arc<ControlClient>,
    leadership: Arc<Leadership>,
    /// Where a leader last answered, or was last said to be.
    hint: Mutex<Option<String>>,
}

impl LeaderClient {
    pub(super) fn new(
        local: Arc<LocalMember>,
        cluster: ClusterId,
        consensus: Arc<Consensus>,
        client: Arc<ControlClient>,
        leadership: Arc<Leadership>,
    ) -> Self {
        Self {
            local,
            cluster,
            consensus,
            client,
            leadership,
            hint: Mutex::default(),
        }
    }

    /// Asks the leader to commit a change about this member.
    pub async fn propose(&self, change: Change) -> Result<Verdict, CallError> {
        self.call(Call::Propose(change), PROPOSAL_TIMEOUT).await
    }

    /// Tries the likeliest leader, once. After a failure, the next call may go to another node.
    pub async fn call<T: DeserializeOwned + Send + 'static>(
        &self,
        call: Call,
        timeout: Duration,
    ) -> Result<T, CallError> {
        let known_leader = self.consensus.leader();
        let live_leader = known_leader.filter(|_| self.consensus.elections().has_live_leader());
        if live_leader == Some(self.local.id()) {
            return self.call_self(call, timeout).await;
        }
        let addr = self.likeliest_addr(live_leader);
        let hello = Hello::to(Some(self.cluster), None);
        let answer = tokio::select! {
            biased;
            answer = self.client.call(&addr, hello, &call, timeout) => answer,
            () = self.consensus.leader_other_than(known_leader, &addr) => {
                Err(CallError::OutcomeUnknown(NoAnswer::LeaderChanged))
            }
        };
        *self.hint.lock() = match &answer {
            Ok(_) | Err(CallError::Refused(CallFailure::Refused(_))) => Some(addr),
            Err(CallError::Refused(CallFailure::NotLeader(leader))) => {
                leader.clone().filter(|leader| *leader != addr)
            }
            Err(_) => None,
        };
        answer
    }

    async fn call_self<T: DeserializeOwned + Send + 'static>(
        &self,
        call: Call,
        timeout: Duration,
    ) -> Result<T, CallError> {
        let answer = tokio::time::timeout(timeout, self.leadership.answer(call))
            .await
            .map_err(|_| CallError::OutcomeUnknown(NoAnswer::Timeout))?
            .map_err(CallError::Refused)?;
        let json = Box::<str>::from(answer).into_boxed_bytes().into_vec();
        message::decode(json)
            .await
            .map_err(|error| CallError::OutcomeUnknown(NoAnswer::Unreadable(error)))
    }

    fn likeliest_addr(&self, live_leader: Option<NodeId>) -> String {
        live_leader
            .and_then(|leader| self.consensus.addr_of(leader))
            .or_else(|| self.hint.lock().clone())
            .unwrap_or_else(|| self.random_addr())
    }

    /// Any node that Raft or `--join` names, since each knows where the leader is. Empty if there
    /// is no such node.
    fn random_addr(&self) -> String {
        let members = self.consensus.membership().addrs;
        let join_list = self.local.join_list().addrs();
        let addrs: Vec<&String> = members.values().chain(&join_list).collect();
        let index = runtime::random() as usize % addrs.len().max(1);
        addrs.get(index).copied().cloned().unwrap_or_default()
    }
}
