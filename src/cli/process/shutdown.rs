//! How a proxy ends: on a signal, or when a new process has taken over its ports.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::lifecycle::Process;
use crate::admin::AdminPort;
use crate::cli::flags::ShutdownFlags;
use crate::proxy::Proxy;

/// How long a health check that has just connected to the old proxy's admin port has to send its
/// request.
const ADMIN_GRACE: Duration = Duration::from_secs(1);

/// Serves on for `--shutdown-delay`, and then drains the clients. A second signal ends the wait.
pub async fn after_signal(flags: &ShutdownFlags, process: &mut Process, proxy: &mut Proxy) {
    tracing::info!("finishing what is in flight; a second signal exits at once");
    let delay_and_drain = async {
        sleep(flags.shutdown_delay).await;
        drain(proxy, flags.shutdown_timeout).await;
    };
    tokio::select! {
        () = delay_and_drain => {}
        () = process.stop_signal() => {}
    }
}

/// Drains the clients. Signals are ignored, since a supervisor may well send one to the old
/// process.
pub async fn after_takeover(flags: &ShutdownFlags, proxy: &mut Proxy, admin: Option<AdminPort>) {
    let limit = flags.shutdown_timeout;
    tokio::join!(drain(proxy, limit), sleep(limit.min(ADMIN_GRACE)));
    if let Some(admin) = admin {
        admin.finish().await;
    }
}

async fn drain(proxy: &mut Proxy, limit: Duration) {
    let has_timed_out = timeout(limit, proxy.finish()).await.is_err();
    if has_timed_out && proxy.clients() > 0 {
        tracing::warn!(
            clients = proxy.clients(),
            "closing clients that are not done within --shutdown-timeout"
        );
    }
}
