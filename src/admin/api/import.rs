//! The steps of an import, as POST paths under `/api/import/`.
//!
//! A caller cannot name a path on a server's disk: no config file, TLS file, password file or Unix
//! socket. An error about one could quote what the caller has no right to read.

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
use crate::cluster::{AdminClient, AdminError, ImportClient, ImportOutcome};
use crate::config::StockConfig;
use crate::runtime::clock;
use crate::stock::detect::{DetectEvent, FixedSettings, StatedPlacement};
use crate::stock::discovery::{ResolveError, resolve_list};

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
    /// Also returns what is left to detect.
    async fn resolve(&self) -> Result<(StockConfig, Option<FixedSettings>), HttpError> {
        let stated = StatedPlacement::parse(
            self.distribution.as_deref(),
            self.hash.as_deref(),
            self.hash_tag.as_deref(),
        )
        .map_err(BadArguments::Pool)?;
        let mut resolved = resolve_list(stated.placement, &self.servers).await;
        if let Err(ResolveError::List(cause)) = &resolved
            && let Some(placement) = stated.for_repeats(cause)
        {
            resolved = resolve_list(Some(placement), &self.servers).await;
        }
        let pool = resolved.map_err(|error| match error {
            ResolveError::List(error) => BadArguments::Pool(error).into(),
            error => HttpError::ChangeFailed(AdminError::CheckFailed(error.to_string())),
        })?;
        let mut addresses = pool.addresses.iter();
        if addresses.any(|address| address.port().is_none()) {
            return Err(BadArguments::SocketPath.into());
        }
        Ok((pool, stated.to_detect))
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
        PostedImportStep::Start(pool) => return start(&process, &pool).await.map(Json),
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
async fn start(process: &ObservedProcess, posted: &PostedPool) -> Result<ImportOutcome, HttpError> {
    let (pool, to_detect) = posted.resolve().await?;
    let mut client = reach_cluster(process).await?;
    let mut client = ImportClient(&mut client);
    let began = clock::now();
    let (give_up, mut still_busy) = mpsc::channel(1);
    let on_event = |event: DetectEvent<'_>| {
        if let DetectEvent::Busy(server) = event
            && began.elapsed() > BUSY_TIMEOUT
        {
            let _ = give_up.try_send(server.to_owned());
        }
    };
    tokio::select! {
        biased;
        Some(server) = still_busy.recv() => Err(HttpError::CrawlerBusy(server)),
        outcome = client.detect_and_start(&pool, to_detect, on_event) => {
            outcome.map_err(HttpError::ChangeFailed)
        }
    }
}
