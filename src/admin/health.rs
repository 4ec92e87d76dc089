//! Readiness. A node is ready once the cluster has settled with it, so that a rolling restart and a
//! disruption budget wait for its buckets to be back. It then stays ready while others come and go.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use tokio::time::sleep;

use super::Port;
use crate::metrics::Readiness;

const POLL: Duration = Duration::from_millis(250);

impl Port {
    pub(super) fn readiness(&self) -> Result<(), &'static str> {
        match self.subject.main.standing() {
            _ if self.subject.stopping.load(Relaxed) => Err("shutting down"),
            Readiness::Unready(reason) => Err(reason),
            Readiness::Member { incarnation } if *self.settled_in.lock() != Some(incarnation) => {
                Err("the cluster has not settled since this node came up")
            }
            Readiness::Member { .. } | Readiness::Ready => Ok(()),
        }
    }
}

pub(super) async fn readyz(State(port): State<Arc<Port>>) -> (StatusCode, String) {
    match port.readiness() {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(reason) => (
            StatusCode::SERVICE_UNAVAILABLE,
            format!("not ready: {reason}\n"),
        ),
    }
}

/// Asks in the background, so that a probe is answered at once and costs the cluster nothing.
pub(super) async fn await_settling(port: Arc<Port>) {
    loop {
        if let Readiness::Member { incarnation } = port.subject.main.standing()
            && *port.settled_in.lock() != Some(incarnation)
            && let Some(mut operator) = port.operator()
            && operator.status().await.is_ok_and(|status| status.settled)
        {
            *port.settled_in.lock() = Some(incarnation);
        }
        sleep(POLL).await;
    }
}
