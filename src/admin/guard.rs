//! Who may use the admin port: the holder of the cluster's secret if there is one, and never a web
//! page of another origin.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, HOST, HeaderName, ORIGIN,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::sync::Semaphore;

use super::error::HttpError;
use crate::net::auth::Secret;

/// How many API calls may be under way. Each can cost the cluster a survey of all its nodes.
const MAX_CALLS: usize = 32;

const RESPONSE_HEADERS: [(HeaderName, &str); 3] = [
    (
        CONTENT_SECURITY_POLICY,
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (CACHE_CONTROL, "no-store"),
];

/// Who may use the API and the status page. Metrics and health checks are open to all.
pub enum AdminAccess {
    Anyone,
    Bearer(Box<Secret>),
    Nobody,
}

pub struct AdminGuard {
    access: AdminAccess,
    loopback_name: Option<String>,
    calls: Semaphore,
}

impl AdminGuard {
    /// For a port on loopback, `loopback_name` is the host that the operator wrote. Requests for
    /// other host names are then refused, since a web site could point its own name at loopback
    /// (DNS rebinding).
    pub fn new(access: AdminAccess, loopback_name: Option<String>) -> Self {
        Self {
            access,
            loopback_name,
            calls: Semaphore::new(MAX_CALLS),
        }
    }

    fn check_origin(&self, request: &Request) -> Result<(), HttpError> {
        if header(request, HOST.as_str()).is_some_and(|host| !self.accepts_host(host)) {
            Err(HttpError::UnknownHost)
        } else if has_other_origin(request) || is_from_other_site(request) {
            Err(HttpError::CrossOrigin)
        } else {
            Ok(())
        }
    }

    fn accepts_host(&self, host: &str) -> bool {
        let Some(own_name) = &self.loopback_name else {
            return true;
        };
        host.parse::<Authority>().is_ok_and(|authority| {
            let name = authority.host();
            name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || name.eq_ignore_ascii_case("localhost")
                || name.eq_ignore_ascii_case(own_name)
        })
    }
}

/// The middleware in front of every path.
pub async fn refuse_other_origins(
    State(guard): State<Arc<AdminGuard>>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match guard.check_origin(&request) {
        Ok(()) => next.run(request).await,
        Err(error) => error.into_response(),
    };
    for (name, value) in RESPONSE_HEADERS {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

/// The middleware in front of the status page and the API.
pub async fn authorize(
    State(guard): State<Arc<AdminGuard>>,
    request: Request,
    next: Next,
) -> Result<Response, HttpError> {
    let is_api_call = request.uri().path().starts_with("/api/");
    match &guard.access {
        AdminAccess::Nobody => return Err(HttpError::MonitoringOnly),
        // The page's files hold no data, and so need no secret.
        _ if !is_api_call => return Ok(next.run(request).await),
        AdminAccess::Bearer(secret) => {
            let token = bearer_token(&request).ok_or(HttpError::MissingSecret)?;
            if !secret.matches(token) {
                return Err(HttpError::WrongSecret);
            }
        }
        AdminAccess::Anyone => {}
    }
    let _permit = guard
        .calls
        .try_acquire()
        .map_err(|_| HttpError::TooManyCalls)?;
    Ok(next.run(request).await)
}

/// A header that is not visible ASCII reads as empty, and so matches nothing.
fn header<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    Some(request.headers().get(name)?.to_str().unwrap_or_default())
}

fn has_other_origin(request: &Request) -> bool {
    let Some(origin) = header(request, ORIGIN.as_str()) else {
        return false;
    };
    match (origin.split_once("://"), header(request, HOST.as_str())) {
        (Some((_, origin_host)), Some(host)) => !origin_host.eq_ignore_ascii_case(host),
        _ => true,
    }
}

fn is_from_other_site(request: &Request) -> bool {
    // A link to the status page may be followed from anywhere, since the page that held the link
    // learns nothing.
    let opens_page = request.method() == Method::GET
        && request.uri().path() == "/"
        && header(request, "sec-fetch-dest") == Some("document");
    let site = header(request, "sec-fetch-site");
    !matches!(site, None | Some("same-origin" | "none")) && !opens_page
}

fn bearer_token(request: &Request) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"Bearer ";
    let value = request.headers().get(AUTHORIZATION)?.as_bytes();
    let (scheme, token) = value.split_at_checked(SCHEME.len())?;
    scheme
        .eq_ignore_ascii_case(SCHEME)
        .then(|| token.trim_ascii())
}
