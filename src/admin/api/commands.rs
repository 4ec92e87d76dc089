//! The API's POST paths, which change the cluster. The path names the command, and a JSON body
//! holds its arguments.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::routing::post;
use axum::{Json, Router};
use serde::Deserialize;

use super::body::read_command;
use crate::admin::error::{BadArguments, HttpError};
use crate::admin::process::{ObservedProcess, ProcessRole};
use crate::cluster::rpc::AdminCommand;
use crate::cluster::{AdminClient, AdminOutcome, check_lease, check_weight};
use crate::placement::Bucket;

/// One for each variant of `ApiCommand`.
const COMMAND_NAMES: [&str; 9] = [
    "move",
    "unpin",
    "split",
    "weight",
    "rebalance",
    "drain",
    "forget",
    "recover",
    "set",
];

/// A command as it was posted.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum ApiCommand {
    Move {
        bucket: Bucket,
        node: String,
    },
    Unpin {
        bucket: Option<Bucket>,
        #[serde(default)]
        all: bool,
    },
    Split {
        bucket: Option<Bucket>,
        node: Option<String>,
    },
    Weight {
        node: String,
        weight: f64,
    },
    Rebalance {
        #[serde(default)]
        dry_run: bool,
    },
    Drain {
        node: String,
    },
    Forget {
        node: String,
    },
    Recover {},
    Set {
        lease_ms: u64,
    },
}

pub fn routes() -> Router<Arc<ObservedProcess>> {
    let mut router = Router::new();
    for name in COMMAND_NAMES {
        let handler = move |process, query, body| run(name, process, query, body);
        router = router.route(&format!("/api/{name}"), post(handler));
    }
    router
}

async fn run(
    name: &'static str,
    State(process): State<Arc<ObservedProcess>>,
    RawQuery(query): RawQuery,
    body: Body,
) -> Result<Json<AdminOutcome>, HttpError> {
    let posted = read_command(name, query, body).await?;
    let mut command = validate(posted, process.role)?;
    let mut client = process.cluster_client().ok_or(HttpError::NoCluster)?;
    prepare(&mut command, &mut client).await?;
    let outcome = client.execute(command, |_| {}).await;
    outcome.map(Json).map_err(HttpError::ChangeFailed)
}

fn validate(posted: ApiCommand, role: ProcessRole) -> Result<AdminCommand, HttpError> {
    Ok(match posted {
        ApiCommand::Move { bucket, node } => AdminCommand::Move { bucket, node },
        ApiCommand::Unpin { bucket, all } if bucket.is_some() != all => AdminCommand::Unpin(bucket),
        ApiCommand::Unpin { .. } => return Err(BadArguments::UnpinTarget.into()),
        ApiCommand::Split { bucket, node } => match (bucket, node) {
            (Some(bucket), None) => AdminCommand::Split(bucket),
            (None, Some(node)) => AdminCommand::SplitNode(node),
            _ => return Err(BadArguments::SplitTarget.into()),
        },
        ApiCommand::Weight { node, weight } => AdminCommand::Weight {
            node,
            weight: check_weight(weight).map_err(BadArguments::Weight)?,
        },
        ApiCommand::Rebalance { dry_run } => AdminCommand::Rebalance { dry_run },
        ApiCommand::Drain { node } => AdminCommand::Drain(node),
        ApiCommand::Forget { node } => AdminCommand::Forget(node),
        ApiCommand::Set { lease_ms } => AdminCommand::SetLease {
            millis: check_lease(Duration::from_millis(lease_ms)).map_err(BadArguments::Lease)?,
        },
        ApiCommand::Recover {} if role == ProcessRole::Node => AdminCommand::Recover,
        ApiCommand::Recover {} => return Err(BadArguments::RecoverWithoutNode.into()),
    })
}

/// Reaches the cluster before any change is asked for, so that "unavailable" always means that
/// nothing was changed. A node that the command names is given the address by which the cluster
/// knows it.
async fn prepare(command: &mut AdminCommand, client: &mut AdminClient) -> Result<(), HttpError> {
    match command {
        AdminCommand::Move { node, .. }
        | AdminCommand::SplitNode(node)
        | AdminCommand::Weight { node, .. }
        | AdminCommand::Drain(node)
        | AdminCommand::Forget(node) => {
            *node = client.member(node).await.map_err(HttpError::Unavailable)?;
        }
        // Recovery is for a cluster that has lost its quorum.
        AdminCommand::Recover => {}
        _ => {
            client.status().await.map_err(HttpError::Unavailable)?;
        }
    }
    Ok(())
}
