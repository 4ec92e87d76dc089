//! Who may use the admin port: the secret's holder where there is one, and never a page of another origin.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, HOST, ORIGIN, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::{Port, Problem};
use crate::net::auth::Secret;

const POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// Who gets more than metrics and health.
pub enum Access {
    Anyone,
    Bearer(Box<Secret>),
    Nobody,
}

pub struct Guard {
    pub access: Access,
    /// For a port on loopback, the host that it was given as. Another name is a stranger's that was pointed
    /// at loopback, to make the stranger's page look like ours to a browser.
    pub loopback_name: Option<String>,
}

impl Guard {
    fn knows(&self, host: &str) -> bool {
        let Some(own) = &self.loopback_name else {
            return true;
        };
        host.parse::<Authority>().is_ok_and(|authority| {
            let name = authority.host();
            name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || name.eq_ignore_ascii_case("localhost")
                || name.eq_ignore_ascii_case(own)
        })
    }

    fn check_origin(&self, request: &Request) -> Result<(), &'static str> {
        let header = |name: &str| {
            request
                .headers()
                .get(name)
                .map(|value| value.to_str().unwrap_or_default())
        };
        let host = header(HOST.as_str());
        if host.is_some_and(|host| !self.knows(host)) {
            return Err("this port is on loopback, so address it as localhost or by IP address");
        }
        let is_own = |origin: &str| {
            origin
                .split_once("://")
                .zip(host)
                .is_some_and(|((_, from), host)| from.eq_ignore_ascii_case(host))
        };
        // A link to the page may be followed from anywhere: the page that held it learns nothing.
        let opens_page = request.method() == Method::GET
            && request.uri().path() == "/"
            && header("sec-fetch-dest") == Some("document");
        let is_foreign = header(ORIGIN.as_str()).is_some_and(|origin| !is_own(origin))
            || header("sec-fetch-site")
                .is_some_and(|site| !matches!(site, "same-origin" | "none") && !opens_page);
        if is_foreign {
            Err("requests from another origin are refused")
        } else {
            Ok(())
        }
    }
}

/// In front of every path.
pub(super) async fn browsers(
    State(port): State<Arc<Port>>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match port.guard.check_origin(&request) {
        Ok(()) => next.run(request).await,
        Err(reason) => Problem::new(StatusCode::FORBIDDEN, reason).into_response(),
    };
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

fn token(request: &Request) -> Option<&[u8]> {
    let (scheme, token) = request
        .headers()
        .get(AUTHORIZATION)?
        .as_bytes()
        .split_at_checked("Bearer ".len())?;
    scheme
        .eq_ignore_ascii_case(b"Bearer ")
        .then(|| token.trim_ascii())
}

/// In front of the page and the API.
pub(super) async fn administration(
    State(port): State<Arc<Port>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let is_call = request.uri().path().starts_with("/api/");
    match (&port.guard.access, token(&request)) {
        (Access::Nobody, _) => {
            let reason = "beyond loopback and without --secret-file, this port serves only /metrics, /healthz and /readyz";
            return Err(Problem::new(StatusCode::FORBIDDEN, reason));
        }
        _ if !is_call => return Ok(next.run(request).await),
        (Access::Bearer(_), None) => {
            let reason = "send the cluster's secret in the header `Authorization: Bearer SECRET`";
            return Err(Problem::new(StatusCode::UNAUTHORIZED, reason));
        }
        (Access::Bearer(secret), Some(token)) if !secret.matches(token) => {
            return Err(Problem::new(
                StatusCode::UNAUTHORIZED,
                "that is not the cluster's secret",
            ));
        }
        (Access::Bearer(_) | Access::Anyone, _) => {}
    }
    let busy = |_| {
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            "too many calls are under way; try again",
        )
    };
    let _call = port.calls.try_acquire().map_err(busy)?;
    Ok(next.run(request).await)
}
