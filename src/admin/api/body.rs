//! Reads the arguments of a POST, which are a JSON object in its body.

use std::time::Duration;

use axum::body::{Body, to_bytes};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use tokio::time::timeout;

use crate::admin::error::{BadArguments, HttpError};

const MAX_BODY_BYTES: usize = 4 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(5);

/// `T` is an enum of commands, and the result is its variant called `name`.
pub async fn read_command<T: DeserializeOwned>(
    name: &str,
    query: Option<String>,
    body: Body,
) -> Result<T, HttpError> {
    // Ignoring `?dry_run=true` would carry out what was only meant to be shown.
    if query.is_some_and(|query| !query.is_empty()) {
        return Err(BadArguments::QueryInPost.into());
    }
    let arguments = read_arguments(body).await?;
    Ok(serde_json::from_value(json!({ name: arguments })).map_err(BadArguments::Fields)?)
}

/// The body is read as JSON whatever its content type says, so that `curl -d` is enough.
async fn read_arguments(body: Body) -> Result<Map<String, Value>, HttpError> {
    let bytes = timeout(BODY_TIMEOUT, to_bytes(body, MAX_BODY_BYTES))
        .await
        .map_err(|_| HttpError::BodyTimeout)?
        .map_err(|_| HttpError::BodyTooLarge {
            limit: MAX_BODY_BYTES,
        })?;
    if bytes.is_empty() {
        return Ok(Map::new());
    }
    Ok(serde_json::from_slice(&bytes).map_err(BadArguments::NotAnObject)?)
}
