//! How a proxy ends: on a signal, or when a new process has taken over its ports.

use std::path::PathBuf;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::process::Process;
use crate::admin::Running;
use crate::config::value;
use crate::metrics::Readiness;
use crate::net::Takeover;
use crate::proxy::Proxy;

/// How long a new proxy has to become ready before it leaves the old one be.
const READY_LIMIT: Duration = Duration::from_secs(10);
/// How long a probe that has just connected to the old proxy has to send its request.
const ADMIN_GRACE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
#[command(next_help_heading = "Stopping")]
pub struct Stopping {
    /// How long to go on serving, unready, after SIGTERM
    #[arg(long, env = "HASHMASK_SHUTDOWN_DELAY", value_name = "DURATION", default_value = "0s", value_parser = wait)]
    shutdown_delay: Duration,
    /// How long requests in flight then have to finish
    #[arg(long, env = "HASHMASK_SHUTDOWN_TIMEOUT", value_name = "DURATION", default_value = "5s", value_parser = wait)]
    shutdown_timeout: Duration,
}

fn wait(text: &str) -> Result<Duration, String> {
    Some(value::duration(text).map_err(|error| error.to_string())?)
        .filter(|wait| wait.as_secs() <= 3600)
        .ok_or_else(|| "it must be at most 1h".to_owned())
}

impl Stopping {
    /// After a signal. Another ends the wait.
    pub async fn stop(&self, process: &mut Process, proxy: &mut Proxy) {
        tracing::info!("finishing what is in flight; a second signal exits at once");
        tokio::select! {
            () = async { sleep(self.shutdown_delay).await; self.finish(proxy).await } => {}
            () = process.signalled() => {}
        }
    }

    /// After a takeover. A signal changes nothing, since a supervisor may well send one to the old process.
    pub async fn give_way(&self, proxy: &mut Proxy, admin: Option<Running>) {
        tokio::join!(
            self.finish(proxy),
            sleep(self.shutdown_timeout.min(ADMIN_GRACE))
        );
        if let Some(admin) = admin {
            admin.finish().await;
        }
    }

    async fn finish(&self, proxy: &mut Proxy) {
        if timeout(self.shutdown_timeout, proxy.finish())
            .await
            .is_err()
            && proxy.clients() > 0
        {
            tracing::warn!(
                clients = proxy.clients(),
                "closing clients that are not done within --shutdown-timeout"
            );
        }
    }
}

/// A proxy's place in a line of processes that serve the same ports, if it has one.
pub struct Succession(Option<Takeover>);

impl Succession {
    /// Call before anything is bound.
    pub async fn begin(path: Option<&PathBuf>) -> Result<Self, String> {
        let Some(path) = path else {
            return Ok(Self(None));
        };
        let begun = Takeover::begin(path).await;
        begun
            .map(Some)
            .map(Self)
            .map_err(|error| format!("cannot use --takeover {}: {error}", path.display()))
    }

    /// Relieves the old proxy, if there is one, as soon as this one is ready.
    pub async fn take_over(&mut self, proxy: &Proxy) -> Result<(), String> {
        let Some(takeover) = self
            .0
            .as_mut()
            .filter(|takeover| takeover.has_predecessor())
        else {
            return Ok(());
        };
        let (measured, began) = (proxy.metrics(), crate::runtime::clock::now());
        while let Readiness::Unready(reason) = measured.standing() {
            if began.elapsed() > READY_LIMIT {
                return Err(format!(
                    "not ready ({reason}), so the old proxy goes on serving"
                ));
            }
            sleep(POLL).await;
        }
        takeover.relieve();
        tracing::info!("took over from the old proxy");
        Ok(())
    }

    pub async fn succeeded(&self) {
        match &self.0 {
            Some(takeover) => takeover.succeeded().await,
            None => std::future::pending().await,
        }
    }
}
