//! The JSON API: each subcommand of `hashmask cluster` under `/api/`, with the answer that `--json`
//! prints.

mod body;
mod commands;
mod import;
mod queries;

use std::sync::Arc;

use axum::Router;

use super::history::MapHistory;
use super::process::ObservedProcess;
use super::readiness::ReadinessCheck;

pub fn routes(
    process: Arc<ObservedProcess>,
    readiness: Arc<ReadinessCheck>,
    history: Arc<MapHistory>,
) -> Router {
    queries::routes(readiness, history)
        .merge(commands::routes())
        .merge(import::routes())
        .with_state(process)
}
