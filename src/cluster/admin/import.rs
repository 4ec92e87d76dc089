//! An operator's side of an import: its four steps, each of which waits for its effect.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::client::AdminClient;
use super::error::{AdminError, StallCause};
use crate::cluster::rpc::{AdminCommand, Call, ImportCall, ImportCheck, ImportCommand};
use crate::cluster::state::ImportPhase;
use crate::cluster::status::{ClusterStatus, ImportStatus};
use crate::net::peer::features::Feature;
use crate::runtime::clock;
use crate::stock::PoolSource;

/// The checks may have to read the whole of the old servers' listings.
const CHECK_TIMEOUT: Duration = Duration::from_secs(3600);
const BUSY_RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// Each status has every node count its items, so a long copy is looked at less often.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long a copy is waited for while no node gives a status.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

/// The status once a step has had its effect.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ImportOutcome {
    #[serde(flatten)]
    pub status: ClusterStatus,
    /// Warnings about this step alone, such as what could not be checked.
    pub notes: Vec<String>,
}

pub struct ImportClient<'a>(pub &'a mut AdminClient);

impl ImportClient<'_> {
    /// Checks the cluster and the pool, and starts the relay phase. `on_busy` is told each time
    /// that a server's crawler has to be waited for.
    pub async fn start(
        &mut self,
        source: PoolSource,
        mut on_busy: impl FnMut(&str),
    ) -> Result<ImportOutcome, AdminError> {
        let source = Arc::new(source);
        let status = self.0.status().await?;
        let call = Call::Import(ImportCall::Check(source.clone()));
        let notes = loop {
            let checked = self.0.call(&call, CHECK_TIMEOUT).await;
            match self.blame_older_nodes(checked, &status).await? {
                ImportCheck::Passed { warnings } => break warnings,
                ImportCheck::Failed(reason) => return Err(AdminError::CheckFailed(reason)),
                ImportCheck::Busy { server } => on_busy(&server),
            }
            sleep(BUSY_RETRY_INTERVAL).await;
        };
        let outcome = self.execute(ImportCommand::Start(source)).await?;
        Ok(ImportOutcome { notes, ..outcome })
    }

    /// Starts the copy or changes its rate, and does not wait for it to end.
    pub async fn begin_copy(&mut self, rate: Option<u32>) -> Result<ImportOutcome, AdminError> {
        self.execute(ImportCommand::Copy { rate }).await
    }

    /// Waits until every server is copied, is abandoned, or is found not to list its keys.
    /// `on_progress` is shown each status meanwhile.
    pub async fn await_copy(
        &mut self,
        mut on_progress: impl FnMut(&ImportStatus),
    ) -> Result<ClusterStatus, AdminError> {
        let began = clock::now();
        let mut answered_at = began;
        loop {
            match self.0.status().await {
                Ok(status) => {
                    answered_at = clock::now();
                    // A node that answers without a leader may be behind.
                    match &status.import {
                        _ if !status.quorum => {}
                        None => return Err(AdminError::CopyEnded("finished")),
                        Some(import) if import.phase == ImportPhase::Relay => {
                            return Err(AdminError::CopyEnded("rolled back"));
                        }
                        Some(import) => {
                            on_progress(import);
                            if import.servers.iter().all(|server| server.state.is_final()) {
                                return Ok(status);
                            }
                        }
                    }
                }
                Err(error) if answered_at.elapsed() > SILENCE_TIMEOUT => {
                    return Err(AdminError::Stalled(StallCause::NoStatus(Box::new(error))));
                }
                Err(_) => {}
            }
            sleep((began.elapsed() / 8).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL)).await;
        }
    }

    pub async fn rollback(&mut self) -> Result<ImportOutcome, AdminError> {
        self.execute(ImportCommand::Rollback).await
    }

    pub async fn finish(&mut self, force: bool) -> Result<ImportOutcome, AdminError> {
        self.execute(ImportCommand::Finish { force }).await
    }

    async fn execute(&mut self, command: ImportCommand) -> Result<ImportOutcome, AdminError> {
        // Finds a node that answers, and learns the others' addresses.
        let before = self.0.status().await?;
        let sent = self.0.send(AdminCommand::Import(command)).await;
        let notes = self.blame_older_nodes(sent, &before).await?;
        let status = self.0.status().await?;
        Ok(ImportOutcome { status, notes })
    }

    /// A node of an older release refuses an import's calls as unreadable.
    async fn blame_older_nodes<T>(
        &self,
        result: Result<T, AdminError>,
        status: &ClusterStatus,
    ) -> Result<T, AdminError> {
        if matches!(result, Err(AdminError::Refused(_))) {
            let older = self.0.nodes_without(Feature::Import, status).await;
            if !older.is_empty() {
                return Err(AdminError::NeedsUpgrade(older));
            }
        }
        result
    }
}
