//! The HTTP port: metrics for Prometheus.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;

use crate::net::scrape::{Measured, Scrape};
use crate::net::{Listener, Stream};

type Sources = Arc<[Arc<dyn Measured>]>;

impl axum::serve::Listener for Listener {
    type Io = Stream;
    type Addr = ();

    async fn accept(&mut self) -> (Stream, ()) {
        (Listener::accept(self).await, ())
    }

    fn local_addr(&self) -> std::io::Result<()> {
        Ok(())
    }
}

pub async fn serve(listener: Listener, sources: Vec<Arc<dyn Measured>>) {
    let router = Router::new().route("/metrics", get(metrics)).with_state(Sources::from(sources));
    if let Err(error) = axum::serve(listener, router).await {
        tracing::error!(%error, "the admin port failed");
    }
}

async fn metrics(State(sources): State<Sources>) -> impl IntoResponse {
    let mut scrape = Scrape::default();
    sources.iter().for_each(|source| source.measure(&mut scrape));
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], scrape.render())
}
