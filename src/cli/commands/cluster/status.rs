//! `hashmask cluster status`, with `--check` and `--wait` for scripts.

use std::time::Duration;

use humantime::format_duration;
use tokio::time::sleep;

use super::health::{self, HealthProblem};
use crate::cli::output::CommandResult;
use crate::cluster::AdminClient;
use crate::cluster::status::ClusterStatus;
use crate::config::value;
use crate::runtime::clock;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// Exit with 1 unless there is a quorum, every node is up and the cluster has settled
    #[arg(long)]
    check: bool,
    /// As --check, but first wait up to this long, like 90s, for all of that to hold
    #[arg(long, value_name = "DURATION", value_parser = value::duration)]
    wait: Option<Duration>,
}

/// The failure of `--check` or `--wait`. It is printed after the status that shows it.
#[derive(Debug, thiserror::Error)]
pub enum Unhealthy {
    #[error("the cluster is not healthy: {0}")]
    Now(HealthProblem),
    #[error("the cluster is not healthy after {}: {problem}", format_duration(*waited))]
    After {
        waited: Duration,
        problem: HealthProblem,
    },
}

pub struct CheckedStatus {
    pub status: ClusterStatus,
    /// Always `Ok` without `--check` or `--wait`.
    pub verdict: Result<(), Unhealthy>,
}

impl Args {
    /// Asks once. With `--wait`, asks until the cluster is healthy or the time is up, and returns
    /// the last result.
    pub async fn fetch(&self, client: &mut AdminClient) -> CommandResult<CheckedStatus> {
        let began = clock::now();
        let time_left = || {
            self.wait
                .unwrap_or_default()
                .saturating_sub(began.elapsed())
        };
        loop {
            match client.status().await {
                Ok(status) => {
                    let verdict = self.judge(client, &status).await;
                    if verdict.is_ok() || time_left().is_zero() {
                        return Ok(CheckedStatus { status, verdict });
                    }
                }
                // Waiting does not mend a wrong secret or certificate.
                Err(error) if error.is_denied() || time_left().is_zero() => {
                    return Err(error.into());
                }
                Err(_) => {}
            }
            sleep(POLL_INTERVAL.min(time_left())).await;
        }
    }

    async fn judge(&self, client: &AdminClient, status: &ClusterStatus) -> Result<(), Unhealthy> {
        if !self.check && self.wait.is_none() {
            return Ok(());
        }
        let problem = match health::check(status) {
            Ok(()) => client
                .node_outside(status)
                .await
                .map(HealthProblem::Joining),
            Err(problem) => Some(problem),
        };
        match (problem, self.wait) {
            (Some(problem), Some(waited)) => Err(Unhealthy::After { waited, problem }),
            (Some(problem), None) => Err(Unhealthy::Now(problem)),
            (None, _) => Ok(()),
        }
    }
}
