//! The HTTP port: metrics, health, the JSON API and the status page.

mod api;
mod guard;
mod health;
mod history;
mod page;
mod server;
mod usage;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
pub use guard::{Access, Guard};
use history::History;
use parking_lot::Mutex;
use serde::Serialize;
use server::Server;
use tokio::sync::Semaphore;

use crate::cluster::AdminClient;
use crate::metrics::{Measured, Scrape};
use crate::net::Listener;
use crate::runtime::Task;
use crate::{net, runtime};

/// How many API calls may be under way. Each can cost the cluster a survey of all its nodes.
const MAX_CALLS: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Proxy,
    Node,
    Local,
}

/// The process that an admin port is for.
pub struct Subject {
    pub role: Role,
    /// Its proxy or node, and then any other nodes that it runs.
    pub main: Arc<dyn Measured>,
    pub others: Vec<Arc<dyn Measured>>,
    /// Set once it has begun to shut down.
    pub stopping: Arc<AtomicBool>,
    /// For calls to its cluster.
    pub credentials: net::auth::Credentials,
}

struct Port {
    subject: Subject,
    guard: Guard,
    calls: Semaphore,
    /// The node's last incarnation in which the cluster was seen to be settled.
    settled_in: Mutex<Option<u64>>,
    history: History,
}

/// An open admin port. Dropping it closes the port and its connections.
pub struct Running {
    server: Server,
    _health: Task,
    _history: Task,
}

pub fn serve(listener: Listener, guard: Guard, subject: Subject) -> Running {
    let calls = Semaphore::new(MAX_CALLS);
    let port = Arc::new(Port {
        subject,
        guard,
        calls,
        settled_in: Mutex::default(),
        history: History::default(),
    });
    let router = Router::new()
        .merge(page::routes())
        .merge(api::routes())
        .route_layer(from_fn_with_state(port.clone(), guard::administration))
        .route("/metrics", get(metrics))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(health::readyz))
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such path"))
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "use POST to change the cluster, and GET to read",
            )
        })
        .layer(from_fn_with_state(port.clone(), guard::browsers))
        .with_state(port.clone());
    Running {
        server: Server::start(listener, router),
        _health: runtime::spawn(health::await_settling(port.clone())),
        _history: runtime::spawn(history::follow(port)),
    }
}

impl Running {
    /// Gives calls a few seconds to be answered, such as the one that drained this node.
    pub async fn finish(self) {
        self.server.finish().await;
    }
}

impl Port {
    fn operator(&self) -> Option<AdminClient> {
        let nodes = self.subject.main.cluster_nodes();
        (!nodes.is_empty()).then(|| AdminClient::new(nodes, self.subject.credentials.clone()))
    }
}

async fn metrics(State(port): State<Arc<Port>>) -> impl IntoResponse {
    // A node's figures visit every bucket.
    let page = runtime::offload::run(move || measure(&port)).await;
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        page,
    )
}

fn measure(port: &Port) -> String {
    let mut scrape = Scrape::default();
    port.subject
        .others
        .iter()
        .chain([&port.subject.main])
        .for_each(|source| source.measure(&mut scrape));
    scrape.gauge(
        "ready",
        "1 while /readyz answers 200.",
        &[],
        port.readiness().is_ok().into(),
    );
    usage::measure(&mut scrape);
    crate::metrics::measure_rejections(&scrape);
    net::resolver::measure(&scrape);
    scrape.render()
}

/// A failure, answered as `{"error": REASON}`.
struct Problem(StatusCode, String);

impl Problem {
    fn new(status: StatusCode, reason: impl Into<String>) -> Self {
        Self(status, reason.into())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (
            self.0,
            challenge,
            Json(serde_json::json!({ "error": self.1 })),
        )
            .into_response()
    }
}
