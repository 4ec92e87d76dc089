//! `--takeover`: a new proxy gets the ports of an old one, and tells the old one to stop once it is
//! ready itself.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::pending_deletes::{BATCH_TIMEOUT, DeleteReceiver, DeleteSender};
use crate::metrics::Readiness;
use crate::net::Takeover;
use crate::proxy::{PendingDeletes, Proxy};
use crate::runtime::{self, clock};

/// A new proxy that is not ready within this time exits, and the old one goes on serving.
const READY_TIMEOUT: Duration = Duration::from_secs(10);
const READY_POLL_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Debug, thiserror::Error)]
pub enum TakeoverError {
    #[error("cannot use --takeover {}: {cause}", path.display())]
    Socket { path: PathBuf, cause: io::Error },
    #[error("not ready ({reason}), so the old proxy goes on serving")]
    NotReady { reason: &'static str },
}

/// Does nothing unless `--takeover` was given.
pub struct OptionalTakeover(Option<Takeover>);

impl OptionalTakeover {
    /// Call before anything is bound.
    pub async fn begin(path: Option<&Path>) -> Result<Self, TakeoverError> {
        let Some(path) = path else {
            return Ok(Self(None));
        };
        match Takeover::begin(path).await {
            Ok(takeover) => Ok(Self(Some(takeover))),
            Err(cause) => Err(TakeoverError::Socket {
                path: path.to_owned(),
                cause,
            }),
        }
    }

    /// Tells the old proxy, if there is one, to stop as soon as `proxy` is ready.
    pub async fn replace_old_proxy(&mut self, proxy: &Proxy) -> Result<(), TakeoverError> {
        if let Some(takeover) = &mut self.0
            && takeover.has_predecessor()
        {
            wait_until_ready(proxy).await?;
            if let Some(predecessor) = takeover.dismiss_predecessor() {
                let mut deletes = DeleteReceiver::new(predecessor, proxy.pending_deletes());
                if timeout(BATCH_TIMEOUT, deletes.receive_batch()).await != Ok(false) {
                    runtime::spawn(async move { while deletes.receive_batch().await {} }).detach();
                }
            }
            takeover.complete();
            tracing::info!("took over from the old proxy");
        }
        Ok(())
    }

    /// Waits until a newer proxy has taken over from this one.
    pub async fn replaced(&self, deletes: Arc<PendingDeletes>) -> DeleteSender {
        match &self.0 {
            Some(takeover) => DeleteSender::new(takeover.wait_for_successor().await, deletes),
            None => std::future::pending().await,
        }
    }
}

async fn wait_until_ready(proxy: &Proxy) -> Result<(), TakeoverError> {
    let metrics = proxy.metrics();
    let began = clock::now();
    while let Readiness::Unready(reason) = metrics.readiness() {
        if began.elapsed() > READY_TIMEOUT {
            return Err(TakeoverError::NotReady { reason });
        }
        sleep(READY_POLL_INTERVAL).await;
    }
    Ok(())
}
