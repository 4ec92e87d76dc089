//! The JSON API: each verb of `hashmask cluster` under /api/, with the answer that `--json` prints.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::time::timeout;

use super::{Port, Problem, Role};
use crate::cluster::call::AdminCommand;
use crate::cluster::status::{ClusterStatus, MapView};
use crate::cluster::{AdminClient, AdminOutcome, Location, check_weight};
use crate::hot::HotKeys;
use crate::placement::Bucket;
use crate::protocol::check_key_length;
use crate::runtime::offload;

const MAX_BODY: usize = 4 << 10;
const BODY_LIMIT: Duration = Duration::from_secs(5);

type Answer<T> = Result<Json<T>, Problem>;

/// A POST's body, with the verb from its path.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum Verb {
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
}

pub(super) fn routes() -> Router<Arc<Port>> {
    let reads = Router::new()
        .route("/api/process", get(process))
        .route("/api/status", get(status))
        .route("/api/map", get(map))
        .route("/api/locate", get(locate))
        .route("/api/changes", get(changes))
        .route("/api/hot", get(hot));
    [
        "move",
        "unpin",
        "split",
        "weight",
        "rebalance",
        "drain",
        "forget",
        "recover",
    ]
    .into_iter()
    .fold(reads, |router, verb| {
        router.route(&format!("/api/{verb}"), order_route(verb))
    })
}

fn bad(reason: impl ToString) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, reason.to_string())
}

fn unavailable(reason: String) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, reason)
}

fn operator(port: &Port) -> Result<AdminClient, Problem> {
    let reason = "this proxy has no cluster behind it, or several; use a node's admin port";
    port.operator()
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, reason))
}

/// The value of the only parameter that a path takes. A `+` is a plus, since keys have those and no spaces.
fn parameter(query: Option<String>, name: &str) -> Result<Option<Vec<u8>>, Problem> {
    let Some(query) = query.filter(|query| !query.is_empty()) else {
        return Ok(None);
    };
    match query.split_once('=') {
        Some((given, value)) if given == name && !value.contains('&') => {
            Ok(Some(percent_decode_str(value).collect()))
        }
        _ => Err(bad(format!(
            "the only parameter is {name}=, with its value percent-encoded"
        ))),
    }
}

async fn process(State(port): State<Arc<Port>>) -> Json<Value> {
    Json(json!({
        "role": port.subject.role,
        "version": env!("CARGO_PKG_VERSION"),
        "unready": port.readiness().err(),
        "cluster": port.subject.main.cluster_nodes(),
    }))
}

async fn status(State(port): State<Arc<Port>>) -> Answer<ClusterStatus> {
    operator(&port)?
        .status()
        .await
        .map(Json)
        .map_err(unavailable)
}

async fn map(State(port): State<Arc<Port>>) -> Result<Response, Problem> {
    let view: MapView = operator(&port)?.map().await.map_err(unavailable)?;
    Ok(offload::run(move || Json(view).into_response()).await)
}

async fn changes(State(port): State<Arc<Port>>) -> Answer<Value> {
    operator(&port)?;
    Ok(Json(json!({ "changes": port.history.newest_first() })))
}

async fn locate(State(port): State<Arc<Port>>, RawQuery(query): RawQuery) -> Answer<Location> {
    let key =
        parameter(query, "key")?.ok_or_else(|| bad("name the key, as in /api/locate?key=KEY"))?;
    check_key_length(&key).map_err(bad)?;
    operator(&port)?
        .locate(&key)
        .await
        .map(Json)
        .map_err(unavailable)
}

async fn hot(State(port): State<Arc<Port>>, RawQuery(query): RawQuery) -> Answer<HotKeys> {
    let of_cluster = match parameter(query, "of")?.as_deref() {
        None => port.operator().is_some(),
        Some(b"cluster") => true,
        Some(b"process") => false,
        Some(_) => return Err(bad("write of=cluster or of=process")),
    };
    if of_cluster {
        operator(&port)?.hot().await.map(Json).map_err(unavailable)
    } else {
        Ok(Json(HotKeys {
            keys: port.subject.main.hot_keys(),
            unanswered: Vec::new(),
        }))
    }
}

fn order_route(verb: &'static str) -> MethodRouter<Arc<Port>> {
    post(
        move |State(port): State<Arc<Port>>, RawQuery(query): RawQuery, body: Body| async move {
            // Ignoring `?dry_run=true` would carry out what was only meant to be shown.
            if query.is_some_and(|query| !query.is_empty()) {
                return Err(bad("arguments go in a JSON body, not in the query"));
            }
            let arguments = arguments(body).await?;
            carry_out(
                &port,
                serde_json::from_value(json!({ verb: arguments })).map_err(bad)?,
            )
            .await
        },
    )
}

/// Whatever the content type says, so that `curl -d` is enough.
async fn arguments(body: Body) -> Result<Map<String, Value>, Problem> {
    let bytes = timeout(BODY_LIMIT, to_bytes(body, MAX_BODY))
        .await
        .map_err(|_| {
            Problem::new(
                StatusCode::REQUEST_TIMEOUT,
                "the body did not arrive in time",
            )
        })?
        .map_err(|_| {
            Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body is cut off, or over {MAX_BODY} bytes"),
            )
        })?;
    if bytes.is_empty() {
        return Ok(Map::new());
    }
    serde_json::from_slice(&bytes)
        .map_err(|error| bad(format!("the body is not a JSON object: {error}")))
}

async fn carry_out(port: &Port, verb: Verb) -> Answer<AdminOutcome> {
    let mut order = match verb {
        Verb::Move { bucket, node } => AdminCommand::Move { bucket, node },
        Verb::Unpin { bucket, all } if bucket.is_some() != all => AdminCommand::Unpin(bucket),
        Verb::Unpin { .. } => return Err(bad(r#"give either "bucket" or "all": true"#)),
        Verb::Split {
            bucket: Some(bucket),
            node: None,
        } => AdminCommand::Split(bucket),
        Verb::Split {
            bucket: None,
            node: Some(node),
        } => AdminCommand::SplitNode(node),
        Verb::Split { .. } => return Err(bad(r#"give either "bucket" or "node""#)),
        Verb::Weight { node, weight } => AdminCommand::Weight {
            node,
            weight: check_weight(weight).map_err(bad)?,
        },
        Verb::Rebalance { dry_run } => AdminCommand::Rebalance { dry_run },
        Verb::Drain { node } => AdminCommand::Drain(node),
        Verb::Forget { node } => AdminCommand::Forget(node),
        Verb::Recover {} if port.subject.role == Role::Node => AdminCommand::Recover,
        Verb::Recover {} => {
            return Err(bad(
                "send this to the admin port of the node to recover from",
            ));
        }
    };
    let mut operator = operator(port)?;
    match &mut order {
        AdminCommand::Move { node, .. }
        | AdminCommand::SplitNode(node)
        | AdminCommand::Weight { node, .. }
        | AdminCommand::Drain(node)
        | AdminCommand::Forget(node) => *node = operator.member(node).await.map_err(unavailable)?,
        AdminCommand::Recover => {}
        _ => drop(operator.status().await.map_err(unavailable)?),
    }
    operator
        .carry_out(order, |_| {})
        .await
        .map(Json)
        .map_err(|reason| Problem::new(StatusCode::CONFLICT, reason))
}
