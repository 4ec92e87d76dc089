//! The steps of an import, as POST paths under `/api/import/`.
//!
//! A caller cannot name a path on a server's disk: no config file, TLS file or Unix socket. An
//! error about one could quote what the caller has no right to read.

use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::routing::post;
use axum::{Json, Router};
use serde::Deserialize;
use tokio::sync::mpsc;

use super::body::read_command;
use crate::admin::error::{BadArguments, HttpError};
use crate::admin::process::ObservedProcess;
use crate::cluster::{AdminClient, ImportClient, ImportOutcome};
use crate::config::{StockConfig, value};
use crate::runtime::clock;
use crate::stock::PoolSource;

/// A call goes on after its caller has hung up, and should not start an import long after that.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

/// One for each variant of `PostedImportStep`.
const STEP_NAMES: [&str; 4] = ["start", "copy", "rollback", "finish"];

#[derive(Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum PostedImportStep {
    Start(PostedPool),
    Copy {
        rate: Option<NonZero<u32>>,
    },
    Rollback {},
    Finish {
        #[serde(default)]
        force: bool,
    },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PostedPool {
    servers: Vec<String>,
    distribution: Option<String>,
    hash: Option<String>,
    hash_tag: Option<String>,
}

impl PostedPool {
    fn source(&self) -> Result<PoolSource, BadArguments> {
        let placement = value::placement(
            self.distribution.as_deref(),
            self.hash.as_deref(),
            self.hash_tag.as_deref(),
        )?;
        let pool = StockConfig::from_placed_list(placement, &self.servers)?;
        let mut addresses = pool.addresses.iter();
        if addresses.any(|address| address.port().is_none()) {
            return Err(BadArguments::SocketPath);
        }
        Ok(PoolSource::new(&pool))
    }
}

pub fn routes() -> Router<Arc<ObservedProcess>> {
    let mut router = Router::new();
    for name in STEP_NAMES {
        let handler = move |process, query, body| run(name, process, query, body);
        router = router.route(&format!("/api/import/{name}"), post(handler));
    }
    router
}

async fn run(
    name: &'static str,
    State(process): State<Arc<ObservedProcess>>,
    RawQuery(query): RawQuery,
    body: Body,
) -> Result<Json<ImportOutcome>, HttpError> {
    let outcome = match read_command(name, query, body).await? {
        PostedImportStep::Start(pool) => return start(&process, pool.source()?).await.map(Json),
        PostedImportStep::Copy { rate } => {
            let mut client = reach_cluster(&process).await?;
            let rate = rate.map(NonZero::get);
            ImportClient(&mut client).begin_copy(rate).await
        }
        PostedImportStep::Rollback {} => {
            let mut client = reach_cluster(&process).await?;
            ImportClient(&mut client).rollback().await
        }
        PostedImportStep::Finish { force } => {
            let mut client = reach_cluster(&process).await?;
            ImportClient(&mut client).finish(force).await
        }
    };
    outcome.map(Json).map_err(HttpError::ChangeFailed)
}

/// Comes before any change, so that "unavailable" always means that nothing was changed.
async fn reach_cluster(process: &ObservedProcess) -> Result<AdminClient, HttpError> {
    let mut client = process.cluster_client().ok_or(HttpError::NoCluster)?;
    client.status().await.map_err(HttpError::Unavailable)?;
    Ok(client)
}

/// Gives up only just after a crawler was found busy, when no change can be under way.
async fn start(process: &ObservedProcess, source: PoolSource) -> Result<ImportOutcome, HttpError> {
    let mut client = reach_cluster(process).await?;
    let mut client = ImportClient(&mut client);
    let began = clock::now();
    let (give_up, mut still_busy) = mpsc::channel(1);
    let on_busy = |server: &str| {
        if began.elapsed() > BUSY_TIMEOUT {
            let _ = give_up.try_send(server.to_owned());
        }
    };
    tokio::select! {
        biased;
        Some(server) = still_busy.recv() => Err(HttpError::CrawlerBusy(server)),
        outcome = client.start(source, on_busy) => outcome.map_err(HttpError::ChangeFailed),
    }
}
