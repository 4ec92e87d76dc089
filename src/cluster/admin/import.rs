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
use crate::config::StockConfig;
use crate::net::peer::features::Feature;
use crate::runtime::clock;
use crate::stock::PoolSource;
use crate::stock::detect::{DetectError, DetectEvent, Detection, FixedSettings, detect};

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
    /// From a start that was given no distribution, and found one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detected: Option<DetectedPool>,
}

/// The settings that were found to explain where the old pool's keys are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DetectedPool {
    distribution: String,
    hash: String,
    hash_tag: Option<String>,
    /// Each is `ADDRESS[:WEIGHT] [NAME]`.
    servers: Vec<String>,
    sampled: usize,
    explained: usize,
}

impl From<&Detection> for DetectedPool {
    fn from(detection: &Detection) -> Self {
        let placement = detection.placement;
        let tag = placement.hash_tag.as_ref();
        Self {
            distribution: placement.distribution.name().to_owned(),
            hash: placement.hash.name().to_owned(),
            hash_tag: tag.map(|tag| String::from_utf8_lossy(tag).into_owned()),
            servers: detection.list(),
            sampled: detection.sampled,
            explained: detection.explained,
        }
    }
}

/// `checked` is how the checks failed under the assumed placement, if they did.
fn refusal_without_fit(error: &DetectError, checked: Option<AdminError>) -> AdminError {
    let refusal = format!("{error}. To import the pool all the same, give --distribution");
    match checked {
        None => AdminError::CheckFailed(refusal),
        Some(AdminError::CheckFailed(reason)) => {
            AdminError::CheckFailed(format!("{refusal}. With the default placement, {reason}"))
        }
        Some(other) => other,
    }
}

pub struct ImportClient<'a>(pub &'a mut AdminClient);

impl ImportClient<'_> {
    /// As [`Self::start`], but with `to_detect` it first finds the pool's placement, from this
    /// process. If the keys cannot tell, the pool's own placement is assumed, and checked as usual.
    pub async fn detect_and_start(
        &mut self,
        pool: &StockConfig,
        to_detect: Option<FixedSettings>,
        mut on_event: impl FnMut(DetectEvent<'_>),
    ) -> Result<ImportOutcome, AdminError> {
        let mut source = PoolSource::new(pool);
        let mut warnings = Vec::new();
        let mut detected = None;
        if let Some(fixed) = to_detect.filter(|_| pool.addresses.len() > 1) {
            // A cluster that does not answer is reported before any crawler is waited for.
            self.0.status().await?;
            let mut on_busy = |server: &str| on_event(DetectEvent::Busy(server));
            match detect(pool, fixed, CHECK_TIMEOUT, &mut on_busy).await {
                Ok(detection) => {
                    on_event(DetectEvent::Detected(&detection));
                    detected = Some(DetectedPool::from(&detection));
                    let found = pool.with_servers(detection.placement, detection.servers);
                    source = PoolSource::new(&found.expect("a ring was built from these"));
                    warnings = detection.warnings;
                }
                Err(error @ DetectError::NothingFits(_)) => {
                    // The checks may know the cause, such as a server that is a proxy.
                    let checked = self.check(Arc::new(source), on_busy).await.err();
                    return Err(refusal_without_fit(&error, checked));
                }
                Err(error) => warnings.push(format!(
                    "No distribution was given, and {error}. So {} is assumed; if the applications \
                     use another placement, give it with --distribution.",
                    pool.placement()
                )),
            }
        }
        for warning in &warnings {
            on_event(DetectEvent::Warning(warning));
        }
        let on_busy = |server: &str| on_event(DetectEvent::Busy(server));
        let mut outcome = self.start(source, on_busy).await?;
        for warning in &outcome.notes {
            on_event(DetectEvent::Warning(warning));
        }
        outcome.notes.splice(..0, warnings);
        outcome.detected = detected;
        Ok(outcome)
    }

    /// Checks the cluster and the pool, and starts the relay phase. `on_busy` is told each time
    /// that a server's crawler has to be waited for.
    pub async fn start(
        &mut self,
        source: PoolSource,
        on_busy: impl FnMut(&str),
    ) -> Result<ImportOutcome, AdminError> {
        let source = Arc::new(source);
        let notes = self.check(source.clone(), on_busy).await?;
        let outcome = self.execute(ImportCommand::Start(source)).await?;
        Ok(ImportOutcome { notes, ..outcome })
    }

    /// Returns warnings.
    async fn check(
        &mut self,
        source: Arc<PoolSource>,
        mut on_busy: impl FnMut(&str),
    ) -> Result<Vec<String>, AdminError> {
        let status = self.0.status().await?;
        let call = Call::Import(ImportCall::Check(source));
        loop {
            let checked = self.0.call(&call, CHECK_TIMEOUT).await;
            match self.blame_older_nodes(checked, &status).await? {
                ImportCheck::Passed { warnings } => return Ok(warnings),
                ImportCheck::Failed(reason) => return Err(AdminError::CheckFailed(reason)),
                ImportCheck::Busy { server } => on_busy(&server),
            }
            sleep(BUSY_RETRY_INTERVAL).await;
        }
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
        Ok(ImportOutcome {
            status,
            notes,
            detected: None,
        })
    }

    /// A node of an older release refuses an import's calls as unreadable.
    async fn blame_older_nodes<T>(
        &self,
        result: Result<T, AdminError>,
        status: &ClusterStatus,
    ) -> Result<T, AdminError> {
        if matches!(result, Err(AdminError::Refused(_))) {
            self.0.require_feature(Feature::Import, status).await?;
        }
        result
    }
}
