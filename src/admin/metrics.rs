//! `/metrics`: gathers the metrics of every part of the process, in Prometheus's text format.

use std::sync::Arc;

use axum::http::header::CONTENT_TYPE;
use axum::routing::{MethodRouter, get};

use super::process::ObservedProcess;
use super::readiness::ReadinessCheck;
use super::usage;
use crate::metrics::{Scrape, measure_rejections};
use crate::net::resolver;
use crate::runtime::offload;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn route(process: Arc<ObservedProcess>, readiness: Arc<ReadinessCheck>) -> MethodRouter {
    get(move || async move {
        // A node's figures visit every bucket.
        let page = offload::run(move || render(&process, &readiness)).await;
        ([(CONTENT_TYPE, PROMETHEUS_TEXT)], page)
    })
}

fn render(process: &ObservedProcess, readiness: &ReadinessCheck) -> String {
    let mut scrape = Scrape::default();
    for node in &process.local_nodes {
        node.measure(&mut scrape);
    }
    process.service.measure(&mut scrape);
    let is_ready = readiness.check().is_ok();
    scrape.gauge(
        "ready",
        "1 while /readyz answers 200.",
        &[],
        is_ready.into(),
    );
    usage::measure(&mut scrape);
    measure_rejections(&scrape);
    resolver::measure(&scrape);
    scrape.render()
}
