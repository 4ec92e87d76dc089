//! The limit on how many clients a proxy or a node has at a time.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tracing::level_filters::LevelFilter;

use super::client_list::ClientList;
use super::handshakes::PendingHandshakes;
use super::timeouts::ClientTimeouts;
use crate::metrics::{Rejection, Traffic};
use crate::net::Socket;
use crate::net::listen::BACKLOG;
use crate::protocol::reply;
use crate::protocol::stats::Settings;

/// How long writing "too many open connections" may take.
const REJECTION_TIMEOUT: Duration = Duration::from_millis(50);

/// Counts client connections against a limit.
#[derive(Debug, Default)]
pub struct Admission {
    limit: AtomicUsize,
    open: AtomicUsize,
    most_open: AtomicUsize,
    accepted: AtomicU64,
    rejected: AtomicU64,
    handshakes: PendingHandshakes,
    timeouts: ClientTimeouts,
    clients: Option<ClientList>,
}

/// Counts as one open connection until it is dropped.
pub struct ConnectionPermit {
    admission: Arc<Admission>,
    /// The connection's number among those accepted, once it is known to be a client's.
    client_number: Option<u64>,
}

impl Admission {
    pub fn new(limit: usize, timeouts: ClientTimeouts) -> Arc<Self> {
        Arc::new(Self {
            limit: limit.into(),
            timeouts,
            clients: Some(ClientList::default()),
            ..Self::default()
        })
    }

    /// A further limit on some of the clients that another `Admission` lists, such as those of one
    /// listener.
    pub fn without_list(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit: limit.into(),
            ..Self::default()
        })
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// Connections that are already open stay open.
    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    pub fn handshakes(&self) -> &PendingHandshakes {
        &self.handshakes
    }

    pub fn timeouts(&self) -> &ClientTimeouts {
        &self.timeouts
    }

    /// Counts a connection that may turn out to be a client's, unless the limit is reached or
    /// descriptors are short.
    pub fn reserve(self: &Arc<Self>, socket: &Socket) -> Option<ConnectionPermit> {
        let was_full = self.open.fetch_add(1, Relaxed) >= self.limit();
        // Dropping the permit takes the count back.
        let permit = ConnectionPermit {
            admission: self.clone(),
            client_number: None,
        };
        if was_full || socket.is_on_reserve() {
            return None;
        }
        Some(permit)
    }

    /// Counts and lists a client. Past the limit, or when descriptors are short, this rejects the
    /// client instead.
    pub async fn admit(self: &Arc<Self>, socket: &mut Socket) -> Option<ConnectionPermit> {
        let Some(mut permit) = self.reserve(socket) else {
            self.reject(socket).await;
            return None;
        };
        let number = self.accepted.fetch_add(1, Relaxed);
        self.most_open.fetch_max(self.open(), Relaxed);
        if let Some(clients) = &self.clients {
            clients.insert(number, socket);
        }
        permit.client_number = Some(number);
        Some(permit)
    }

    /// Tells a client that there are too many connections.
    pub async fn reject(&self, socket: &mut Socket) {
        self.count_rejected();
        if socket.is_on_reserve() {
            Rejection::Files.refused(
                &socket.peer(),
                "this process is short of file descriptors; raise `ulimit -n`",
            );
        }
        let write = socket.write_all(reply::TOO_MANY_CONNECTIONS);
        let _ = timeout(REJECTION_TIMEOUT, write).await;
    }

    pub fn count_rejected(&self) {
        self.rejected.fetch_add(1, Relaxed);
    }

    pub fn open(&self) -> usize {
        self.open.load(Relaxed)
    }

    /// The most connections that have been open at one time.
    pub(super) fn most_open(&self) -> usize {
        self.most_open.load(Relaxed).max(self.open())
    }

    pub(super) fn accepted(&self) -> u64 {
        self.accepted.load(Relaxed)
    }

    pub(super) fn rejected(&self) -> u64 {
        self.rejected.load(Relaxed)
    }

    /// The address at which the newest TCP client reached this process.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.clients.as_ref()?.newest_local_address()
    }

    /// The lines of `stats conns`.
    pub fn list_connections(&self) -> Vec<u8> {
        self.clients
            .as_ref()
            .map_or_else(Vec::new, ClientList::stats_lines)
    }

    /// The part of `stats settings` that a proxy and a node have alike.
    pub fn settings(&self, workers: &[&Traffic]) -> Settings {
        let verbosity = match LevelFilter::current() {
            LevelFilter::TRACE => 2,
            LevelFilter::DEBUG => 1,
            _ => 0,
        };
        Settings {
            max_connections: self.limit(),
            backlog: BACKLOG,
            verbosity,
            threads: workers.len(),
            counts_prefixes: workers.iter().any(|traffic| traffic.prefixes.is_on()),
            idle_timeout: self.timeouts.idle,
            ..Settings::default()
        }
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        if let Some(clients) = &self.admission.clients
            && let Some(number) = self.client_number
        {
            clients.remove(number);
        }
        self.admission.open.fetch_sub(1, Relaxed);
    }
}
