//! `/readyz`. A node is ready once the cluster has settled with the node in it, so that a rolling
//! restart or a disruption budget waits for the node's buckets to be back. The node then stays
//! ready while others come and go.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::process::ObservedProcess;
use crate::metrics::Readiness;
use crate::placement::Incarnation;

const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub enum NotReady {
    #[error("shutting down")]
    Stopping,
    /// The proxy's or the node's own reason.
    #[error("{0}")]
    Service(&'static str),
    #[error("the cluster has not settled since this node came up")]
    Unsettled,
}

pub struct ReadinessCheck {
    process: Arc<ObservedProcess>,
    /// The node's last incarnation in which the cluster was seen to be settled.
    settled_in: Mutex<Option<Incarnation>>,
}

impl ReadinessCheck {
    pub fn new(process: Arc<ObservedProcess>) -> Self {
        Self {
            process,
            settled_in: Mutex::default(),
        }
    }

    pub fn check(&self) -> Result<(), NotReady> {
        match self.process.service.readiness() {
            _ if self.process.is_stopping() => Err(NotReady::Stopping),
            Readiness::Unready(reason) => Err(NotReady::Service(reason)),
            Readiness::Member { incarnation } if !self.has_settled_in(incarnation) => {
                Err(NotReady::Unsettled)
            }
            Readiness::Member { .. } | Readiness::Ready => Ok(()),
        }
    }

    /// Asks the cluster in the background, so that `/readyz` is answered at once and costs the
    /// cluster nothing.
    pub async fn watch_cluster(self: Arc<Self>) {
        loop {
            if let Readiness::Member { incarnation } = self.process.service.readiness()
                && !self.has_settled_in(incarnation)
                && let Some(mut client) = self.process.cluster_client()
                && client.status().await.is_ok_and(|status| status.settled)
            {
                *self.settled_in.lock() = Some(incarnation);
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    fn has_settled_in(&self, incarnation: Incarnation) -> bool {
        *self.settled_in.lock() == Some(incarnation)
    }
}

pub async fn readyz(State(readiness): State<Arc<ReadinessCheck>>) -> (StatusCode, String) {
    match readiness.check() {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(reason) => (
            StatusCode::SERVICE_UNAVAILABLE,
            format!("not ready: {reason}\n"),
        ),
    }
}
