//! Listening sockets.

use std::fs::Permissions;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::FutureExt;
use rustix::io::Errno;
use socket2::{SockAddr, Type};
use tokio::net::{TcpListener, UnixListener, lookup_host};

use super::accept::BACKLOG;
use super::{Address, Socket, descriptors, takeover};
use crate::metrics::{LISTENERS, Rejection};

const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub enum Listener {
    Tcp(TcpListener),
    /// The socket's file goes when the listener does.
    Unix(UnixListener, PathBuf),
    #[cfg(test)]
    Simulated(turmoil::net::TcpListener),
}

#[derive(Clone, Copy, Default)]
struct Options {
    mode: Option<u32>,
    reuse_port: bool,
}

impl Listener {
    #[cfg_attr(not(feature = "internals"), expect(dead_code))]
    pub async fn bind(address: &Address) -> io::Result<Self> {
        Self::bind_with_mode(address, None).await
    }

    /// A Unix socket has its `mode` before anyone can connect to it.
    pub async fn bind_with_mode(address: &Address, mode: Option<u32>) -> io::Result<Self> {
        Self::bind_with(
            address,
            Options {
                mode,
                ..Options::default()
            },
        )
        .await
    }

    /// Shares a TCP port with the same user's other processes that do this. The system deals out connections.
    pub async fn bind_shared(address: &Address) -> io::Result<Self> {
        Self::bind_with(
            address,
            Options {
                reuse_port: true,
                ..Options::default()
            },
        )
        .await
    }

    async fn bind_with(address: &Address, options: Options) -> io::Result<Self> {
        descriptors::keep_a_spare();
        match address {
            #[cfg(test)]
            Address::Tcp { port, .. } if turmoil::in_simulation() => Ok(Self::Simulated(
                turmoil::net::TcpListener::bind((std::net::Ipv4Addr::UNSPECIFIED, *port)).await?,
            )),
            Address::Tcp { host, port } => {
                // Most clients reach a name such as localhost over IPv4.
                let address = lookup_host((host.as_str(), *port))
                    .await?
                    .min_by_key(|address| address.is_ipv6());
                let address = address.ok_or_else(|| io::Error::other("the name has no address"))?;
                let listener = TcpListener::from_std(listen(&address.into(), options)?.into())?;
                takeover::enter(listener.as_fd())?;
                Ok(Self::Tcp(listener))
            }
            Address::Unix(path) => {
                if let Some(parent) = path
                    .parent()
                    .filter(|parent| matches!(parent.join(".").try_exists(), Ok(false)))
                {
                    let reason = format!("there is no directory {}", parent.display());
                    return Err(io::Error::new(io::ErrorKind::NotFound, reason));
                }
                let listener =
                    UnixListener::from_std(listen(&SockAddr::unix(path)?, options)?.into())?;
                takeover::enter(listener.as_fd())?;
                Ok(Self::Unix(listener, path.clone()))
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

    /// Rides out failures. With no file descriptor to spare, it closes new connections until there is one.
    pub async fn accept(&self) -> Socket {
        loop {
            match takeover::in_turn(|| self.accept_one()).await {
                Ok(Some(stream)) => {
                    // Lets the connections before this one be sorted, and closed, before more are taken.
                    if stream.is_on_reserve() {
                        tokio::task::yield_now().await;
                    }
                    return stream;
                }
                Ok(None) => {}
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error)
                    if matches!(
                        Errno::from_io_error(&error),
                        Some(Errno::MFILE | Errno::NFILE)
                    ) =>
                {
                    match descriptors::with_the_spare(|| {
                        self.accept_one().now_or_never().map(|shed| shed.map(drop))
                    }) {
                        Some(Ok(())) => Rejection::Files
                            .refused("unknown", "this process has no file descriptor left"),
                        Some(Err(_)) => LISTENERS.pause(ACCEPT_PAUSE).await,
                        None => {}
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    LISTENERS.pause(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// `None` for a connection that was gone before it could be set up.
    async fn accept_one(&self) -> io::Result<Option<Socket>> {
        Ok(match self {
            Self::Tcp(listener) => Socket::tcp(listener.accept().await?.0).ok(),
            Self::Unix(listener, _) => Some(Socket::Unix(listener.accept().await?.0)),
            #[cfg(test)]
            Self::Simulated(listener) => Some(Socket::Simulated(listener.accept().await?.0)),
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        match self {
            Self::Tcp(listener) => _ = takeover::strike(listener.as_raw_fd()),
            Self::Unix(listener, path) if takeover::strike(listener.as_raw_fd()) => {
                _ = std::fs::remove_file(path)
            }
            _ => {}
        }
    }
}

/// The predecessor's socket at `address`, or else a new one.
fn listen(address: &SockAddr, options: Options) -> io::Result<OwnedFd> {
    let path = address.as_pathname();
    let socket = match takeover::claim(address) {
        Some(socket) => socket,
        None => {
            let socket = socket2::Socket::new(address.domain(), Type::STREAM, None)?;
            match path {
                Some(path) if is_abandoned_socket(path) => std::fs::remove_file(path)?,
                Some(_) => {}
                None => socket.set_reuse_address(true)?,
            }
            if options.reuse_port && path.is_none() {
                socket.set_reuse_port(true)?;
            }
            socket.bind(address)?;
            socket
        }
    };
    if let Some((path, mode)) = path.zip(options.mode) {
        std::fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    socket.set_nonblocking(true)?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

fn is_abandoned_socket(path: &Path) -> bool {
    path.symlink_metadata()
        .is_ok_and(|metadata| metadata.file_type().is_socket())
        && std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}
