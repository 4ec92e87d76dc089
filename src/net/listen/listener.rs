//! A listening socket, on TCP or on a Unix path.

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

use super::registry;
use crate::metrics::{LISTENERS, Rejection};
use crate::net::{Address, Socket, descriptors};

/// How many connections the kernel holds for a listener until they are accepted.
pub const BACKLOG: i32 = 4096;
/// How long a listener accepts nothing after an error.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub enum Listener {
    Tcp(TcpListener),
    /// The socket's file is removed when the listener is dropped.
    Unix(UnixListener, PathBuf),
    #[cfg(test)]
    Simulated(turmoil::net::TcpListener),
}

#[derive(Clone, Copy)]
struct BindOptions {
    /// The permissions of a Unix socket's file.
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
        let options = BindOptions {
            mode,
            reuse_port: false,
        };
        Self::bind_with(address, options).await
    }

    /// Shares a TCP port with the same user's other processes that do this. The kernel spreads the
    /// connections.
    pub async fn bind_shared(address: &Address) -> io::Result<Self> {
        let options = BindOptions {
            mode: None,
            reuse_port: true,
        };
        Self::bind_with(address, options).await
    }

    async fn bind_with(address: &Address, options: BindOptions) -> io::Result<Self> {
        descriptors::open_spare();
        match address {
            #[cfg(test)]
            Address::Tcp { port, .. } if turmoil::in_simulation() => Ok(Self::Simulated(
                turmoil::net::TcpListener::bind((std::net::Ipv4Addr::UNSPECIFIED, *port)).await?,
            )),
            Address::Tcp { host, port } => Self::bind_tcp(host, *port, options).await,
            Address::Unix(path) => Self::bind_unix(path, options),
        }
    }

    async fn bind_tcp(host: &str, port: u16, options: BindOptions) -> io::Result<Self> {
        // Most clients reach a name such as localhost over IPv4.
        let address = lookup_host((host, port))
            .await?
            .min_by_key(|address| address.is_ipv6())
            .ok_or_else(|| io::Error::other("the name has no address"))?;
        let listener = TcpListener::from_std(listen(&address.into(), options)?.into())?;
        registry::register(listener.as_fd())?;
        Ok(Self::Tcp(listener))
    }

    fn bind_unix(path: &Path, options: BindOptions) -> io::Result<Self> {
        if let Some(parent) = path.parent()
            && matches!(parent.join(".").try_exists(), Ok(false))
        {
            let reason = format!("there is no directory {}", parent.display());
            return Err(io::Error::new(ErrorKind::NotFound, reason));
        }
        let listener = UnixListener::from_std(listen(&SockAddr::unix(path)?, options)?.into())?;
        registry::register(listener.as_fd())?;
        Ok(Self::Unix(listener, path.to_owned()))
    }

    /// The bound address, with the port that the system chose for port 0.
    pub fn address(&self) -> io::Result<Address> {
        match self {
            Self::Tcp(listener) => listener.local_addr().map(Address::from),
            Self::Unix(_, path) => Ok(Address::Unix(path.clone())),
            #[cfg(test)]
            Self::Simulated(listener) => listener.local_addr().map(Address::from),
        }
    }

    /// Retries after any error. While the process has no file descriptor left, new connections are
    /// closed.
    pub async fn accept(&self) -> Socket {
        loop {
            match registry::while_accepting(|| self.try_accept()).await {
                Ok(Some(socket)) => {
                    if socket.is_on_reserve() {
                        // Lets earlier connections be examined, and closed, before more descriptors
                        // are used.
                        tokio::task::yield_now().await;
                    }
                    return socket;
                }
                Ok(None) => {}
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) if is_out_of_descriptors(&error) => self.accept_and_close().await,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    pause().await;
                }
            }
        }
    }

    /// `None` for a connection that was gone before it could be set up.
    async fn try_accept(&self) -> io::Result<Option<Socket>> {
        Ok(match self {
            Self::Tcp(listener) => Socket::tcp(listener.accept().await?.0).ok(),
            Self::Unix(listener, _) => Some(Socket::Unix(listener.accept().await?.0)),
            #[cfg(test)]
            Self::Simulated(listener) => Some(Socket::Simulated(listener.accept().await?.0)),
        })
    }

    /// Closes the next waiting connection, whose client would otherwise hang.
    async fn accept_and_close(&self) {
        let closed = descriptors::with_spare_closed(|| {
            let accepted = self.try_accept().now_or_never()?;
            Some(accepted.map(drop))
        });
        match closed {
            Some(Ok(())) => {
                Rejection::Files.refused("unknown", "this process has no file descriptor left");
            }
            Some(Err(_)) => pause().await,
            None => {}
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        match self {
            Self::Tcp(listener) => {
                registry::unregister(listener.as_raw_fd());
            }
            Self::Unix(listener, path) => {
                let was_ours_alone = registry::unregister(listener.as_raw_fd());
                if was_ours_alone {
                    let _ = std::fs::remove_file(path);
                }
            }
            #[cfg(test)]
            Self::Simulated(_) => {}
        }
    }
}

fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE)
    )
}

async fn pause() {
    LISTENERS.count_pause(ACCEPT_PAUSE);
    tokio::time::sleep(ACCEPT_PAUSE).await;
}

/// Listens on the predecessor's socket at `address`, or else on a new socket.
fn listen(address: &SockAddr, options: BindOptions) -> io::Result<OwnedFd> {
    let socket = match registry::claim_inherited(address) {
        Some(socket) => socket,
        None => bind_new(address, options)?,
    };
    if let Some((path, mode)) = address.as_pathname().zip(options.mode) {
        std::fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    socket.set_nonblocking(true)?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

fn bind_new(address: &SockAddr, options: BindOptions) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(address.domain(), Type::STREAM, None)?;
    if let Some(path) = address.as_pathname() {
        if is_abandoned_socket(path) {
            std::fs::remove_file(path)?;
        }
    } else {
        socket.set_reuse_address(true)?;
        if options.reuse_port {
            socket.set_reuse_port(true)?;
        }
    }
    socket.bind(address)?;
    Ok(socket)
}

fn is_abandoned_socket(path: &Path) -> bool {
    path.symlink_metadata()
        .is_ok_and(|metadata| metadata.file_type().is_socket())
        && std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}
