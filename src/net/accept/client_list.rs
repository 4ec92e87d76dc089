//! The addresses of a process's open client connections, for `stats conns`.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;

use parking_lot::Mutex;
use socket2::{SockAddr, SockRef};

use crate::net::Socket;
use crate::protocol::reply::stat;

/// Keyed by order of admission. The lock is taken as a client comes and goes, and never for its
/// requests.
#[derive(Debug, Default)]
pub struct ClientList(Mutex<BTreeMap<u64, Endpoints>>);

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

impl ClientList {
    /// A client whose addresses cannot be read is left out.
    pub fn insert(&self, number: u64, socket: &Socket) {
        if let Some(endpoints) = Endpoints::of(socket) {
            self.0.lock().insert(number, endpoints);
        }
    }

    pub fn remove(&self, number: u64) {
        self.0.lock().remove(&number);
    }

    pub fn newest_local_address(&self) -> Option<SocketAddr> {
        let clients = self.0.lock();
        clients
            .values()
            .rev()
            .find_map(|client| match client.local {
                Endpoint::Tcp(address) => Some(address),
                Endpoint::Unix(_) => None,
            })
    }

    pub fn stats_lines(&self) -> Vec<u8> {
        // A descriptor can be reused before its last client is removed. The newer client then
        // replaces the older.
        let by_descriptor: BTreeMap<RawFd, Endpoints> = self
            .0
            .lock()
            .values()
            .map(|client| (client.descriptor, client.clone()))
            .collect();
        let mut out = Vec::new();
        for (descriptor, client) in by_descriptor {
            stat(&mut out, &format!("{descriptor}:addr"), client.peer);
            stat(&mut out, &format!("{descriptor}:listen_addr"), client.local);
        }
        out
    }
}

impl Endpoints {
    fn of(socket: &Socket) -> Option<Self> {
        let descriptor = socket.descriptor()?;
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

impl Endpoint {
    fn of(address: &SockAddr) -> Option<Self> {
        match address.as_socket() {
            Some(address) => Some(Self::Tcp(address)),
            None => Some(Self::Unix(address.as_pathname()?.into())),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address @ SocketAddr::V4(_)) => write!(formatter, "tcp:{address}"),
            Self::Tcp(address) => write!(formatter, "tcp6:{address}"),
            Self::Unix(path) => write!(formatter, "unix:{}", path.to_string_lossy().escape_debug()),
        }
    }
}
