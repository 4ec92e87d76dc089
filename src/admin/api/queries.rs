//! The API's GET paths, which change nothing.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::admin::error::{BadArguments, HttpError};
use crate::admin::history::MapHistory;
use crate::admin::process::ObservedProcess;
use crate::admin::readiness::ReadinessCheck;
use crate::cluster::Location;
use crate::cluster::status::ClusterStatus;
use crate::hot::HotKeys;
use crate::protocol::check_key_length;
use crate::runtime::offload;

type ProcessState = State<Arc<ObservedProcess>>;

pub fn routes(
    readiness: Arc<ReadinessCheck>,
    history: Arc<MapHistory>,
) -> Router<Arc<ObservedProcess>> {
    Router::new()
        .route("/api/process", get(move |state| process(state, readiness)))
        .route("/api/status", get(status))
        .route("/api/map", get(map))
        .route("/api/locate", get(locate))
        .route("/api/changes", get(move |state| changes(state, history)))
        .route("/api/hot", get(hot))
}

async fn process(State(process): ProcessState, readiness: Arc<ReadinessCheck>) -> Json<Value> {
    Json(json!({
        "role": process.role,
        "version": env!("CARGO_PKG_VERSION"),
        "unready": readiness.check().err().map(|reason| reason.to_string()),
        "cluster": process.service.cluster_nodes(),
    }))
}

async fn status(State(process): ProcessState) -> Result<Json<ClusterStatus>, HttpError> {
    let mut client = process.cluster_client().ok_or(HttpError::NoCluster)?;
    let status = client.status().await.map_err(HttpError::Unavailable)?;
    Ok(Json(status))
}

async fn map(State(process): ProcessState) -> Result<Response, HttpError> {
    let mut client = process.cluster_client().ok_or(HttpError::NoCluster)?;
    let map = client.map().await.map_err(HttpError::Unavailable)?;
    // Encoding visits every bucket.
    Ok(offload::run(move || Json(map).into_response()).await)
}

async fn changes(
    State(process): ProcessState,
    history: Arc<MapHistory>,
) -> Result<Json<Value>, HttpError> {
    if process.cluster_client().is_none() {
        return Err(HttpError::NoCluster);
    }
    Ok(Json(json!({ "changes": history.newest_first() })))
}

async fn locate(
    State(process): ProcessState,
    RawQuery(query): RawQuery,
) -> Result<Json<Location>, HttpError> {
    let key = only_parameter(query, "key")?.ok_or(BadArguments::MissingKey)?;
    check_key_length(&key).map_err(BadArguments::Key)?;
    let mut client = process.cluster_client().ok_or(HttpError::NoCluster)?;
    let location = client.locate(&key).await.map_err(HttpError::Unavailable)?;
    Ok(Json(location))
}

/// The hot keys of the cluster if there is one, unless the query says otherwise.
async fn hot(
    State(process): ProcessState,
    RawQuery(query): RawQuery,
) -> Result<Json<HotKeys>, HttpError> {
    let client = match only_parameter(query, "of")?.as_deref() {
        None => process.cluster_client(),
        Some(b"cluster") => Some(process.cluster_client().ok_or(HttpError::NoCluster)?),
        Some(b"process") => None,
        Some(_) => return Err(BadArguments::UnknownScope.into()),
    };
    Ok(Json(match client {
        Some(mut client) => client.hot().await.map_err(HttpError::Unavailable)?,
        None => HotKeys {
            keys: process.service.hot_keys(),
            unanswered: Vec::new(),
        },
    }))
}

/// The value of the only parameter that a path takes. A `+` stays a plus, since keys have those and
/// no spaces.
fn only_parameter(
    query: Option<String>,
    name: &'static str,
) -> Result<Option<Vec<u8>>, BadArguments> {
    let Some(query) = query.filter(|query| !query.is_empty()) else {
        return Ok(None);
    };
    match query.split_once('=') {
        Some((given, value)) if given == name && !value.contains('&') => {
            Ok(Some(percent_decode_str(value).collect()))
        }
        _ => Err(BadArguments::UnknownParameter(name)),
    }
}
