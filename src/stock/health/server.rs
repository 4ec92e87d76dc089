//! What the workers and the monitor share about one stock server.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::connections::ConnectionCounts;
use super::failures::FailureStreak;
use super::probe::{ProbeError, Prober, ServerKind};
use crate::config::{ServerAccess, StockConfig};
use crate::net::{Address, Socket};
use crate::protocol::dialect::{Dialect, Shortfall};
use crate::stock::connection::StockConnection;
use crate::stock::error::{ConnectError, StockError};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    pub is_down: bool,
    /// Rises when the server's host name stops resolving to an address that it had. Workers then
    /// reconnect.
    pub address_generation: u64,
}

/// When a server is marked down, and for how long.
#[derive(Clone, Copy)]
pub struct DownPolicy {
    pub failure_limit: u32,
    pub retry_after: Duration,
}

pub struct MonitoredServer {
    address: Address,
    access: ServerAccess,
    policy: DownPolicy,
    health: Mutex<Health>,
    /// Called after `health` has changed.
    on_change: Box<dyn Fn() + Send + Sync>,
    streak: FailureStreak,
    connections: ConnectionCounts,
    prober: Prober,
    replies: AtomicU64,
    failures: AtomicU64,
    times_down: AtomicU64,
}

impl MonitoredServer {
    /// Workers can connect only while [`monitor`](super::monitor) runs for the server.
    pub fn new(
        address: Address,
        settings: &StockConfig,
        on_change: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        Self {
            address,
            access: settings.access(),
            policy: DownPolicy {
                failure_limit: settings.failure_limit,
                retry_after: settings.retry_after,
            },
            health: Mutex::default(),
            on_change: Box::new(on_change),
            streak: FailureStreak::default(),
            connections: ConnectionCounts::default(),
            prober: Prober::default(),
            replies: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            times_down: AtomicU64::new(0),
        }
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn health(&self) -> Health {
        *self.health.lock()
    }

    pub fn replies(&self) -> u64 {
        self.replies.load(Relaxed)
    }

    /// How many of the workers' connections broke or could not be opened.
    pub fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    pub fn times_down(&self) -> u64 {
        self.times_down.load(Relaxed)
    }

    /// Opens a connection for work off the data path. Its failures do not count against the server.
    pub async fn open_connection(&self, timeout: Duration) -> Result<StockConnection, StockError> {
        StockConnection::open(&self.address, &self.access, timeout).await
    }

    /// Opens a connection for a worker, which keeps the `Connected` for as long as the socket.
    pub async fn connect(self: Arc<Self>) -> Result<(Socket, Connected), ConnectError> {
        let attempt = self.connections.begin_attempt();
        let opened = StockConnection::open_with_version(&self.address, &self.access).await;
        // Counted before the attempt ends, so that the connection is never missing from both
        // counts.
        if opened.is_ok() {
            self.connections.note_opened();
        }
        drop(attempt);
        let (connection, version) =
            opened.inspect_err(|error| self.note_failure_to_connect(error))?;
        // Made before the wait, so that a caller who gives up still has the connection counted as
        // closed.
        let mut connected = Connected {
            server: self.clone(),
            dialect: Dialect::of(version.as_bytes()),
            version,
            logged: Vec::new(),
        };
        self.prober.first_result().await;
        if self.prober.is_twemproxy() {
            connected.dialect = Dialect::Twemproxy;
        }
        Ok((connection.into_socket(), connected))
    }

    /// A worker calls this once for each batch of replies.
    pub fn note_replies(&self, count: u32) {
        if count > 0 {
            self.replies.fetch_add(count.into(), Relaxed);
            self.streak.reset();
        }
    }

    /// For a connection that was open, and broke or fell silent while it owed replies.
    pub fn note_broken_connection(&self, reason: &str) {
        self.failures.fetch_add(1, Relaxed);
        self.streak.extend(reason);
    }

    fn note_failure_to_connect(&self, error: &ConnectError) {
        self.failures.fetch_add(1, Relaxed);
        let counts_against_server = if error.may_affect_open_connections() {
            // An idle connection to a dead machine looks open, so open ones prove nothing once
            // another has failed.
            !self.connections.any_open() || self.streak.has_begun()
        } else {
            // Another worker may be about to get the server's last free connection.
            !self.connections.any_opening() && !self.connections.any_open()
        };
        if counts_against_server {
            self.streak.extend(&error.to_string());
        }
    }
}

/// For the monitor.
impl MonitoredServer {
    pub(super) fn policy(&self) -> DownPolicy {
        self.policy
    }

    pub(super) fn connections(&self) -> &ConnectionCounts {
        &self.connections
    }

    pub(super) fn is_twemproxy(&self) -> bool {
        self.prober.is_twemproxy()
    }

    pub(super) async fn probe(&self) -> Result<ServerKind, ProbeError> {
        let _attempt = self.connections.begin_attempt();
        self.prober.probe(&self.address, &self.access).await
    }

    /// Waits until workers have reported enough failures in a row, and returns the reason for the
    /// last.
    pub(super) async fn reach_failure_limit(&self) -> String {
        self.streak.reach(self.policy.failure_limit).await
    }

    pub(super) fn mark_down(&self) {
        self.times_down.fetch_add(1, Relaxed);
        self.change_health(|health| health.is_down = true);
    }

    pub(super) fn mark_up(&self) {
        self.streak.reset();
        self.change_health(|health| health.is_down = false);
    }

    pub(super) fn note_address_change(&self) {
        self.change_health(|health| health.address_generation += 1);
    }

    fn change_health(&self, change: impl FnOnce(&mut Health)) {
        change(&mut self.health.lock());
        (self.on_change)();
    }
}

/// Counts as one of a worker's open connections until it is dropped, and knows which requests the
/// server understands.
pub struct Connected {
    server: Arc<MonitoredServer>,
    version: String,
    dialect: Dialect,
    /// Each shortfall is logged once for a connection.
    logged: Vec<Shortfall>,
}

impl Connected {
    /// Whether a request may be sent, given its first bytes. If it may not, or will go wrong, the
    /// log says why.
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
            tracing::warn!(
                server = %self.server.address,
                version = self.version,
                "a server cannot serve a request: {shortfall}"
            );
        }
        !shortfall.is_refusal()
    }
}

impl Drop for Connected {
    fn drop(&mut self) {
        self.server.connections.note_closed();
    }
}
