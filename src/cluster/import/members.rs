//! Calls that an import makes to the members.

use std::time::Duration;

use futures_util::future::join_all;
use serde::de::DeserializeOwned;
use tokio::time::sleep;

use crate::cluster::consensus::Consensus;
use crate::cluster::rpc::{Call, CallError, ControlClient, ImportCall};
use crate::cluster::state::ClusterState;
use crate::cluster::timing::RETRY_INTERVAL;
use crate::net::peer::handshake::Hello;
use crate::placement::NodeId;
use crate::stock::PipelineHealth;

const HEALTH_TIMEOUT: Duration = Duration::from_millis(500);

pub async fn call_member<T: DeserializeOwned + Send + 'static>(
    client: &ControlClient,
    state: &ClusterState,
    node: NodeId,
    call: &Call,
    timeout: Duration,
) -> Result<T, CallError> {
    let hello = Hello::to(Some(state.cluster), Some(node));
    client.call(state.addr(node), hello, call, timeout).await
}

/// Calls every member that is up, all at once.
pub async fn call_members<T: DeserializeOwned + Send + 'static>(
    client: &ControlClient,
    state: &ClusterState,
    call: ImportCall,
    timeout: Duration,
) -> Vec<(NodeId, Result<T, CallError>)> {
    let call = &Call::Import(call);
    let mut calls = Vec::new();
    for (node, _) in state.up_members() {
        calls.push(async move { (node, call_member(client, state, node, call, timeout).await) });
    }
    join_all(calls).await
}

/// The connections to the old servers, of each member that answers and has some.
pub async fn collect_health(
    client: &ControlClient,
    state: &ClusterState,
) -> Vec<(NodeId, Vec<PipelineHealth>)> {
    let answers = call_members(client, state, ImportCall::Health, HEALTH_TIMEOUT).await;
    let servers = state.import.as_ref().map(|import| import.servers.len());
    answers
        .into_iter()
        .filter_map(|(node, answer)| Some((node, answer.ok()?)))
        .filter(|(_, health): &(_, Vec<_>)| Some(health.len()) == servers)
        .collect()
}

/// Waits until every member that is up acts on `version`, and has no request of an earlier phase in
/// flight to the old pool. A member that does not get there is soon declared down.
pub async fn settle(client: &ControlClient, consensus: &Consensus, version: u64) {
    let call = &Call::Import(ImportCall::Settle { version });
    let state = &consensus.state();
    let mut waits = Vec::new();
    for (node, _) in state.up_members() {
        let settled = async move {
            while call_member::<()>(client, state, node, call, ImportCall::TIMEOUT)
                .await
                .is_err()
            {
                sleep(RETRY_INTERVAL).await;
            }
        };
        waits.push(async move {
            tokio::select! {
                biased;
                () = settled => {}
                () = gone(consensus, state, node) => {}
            }
        });
    }
    join_all(waits).await;
}

/// Waits until a member has left the incarnation that it has in `state`.
pub async fn gone(consensus: &Consensus, state: &ClusterState, node: NodeId) {
    let incarnation = state.incarnation(node);
    let mut states = consensus.states();
    let _ = states
        .wait_for(|later| later.incarnation(node) != incarnation)
        .await;
}
