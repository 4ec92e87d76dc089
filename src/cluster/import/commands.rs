//! The operator's commands for an import. Each returns once every node that is up acts on it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::check::{ClusterUnready, check_cluster};
use super::members::{collect_health, settle};
use crate::cluster::consensus::{Consensus, NotLeading};
use crate::cluster::rpc::{ControlClient, ImportCommand, NodeReports};
use crate::cluster::state::{
    self, Change, ChangeError, ClusterState, Import, ImportChange, ImportPhase,
};
use crate::config::value::ValueError;
use crate::stock::{OpenPool, PoolSource, ServerFacts, canonical_indexes};

/// Longer than the leader takes to declare a silent node down.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);
/// For how long the old servers' traffic is watched.
const WATCH_TIME: Duration = Duration::from_millis(500);
const WATCH_TIMEOUT: Duration = Duration::from_millis(1500);
/// What the leader's own requests for statistics, and another program's health check, may add to
/// the bytes that a server reads in that time.
const MAX_IDLE_BYTES: u64 = 128;

#[derive(Debug, thiserror::Error)]
pub enum ImportCommandError {
    #[error(transparent)]
    Unready(#[from] ClusterUnready),
    #[error("the old pool's settings cannot be used: {0}")]
    Source(#[from] ValueError),
    #[error(transparent)]
    Refused(#[from] ChangeError),
    #[error("the leader lost its quorum, so the order may or may not have been taken")]
    OutcomeUnknown,
    #[error(
        "the order was taken, but not every node acts on it yet; wait until `hashmask cluster \
         status` is settled before the next step"
    )]
    Unsettled,
}

/// Returns warnings for the operator.
pub async fn execute(
    consensus: &Consensus,
    client: &ControlClient,
    command: ImportCommand,
) -> Result<Vec<String>, ImportCommandError> {
    let state = consensus.state();
    let mut warnings = Vec::new();
    let change = match command {
        ImportCommand::Start(source) => prepare_start(client, &state, source).await?,
        ImportCommand::Copy { rate } => {
            if let Some(import) = &state.import
                && import.phase == ImportPhase::Relay
                && let Ok(Some(busy)) =
                    timeout(WATCH_TIMEOUT, busy_servers(client, &state, import)).await
                && !busy.is_empty()
            {
                warnings.push(format!(
                    "Other clients are still busy on the old servers ({}). From now on they do not \
                     see the cluster's writes, and the cluster may not see theirs. Point them at \
                     the cluster, or go back with `hashmask cluster import rollback`.",
                    busy.join(", ")
                ));
            }
            ImportChange::Copy { rate }
        }
        ImportCommand::Rollback => ImportChange::Rollback,
        ImportCommand::Finish { force } => ImportChange::Finish { force },
    };
    let step = match change {
        ImportChange::Start { .. } => "start",
        ImportChange::Rollback => "rollback",
        ImportChange::Finish { .. } => "finish",
        _ => "copy",
    };
    // A release that knows of no import could not read even an entry that is refused.
    let change = Change::Import(change);
    state::check(&consensus.state(), &change)?;
    let committed = consensus.commit(change).await;
    committed.map_err(|NotLeading| ImportCommandError::OutcomeUnknown)??;
    tracing::info!(step, "an operator has taken a step of the import");

    let settled = settle(client, consensus, consensus.state().version);
    match timeout(SETTLE_TIMEOUT, settled).await {
        Ok(()) => Ok(warnings),
        Err(_) => Err(ImportCommandError::Unsettled),
    }
}

async fn prepare_start(
    client: &ControlClient,
    state: &ClusterState,
    source: Arc<PoolSource>,
) -> Result<ImportChange, ImportCommandError> {
    let pool = OpenPool::new_offloaded(source).await?;
    check_cluster(state, &NodeReports::collect(client, state, false).await)?;
    Ok(ImportChange::Start {
        source: pool.source().clone(),
        members: state.processes().collect(),
    })
}

/// The servers that read more, in a short while, than the nodes can have sent them. `None` if that
/// cannot be told.
async fn busy_servers(
    client: &ControlClient,
    state: &ClusterState,
    import: &Import,
) -> Option<Vec<String>> {
    let source = import.source.clone();
    let pool = &OpenPool::new_offloaded(source).await.ok()?;
    let servers = 0..import.servers.len();
    let bytes_read = |server| async move {
        if import.is_abandoned(server) {
            return None;
        }
        Some(ServerFacts::of(pool, server).await.ok()?.bytes_read)
    };

    let nodes_before = collect_health(client, state).await;
    let read_before = join_all(servers.clone().map(bytes_read)).await;
    sleep(WATCH_TIME).await;
    let read_after = join_all(servers.clone().map(bytes_read)).await;
    let nodes_after = collect_health(client, state).await;

    let up = state.up_members().count();
    if nodes_before.len() != up || nodes_after.len() != up {
        return None;
    }
    // A server that is listed twice is read through two connections of each node.
    let canonical = canonical_indexes(pool).await;
    let mut sent = vec![0; import.servers.len()];
    for ((_, before), (_, after)) in nodes_before.iter().zip(&nodes_after) {
        for server in servers.clone() {
            let bytes = after[server].bytes_sent;
            sent[canonical[server]] += bytes.saturating_sub(before[server].bytes_ended);
        }
    }
    let is_busy = |server: &usize| match (read_before[*server], read_after[*server]) {
        (Some(before), Some(after)) if canonical[*server] == *server => {
            after.saturating_sub(before) > sent[*server] + MAX_IDLE_BYTES
        }
        _ => false,
    };
    let busy = servers.filter(is_busy);
    Some(
        busy.map(|server| import.source.addr(server).to_owned())
            .collect(),
    )
}
