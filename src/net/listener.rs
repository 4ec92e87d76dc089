//! Listening sockets, and the limit on how many connections they admit.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, UnixListener, lookup_host};

use super::{Address, Stream};
use crate::protocol::reply;

const BACKLOG: u32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub enum Listener {
    Tcp(TcpListener),
    /// The socket's file goes when the listener does.
    Unix(UnixListener, PathBuf),
    #[cfg(test)]
    Simulated(turmoil::net::TcpListener),
}

impl Listener {
    pub async fn bind(address: &Address) -> io::Result<Self> {
        match address {
            #[cfg(test)]
            Address::Tcp { port, .. } if turmoil::in_simulation() => Ok(Self::Simulated(
                turmoil::net::TcpListener::bind((std::net::Ipv4Addr::UNSPECIFIED, *port)).await?,
            )),
            Address::Tcp { host, port } => {
                // Most clients reach a name such as localhost over IPv4.
                let address =
                    lookup_host((host.as_str(), *port)).await?.min_by_key(|address| address.is_ipv6());
                let address = address.ok_or_else(|| io::Error::other("the name has no address"))?;
                let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
                socket.set_reuseaddr(true)?;
                socket.bind(address)?;
                Ok(Self::Tcp(socket.listen(BACKLOG)?))
            }
            Address::Unix(path) => {
                if is_abandoned_socket(path) {
                    std::fs::remove_file(path)?;
                }
                Ok(Self::Unix(UnixListener::bind(path)?, path.clone()))
            }
        }
    }

    /// Where it listens, with the port that the system chose for port 0.
    pub fn address(&self) -> io::Result<Address> {
        match self {
            Self::Tcp(listener) => listener.local_addr().map(Address::from),
            Self::Unix(_, path) => Ok(Address::Unix(path.clone())),
            #[cfg(test)]
            Self::Simulated(listener) => listener.local_addr().map(Address::from),
        }
    }

    /// Rides out failures, such as having no file descriptor to spare.
    pub async fn accept(&self) -> Stream {
        loop {
            let accepted = match self {
                Self::Tcp(listener) => listener.accept().await.map(|(stream, _)| Stream::tcp(stream).ok()),
                Self::Unix(listener, _) => {
                    listener.accept().await.map(|(stream, _)| Some(Stream::Unix(stream)))
                }
                #[cfg(test)]
                Self::Simulated(listener) => {
                    listener.accept().await.map(|(stream, _)| Some(Stream::Simulated(stream)))
                }
            };
            match accepted {
                Ok(Some(stream)) => return stream,
                Ok(None) => {}
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = std::fs::remove_file(path);
        }
    }
}

fn is_abandoned_socket(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket())
        && std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

/// Lets the process open as many files as its hard limit allows.
pub fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// Counts client connections against a limit.
#[derive(Debug, Default)]
pub struct Admission {
    limit: AtomicUsize,
    pub open: AtomicUsize,
    pub accepted: AtomicU64,
    pub rejected: AtomicU64,
}

/// One open connection's place in the count.
pub struct Permit(Arc<Admission>);

impl Admission {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit: limit.into(), ..Self::default() })
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// Connections that are already open stay.
    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    /// Past the limit, tells the client so and returns `None`.
    pub async fn admit(self: &Arc<Self>, stream: &mut Stream) -> Option<Permit> {
        let is_full = self.open.fetch_add(1, Relaxed) >= self.limit();
        let permit = Permit(self.clone());
        if is_full {
            drop(permit);
            self.rejected.fetch_add(1, Relaxed);
            let _ = tokio::time::timeout(ACCEPT_PAUSE, stream.write_all(reply::TOO_MANY_CONNECTIONS)).await;
            return None;
        }
        self.accepted.fetch_add(1, Relaxed);
        Some(permit)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}
