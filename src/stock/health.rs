//! Whether a stock server is fit for use. Workers report failures; a task on the control thread marks the
//! server down, probes it until it answers, and notices when its name comes to mean another machine.
//!
//! A server that is down is sent nothing by any worker. So a failure to open a new connection marks it down only
//! if that takes away no connection that works. While no worker is connected, the task probes the server itself.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::connection;
use super::connection::{ConnectError, ServerKind, StockConnection};
use crate::config;
use crate::net::tls::Connector;
use crate::net::{Address, Socket, resolver};
use crate::protocol::dialect::{Dialect, Shortfall};

/// How often a server is probed while no worker is connected to it.
const BETWEEN_IDLE_PROBES: Duration = Duration::from_secs(10);
/// Before a probe that follows a failure or a closed connection.
const BEFORE_RECHECK: Duration = Duration::from_millis(100);
/// A server that probes alone found down is probed again after a quarter of the time that it has been down,
/// within these bounds. It may merely be starting along with the proxy.
const MIN_EARLY_RETRY: Duration = Duration::from_millis(20);
const MAX_EARLY_RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    pub is_down: bool,
    /// Rises when the server's name stops meaning an address that it did. Workers then connect anew.
    pub address_generation: u64,
}

pub struct MonitoredServer {
    pub address: Address,
    tls: Option<Connector>,
    failure_limit: u32,
    retry_after: Duration,
    /// Called after `health` has changed.
    on_change: Box<dyn Fn() + Send + Sync>,
    health: Mutex<Health>,
    failures_in_a_row: AtomicU32,
    failed: Notify,
    last_failure: Mutex<String>,
    /// Connections that are being opened, and workers' connections that are open.
    opening: AtomicU32,
    open: AtomicU32,
    closed: Notify,
    /// `None` until the first probe has got far enough to say.
    is_twemproxy: watch::Sender<Option<bool>>,
    pub replies: AtomicU64,
    pub failures: AtomicU64,
    pub times_down: AtomicU64,
}

/// A worker's open connection, as its server knows it.
pub struct Connected {
    server: Arc<MonitoredServer>,
    version: String,
    dialect: Dialect,
    /// Each is logged once for a connection.
    logged: Vec<Shortfall>,
}

/// A connection that is being opened.
struct Opening<'a>(&'a MonitoredServer);

/// Why a probe failed.
#[derive(Debug, thiserror::Error)]
enum ProbeError {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(
        "it is a node of a hashmask cluster, not a memcached server, and has only some of the keys; \
         use --cluster in place of --servers, or `cluster` in place of `servers` in a config file"
    )]
    Node,
}

impl Connected {
    /// Whether a request may be sent, given how it starts. If it may not, or will go wrong, the log says why.
    #[inline]
    pub fn can_take(&mut self, request: &[u8]) -> bool {
        self.dialect == Dialect::Current || self.can_take_despite_dialect(request)
    }

    #[cold]
    fn can_take_despite_dialect(&mut self, request: &[u8]) -> bool {
        if self.dialect == Dialect::Twemproxy && !self.server.is_twemproxy() {
            self.dialect = Dialect::of(self.version.as_bytes());
        }
        let Some(shortfall) = self.dialect.shortfall(request) else {
            return true;
        };
        if !self.logged.contains(&shortfall) {
            self.logged.push(shortfall);
            let (server, version) = (&self.server.address, &self.version);
            tracing::warn!(%server, version, "a server cannot serve a request: {shortfall}");
        }
        !shortfall.is_refusal()
    }
}

impl Drop for Connected {
    fn drop(&mut self) {
        self.server.open.fetch_sub(1, Relaxed);
        self.server.closed.notify_one();
    }
}

impl<'a> Opening<'a> {
    fn to(server: &'a MonitoredServer) -> Self {
        server.opening.fetch_add(1, Relaxed);
        Self(server)
    }
}

impl Drop for Opening<'_> {
    fn drop(&mut self) {
        self.0.opening.fetch_sub(1, Relaxed);
    }
}

impl MonitoredServer {
    pub fn new(
        address: Address,
        settings: &config::StockConfig,
        on_change: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        Self {
            address,
            tls: settings.tls.clone(),
            failure_limit: settings.failure_limit,
            retry_after: settings.retry_after,
            on_change: Box::new(on_change),
            health: Mutex::default(),
            failures_in_a_row: AtomicU32::new(0),
            failed: Notify::new(),
            last_failure: Mutex::default(),
            opening: AtomicU32::new(0),
            open: AtomicU32::new(0),
            closed: Notify::new(),
            is_twemproxy: watch::Sender::default(),
            replies: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            times_down: AtomicU64::new(0),
        }
    }

    pub async fn console(&self, limit: Duration) -> Result<StockConnection, String> {
        StockConnection::open(&self.address, self.tls.as_ref(), limit).await
    }

    pub fn health(&self) -> Health {
        *self.health.lock()
    }

    /// Once for each batch of replies.
    pub fn note_replies(&self, count: u32) {
        if count > 0 {
            self.replies.fetch_add(count.into(), Relaxed);
            self.failures_in_a_row.store(0, Relaxed);
        }
    }

    /// For a connection that was open, and broke or fell silent while it owed replies.
    pub fn note_broken_connection(&self, reason: &str) {
        self.failures.fetch_add(1, Relaxed);
        self.count_toward_limit(reason);
    }

    fn count_toward_limit(&self, reason: &str) {
        reason.clone_into(&mut self.last_failure.lock());
        self.failures_in_a_row.fetch_add(1, Relaxed);
        self.failed.notify_one();
    }

    /// Opens a connection for a worker.
    pub async fn connect(self: Arc<Self>) -> Result<(Socket, Connected), ConnectError> {
        let opening = Opening::to(&self);
        let greeted = connection::ask_version(&self.address, self.tls.as_ref()).await;
        self.open.fetch_add(greeted.is_ok().into(), Relaxed);
        drop(opening);
        let (console, version) =
            greeted.inspect_err(|error| self.note_failure_to_connect(error))?;
        let dialect = Dialect::of(version.as_bytes());
        let mut connected = Connected {
            server: self.clone(),
            version,
            dialect,
            logged: Vec::new(),
        };
        let _ = self
            .is_twemproxy
            .subscribe()
            .wait_for(Option::is_some)
            .await;
        if self.is_twemproxy() {
            connected.dialect = Dialect::Twemproxy;
        }
        Ok((console.into_stream(), connected))
    }

    fn note_failure_to_connect(&self, error: &ConnectError) {
        self.failures.fetch_add(1, Relaxed);
        let counts = if error.may_affect_open_connections() {
            // An idle connection to a dead machine looks open, so it is not believed once another has failed.
            !self.has_connections() || self.failures_in_a_row.load(Relaxed) > 0
        } else {
            // Another worker may be about to get the server's last free connection.
            self.opening.load(Relaxed) == 0 && !self.has_connections()
        };
        if counts {
            self.count_toward_limit(&error.to_string());
        }
    }

    fn is_twemproxy(&self) -> bool {
        *self.is_twemproxy.borrow() == Some(true)
    }

    fn has_connections(&self) -> bool {
        self.open.load(Relaxed) > 0
    }

    pub async fn watch(self: Arc<Self>) {
        tokio::select! {
            biased;
            never = self.watch_failures() => match never {},
            never = resolver::watch(&self.address, || self.change(|health| health.address_generation += 1)) => match never {},
        }
    }

    fn change(&self, change: impl FnOnce(&mut Health)) {
        change(&mut self.health.lock());
        (self.on_change)();
    }

    async fn watch_failures(&self) -> Infallible {
        let server = self.address.to_string();
        let mut is_first = true;
        loop {
            let (reason, retries_early) = tokio::select! {
                biased;
                reason = self.reach_failure_limit() => (reason, false),
                error = self.probe_until_failure(is_first) => {
                    (error.to_string(), matches!(error, ProbeError::Connect(_)))
                }
            };
            tracing::warn!(server, reason, "marked a server down");
            self.times_down.fetch_add(1, Relaxed);
            self.change(|health| health.is_down = true);
            self.probe_until_success(reason, retries_early).await;
            tracing::info!(server, "a server that was down answers again");
            self.failures_in_a_row.store(0, Relaxed);
            self.change(|health| health.is_down = false);
            is_first = false;
        }
    }

    /// Returns the last failure.
    async fn reach_failure_limit(&self) -> String {
        while self.failures_in_a_row.load(Relaxed) < self.failure_limit.max(1) {
            self.failed.notified().await;
        }
        self.last_failure.lock().clone()
    }

    /// Finds a server that is unfit although no request has shown it. With `is_first`, the server has never been
    /// probed, and so is probed at once and gets no second chance.
    async fn probe_until_failure(&self, mut is_first: bool) -> ProbeError {
        let (mut failed_probes, mut failures_seen) = (0, self.failures.load(Relaxed));
        loop {
            if !is_first {
                if failed_probes == 0 {
                    let _ = timeout(BETWEEN_IDLE_PROBES, self.closed.notified()).await;
                }
                sleep(BEFORE_RECHECK).await;
            }
            let failures = self.failures.load(Relaxed);
            let has_new_failures = std::mem::replace(&mut failures_seen, failures) != failures;
            // A twemproxy may have been replaced, and no failure would show that.
            if !is_first && self.has_connections() && !has_new_failures && !self.is_twemproxy() {
                failed_probes = 0;
                continue;
            }
            match self.probe().await {
                Ok(ServerKind::LoneNode) if is_first => tracing::warn!(
                    server = %self.address,
                    "a server is a hashmask node, and will be marked down if its cluster grows; \
                     use --cluster in place of --servers"
                ),
                Err(ProbeError::Node) => return ProbeError::Node,
                Err(error) if !self.has_connections() => {
                    failed_probes += 1;
                    let is_worker_connecting = self.opening.load(Relaxed) > 0;
                    if !is_worker_connecting && (is_first || failed_probes >= self.failure_limit) {
                        return error;
                    }
                }
                _ => failed_probes = 0,
            }
            is_first = false;
        }
    }

    async fn probe_until_success(&self, mut reason: String, retries_early: bool) {
        let since = Instant::now();
        loop {
            let early = (since.elapsed() / 4).clamp(MIN_EARLY_RETRY, MAX_EARLY_RETRY);
            sleep(if retries_early {
                early.min(self.retry_after)
            } else {
                self.retry_after
            })
            .await;
            match self.probe().await {
                Ok(_) => return,
                // Workers' connections may be what fills the server. If they are dead, they will now find out.
                Err(ProbeError::Connect(error))
                    if !error.may_affect_open_connections() && self.has_connections() =>
                {
                    return;
                }
                Err(error) if error.to_string() != reason => {
                    reason = error.to_string();
                    tracing::warn!(server = %self.address, reason, "a server stays down");
                }
                Err(_) => {}
            }
        }
    }

    async fn probe(&self) -> Result<ServerKind, ProbeError> {
        let _opening = Opening::to(self);
        let found = self.connect_unless_twemproxy().await;
        let is_twemproxy = found
            .as_ref()
            .map_or_else(|_| self.is_twemproxy(), Option::is_none);
        self.is_twemproxy.send_replace(Some(is_twemproxy));
        let Some((mut console, version)) = found? else {
            return Ok(ServerKind::Other);
        };
        match console.identify(&version).await {
            ServerKind::NodeAmongOthers => Err(ProbeError::Node),
            identity => Ok(identity),
        }
    }

    /// It is tried twice, since a memcached that stops at that moment closes the connection too.
    async fn connect_unless_twemproxy(
        &self,
    ) -> Result<Option<(StockConnection, String)>, ConnectError> {
        for _ in 0..2 {
            let (mut console, version) =
                connection::ask_version(&self.address, self.tls.as_ref()).await?;
            if !console.closes_at_meta().await {
                return Ok(Some((console, version)));
            }
        }
        Ok(None)
    }
}
