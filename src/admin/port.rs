//! Opens the admin port: its paths, the checks in front of them, and its background tasks.

use std::sync::Arc;

use axum::Router;
use axum::middleware::from_fn_with_state;
use axum::routing::get;

use super::error::HttpError;
use super::guard::{self, AdminGuard};
use super::history::{self, MapHistory};
use super::http::HttpServer;
use super::process::ObservedProcess;
use super::readiness::{self, ReadinessCheck};
use super::{api, metrics, page};
use crate::net::Listener;
use crate::runtime::{self, Task};

/// An open admin port. Dropping it closes the port and its connections.
pub struct AdminPort {
    server: HttpServer,
    _readiness: Task,
    _history: Task,
}

impl AdminPort {
    pub fn serve(listener: Listener, guard: AdminGuard, process: ObservedProcess) -> Self {
        let guard = Arc::new(guard);
        let process = Arc::new(process);
        let readiness = Arc::new(ReadinessCheck::new(process.clone()));
        let history = Arc::new(MapHistory::default());
        // A layer applies to the routes that were added before it.
        let router = Router::new()
            .merge(page::routes())
            .merge(api::routes(
                process.clone(),
                readiness.clone(),
                history.clone(),
            ))
            .route_layer(from_fn_with_state(guard.clone(), guard::authorize))
            .route(
                "/metrics",
                metrics::route(process.clone(), readiness.clone()),
            )
            .route("/healthz", get("ok\n"))
            .route(
                "/readyz",
                get(readiness::readyz).with_state(readiness.clone()),
            )
            .fallback(async || HttpError::NoSuchPath)
            .method_not_allowed_fallback(async || HttpError::WrongMethod)
            .layer(from_fn_with_state(guard, guard::refuse_other_origins));
        Self {
            server: HttpServer::start(listener, router),
            _readiness: runtime::spawn(readiness.watch_cluster()),
            _history: runtime::spawn(history::follow_map(history, process)),
        }
    }

    /// Gives calls a few seconds to be answered, such as the one that drained this node.
    pub async fn finish(self) {
        self.server.finish().await;
    }
}
