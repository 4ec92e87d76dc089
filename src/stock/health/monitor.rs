//! The task that marks a stock server down and up again.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::probe::{ProbeError, ServerKind};
use super::server::MonitoredServer;
use crate::net::resolver;

/// How often a server is probed while no worker is connected to it.
const IDLE_PROBE_INTERVAL: Duration = Duration::from_secs(10);
/// The wait before a probe that follows a failure or a closed connection.
const RECHECK_DELAY: Duration = Duration::from_millis(100);
const MIN_EARLY_RETRY: Duration = Duration::from_millis(20);
const MAX_EARLY_RETRY: Duration = Duration::from_secs(1);

/// When a server that is down is probed again.
#[derive(Clone, Copy)]
enum ProbeSchedule {
    /// At the pool's `retry_after`.
    Configured,
    /// After a quarter of the time that the server has been down, if that is sooner. This is for a
    /// server that only probes failed to reach, which may merely be starting along with the proxy.
    Early,
}

/// Keeps a server's health current. It never returns, and belongs on the control thread.
pub async fn monitor(server: Arc<MonitoredServer>) {
    tokio::select! {
        biased;
        never = track_failures(&server) => match never {},
        never = resolver::watch(server.address(), || server.note_address_change()) => match never {},
    }
}

async fn track_failures(server: &MonitoredServer) -> Infallible {
    let address = server.address().to_string();
    let mut is_first_probe = true;
    loop {
        let (reason, schedule) = tokio::select! {
            biased;
            reason = server.reach_failure_limit() => (reason, ProbeSchedule::Configured),
            error = probe_until_failure(server, is_first_probe) => match error {
                ProbeError::Connect(_) => (error.to_string(), ProbeSchedule::Early),
                ProbeError::ClusterNode => (error.to_string(), ProbeSchedule::Configured),
            },
        };
        tracing::warn!(server = address, reason, "marked a server down");
        server.mark_down();
        probe_until_success(server, reason, schedule).await;
        tracing::info!(server = address, "a server that was down answers again");
        server.mark_up();
        is_first_probe = false;
    }
}

/// Finds a server that is unfit although no request has shown it.
///
/// A server's first probe starts at once, and its failure is enough to mark the server down.
async fn probe_until_failure(server: &MonitoredServer, mut is_first_probe: bool) -> ProbeError {
    let connections = server.connections();
    let mut failed_probes = 0;
    let mut failures_seen = server.failures();
    loop {
        if !is_first_probe {
            if failed_probes == 0 {
                let _ = timeout(IDLE_PROBE_INTERVAL, connections.closed()).await;
            }
            sleep(RECHECK_DELAY).await;
        }
        let failures = server.failures();
        let has_new_failures = failures != failures_seen;
        failures_seen = failures;
        // A twemproxy is probed regardless: it may have been replaced by memcached, and no failure
        // would show that.
        if !is_first_probe && connections.any_open() && !has_new_failures && !server.is_twemproxy()
        {
            failed_probes = 0;
            continue;
        }
        match server.probe().await {
            Ok(ServerKind::LoneNode) if is_first_probe => tracing::warn!(
                server = %server.address(),
                "a server is a hashmask node, and will be marked down if its cluster grows; \
                 use --cluster in place of --servers"
            ),
            Err(ProbeError::ClusterNode) => return ProbeError::ClusterNode,
            Err(error) if !connections.any_open() => {
                failed_probes += 1;
                let is_at_limit = is_first_probe || failed_probes >= server.policy().failure_limit;
                if is_at_limit && !connections.any_opening() {
                    return error;
                }
            }
            _ => failed_probes = 0,
        }
        is_first_probe = false;
    }
}

/// Logs the reason for a failed probe only if it differs from `reason`, the last one that was
/// logged.
async fn probe_until_success(
    server: &MonitoredServer,
    mut reason: String,
    schedule: ProbeSchedule,
) {
    let retry_after = server.policy().retry_after;
    let down_since = Instant::now();
    loop {
        let delay = match schedule {
            ProbeSchedule::Configured => retry_after,
            ProbeSchedule::Early => (down_since.elapsed() / 4)
                .clamp(MIN_EARLY_RETRY, MAX_EARLY_RETRY)
                .min(retry_after),
        };
        sleep(delay).await;
        match server.probe().await {
            Ok(_) => return,
            // The workers' own connections may be what fills the server. If those are dead, using
            // them will show it.
            Err(ProbeError::Connect(error))
                if !error.may_affect_open_connections() && server.connections().any_open() =>
            {
                return;
            }
            Err(error) if error.to_string() != reason => {
                reason = error.to_string();
                tracing::warn!(server = %server.address(), reason, "a server stays down");
            }
            Err(_) => {}
        }
    }
}
