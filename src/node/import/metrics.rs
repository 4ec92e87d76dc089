//! An import's metrics. Every series is there whether or not there is an import.

use std::sync::atomic::Ordering::Relaxed;

use crate::cluster::status::{ImportStatus, OldServerState};
use crate::cluster::{Import, ImportPhase};
use crate::metrics::{Labels, Scrape};
use crate::node::counters::ImportCounters;

pub fn measure_import(
    scrape: &Scrape,
    labels: Labels<'_>,
    import: Option<&Import>,
    counters: &ImportCounters,
) {
    // Only the committed progress, so that every node reports the same.
    let status = import.map(|import| ImportStatus::new(import, &[]));
    measure_progress(scrape, labels, status.as_ref());
    measure_old_servers(scrape, labels, status.as_ref());
    measure_requests(scrape, labels, counters);
}

fn measure_progress(scrape: &Scrape, labels: Labels<'_>, status: Option<&ImportStatus>) {
    for phase in ImportPhase::ALL {
        scrape.gauge(
            "cluster_import_phase",
            "1 for the phase that an import is in.",
            &[labels, &[("phase", phase.name())]].concat(),
            status.is_some_and(|status| status.phase == phase).into(),
        );
    }
    let gauge = |name, help, keys: Option<u64>| {
        scrape.gauge(name, help, labels, keys.unwrap_or(0) as f64);
    };
    gauge(
        "cluster_import_expected_keys",
        "About how many keys an import's copy will come to.",
        status.map(|status| status.expected),
    );
    gauge(
        "cluster_import_listed_keys",
        "Keys that the old servers have listed.",
        status.map(|status| status.listed),
    );
    gauge(
        "cluster_import_copied_keys",
        "Listed keys that are in the cluster, or that the old pool no longer has.",
        status.map(|status| status.copied),
    );
}

fn measure_old_servers(scrape: &Scrape, labels: Labels<'_>, status: Option<&ImportStatus>) {
    // The committed progress has every unfinished server as waiting.
    for (name, state) in [
        ("pending", OldServerState::Waiting),
        ("copied", OldServerState::Copied),
        ("on_demand", OldServerState::OnDemand),
        ("abandoned", OldServerState::Abandoned),
    ] {
        let servers = status.iter().flat_map(|status| &status.servers);
        scrape.gauge(
            "cluster_import_servers",
            "The old servers of an import.",
            &[labels, &[("state", name)]].concat(),
            servers.filter(|server| server.state == state).count() as f64,
        );
    }
}

fn measure_requests(scrape: &Scrape, labels: Labels<'_>, counters: &ImportCounters) {
    scrape.counter(
        "node_import_relayed_total",
        "Requests passed on to the old pool.",
        labels,
        counters.relayed.load(Relaxed),
    );
    scrape.counter(
        "node_import_deletes_total",
        "Deletes of an item's old copy, before a write.",
        labels,
        counters.deletes.load(Relaxed),
    );
    for (outcome, pulls) in [
        ("stored", &counters.pulled),
        ("miss", &counters.pull_misses),
        ("too_large", &counters.too_large),
    ] {
        scrape.counter(
            "node_import_pulls_total",
            "Items asked of the old pool.",
            &[labels, &[("outcome", outcome)]].concat(),
            pulls.load(Relaxed),
        );
    }
}
