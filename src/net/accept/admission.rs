//! The limit on how many clients a proxy or a node has at a time, and the list of those that it has.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{SockAddr, SockRef};
use tokio::io::AsyncWriteExt;
use tracing::level_filters::LevelFilter;

use super::PendingHandshakes;
use super::timeouts::ClientTimeouts;
use crate::metrics::{Rejection, Traffic};
use crate::net::Socket;
use crate::protocol::reply::{self, stat};
use crate::protocol::stats::Settings;

/// How many connections the kernel holds for a listener until they are accepted.
pub const BACKLOG: i32 = 4096;
const REFUSAL_LIMIT: Duration = Duration::from_millis(50);

/// Counts client connections against a limit.
#[derive(Debug, Default)]
pub struct Admission {
    limit: AtomicUsize,
    pub open: AtomicUsize,
    pub accepted: AtomicU64,
    pub rejected: AtomicU64,
    pub handshakes: PendingHandshakes,
    pub timeouts: ClientTimeouts,
    most_open: AtomicUsize,
    keeps_list: bool,
    /// By the order in which they were admitted. Locked as a client comes and goes, never for its requests.
    clients: Mutex<BTreeMap<u64, Endpoints>>,
}

#[derive(Clone, Debug)]
struct Endpoints {
    descriptor: RawFd,
    peer: Endpoint,
    local: Endpoint,
}

#[derive(Clone, Debug)]
enum Endpoint {
    Tcp(SocketAddr),
    Unix(Box<Path>),
}

/// One open connection's place in the count.
pub struct ConnectionPermit {
    admission: Arc<Admission>,
    /// Its key among the clients, once it is known to be one.
    listed_as: Option<u64>,
}

impl Admission {
    pub fn new(limit: usize, timeouts: ClientTimeouts) -> Arc<Self> {
        Arc::new(Self {
            limit: limit.into(),
            timeouts,
            keeps_list: true,
            ..Self::default()
        })
    }

    /// For a limit on some of the clients that another admission lists.
    pub fn without_list(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit: limit.into(),
            ..Self::default()
        })
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// Connections that are already open stay.
    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    /// A place for a connection that may turn out to be a client's, if there is one to spare.
    pub fn reserve(self: &Arc<Self>, stream: &Socket) -> Option<ConnectionPermit> {
        let is_full = self.open.fetch_add(1, Relaxed) >= self.limit();
        let permit = ConnectionPermit {
            admission: self.clone(),
            listed_as: None,
        };
        Some(permit).filter(|_| !is_full && !stream.is_on_reserve())
    }

    /// Past the limit, or when file descriptors are short, tells the client so and returns `None`.
    pub async fn admit(self: &Arc<Self>, stream: &mut Socket) -> Option<ConnectionPermit> {
        let Some(mut permit) = self.reserve(stream) else {
            self.reject(stream).await;
            return None;
        };
        let number = self.accepted.fetch_add(1, Relaxed);
        self.most_open.fetch_max(self.open.load(Relaxed), Relaxed);
        if self.keeps_list
            && let Some(endpoints) = Endpoints::of(stream)
        {
            self.clients.lock().insert(number, endpoints);
            permit.listed_as = Some(number);
        }
        Some(permit)
    }

    /// The most clients that it has had at one time.
    pub fn most_open(&self) -> usize {
        self.most_open.load(Relaxed).max(self.open.load(Relaxed))
    }

    /// The address at which the newest TCP client reached this process.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.clients
            .lock()
            .values()
            .rev()
            .find_map(|endpoints| match endpoints.local {
                Endpoint::Tcp(address) => Some(address),
                Endpoint::Unix(_) => None,
            })
    }

    /// The lines of `stats conns`.
    pub fn list_connections(&self) -> Vec<u8> {
        // A descriptor can be in use again before its last client's permit is dropped. The newer client has it.
        let clients: BTreeMap<RawFd, Endpoints> = self
            .clients
            .lock()
            .values()
            .map(|client| (client.descriptor, client.clone()))
            .collect();
        let mut out = Vec::new();
        for (descriptor, client) in clients {
            stat(&mut out, &format!("{descriptor}:addr"), client.peer);
            stat(&mut out, &format!("{descriptor}:listen_addr"), client.local);
        }
        out
    }

    /// Those of `stats settings` that a proxy and a node have alike.
    pub fn settings(&self, workers: &[&Traffic]) -> Settings {
        let level = LevelFilter::current();
        Settings {
            max_connections: self.limit(),
            backlog: BACKLOG,
            verbosity: u8::from(level >= LevelFilter::DEBUG)
                + u8::from(level >= LevelFilter::TRACE),
            threads: workers.len(),
            counts_prefixes: workers.iter().any(|traffic| traffic.prefixes.is_on()),
            idle_timeout: self.timeouts.idle,
            ..Settings::default()
        }
    }

    pub async fn reject(&self, stream: &mut Socket) {
        self.rejected.fetch_add(1, Relaxed);
        if stream.is_on_reserve() {
            Rejection::Files.refused(
                &stream.peer(),
                "this process is short of file descriptors; raise `ulimit -n`",
            );
        }
        let _ = tokio::time::timeout(REFUSAL_LIMIT, stream.write_all(reply::TOO_MANY_CONNECTIONS))
            .await;
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        if let Some(number) = self.listed_as {
            self.admission.clients.lock().remove(&number);
        }
        self.admission.open.fetch_sub(1, Relaxed);
    }
}

impl Endpoints {
    fn of(stream: &Socket) -> Option<Self> {
        let descriptor = descriptor_of(stream)?;
        let socket = SockRef::from(&descriptor);
        let local = Endpoint::of(&socket.local_addr().ok()?)?;
        // A Unix client has no name of its own.
        let peer = Endpoint::of(&socket.peer_addr().ok()?).unwrap_or_else(|| local.clone());
        Some(Self {
            descriptor: descriptor.as_raw_fd(),
            peer,
            local,
        })
    }
}

fn descriptor_of(stream: &Socket) -> Option<BorrowedFd<'_>> {
    match stream {
        Socket::Tcp(stream) => Some(stream.as_fd()),
        Socket::Unix(stream) => Some(stream.as_fd()),
        Socket::Secured(stream) => descriptor_of(&stream.socket),
        #[cfg(test)]
        Socket::Simulated(_) => None,
    }
}

impl Endpoint {
    fn of(address: &SockAddr) -> Option<Self> {
        address
            .as_socket()
            .map(Self::Tcp)
            .or_else(|| Some(Self::Unix(address.as_pathname()?.into())))
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Tcp(address @ SocketAddr::V4(_)) => write!(formatter, "tcp:{address}"),
            Self::Tcp(address) => write!(formatter, "tcp6:{address}"),
            Self::Unix(path) => write!(formatter, "unix:{}", path.to_string_lossy().escape_debug()),
        }
    }
}
