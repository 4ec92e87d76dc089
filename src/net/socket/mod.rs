//! A connected socket of any kind: TCP, Unix, either under TLS, or the simulation's.

#[cfg(test)]
mod tests;
mod unsent;

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::net::{RecvFlags, recv};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::resolver::{self, Candidate, Reached};
use super::tls::{Acceptor, Connector, TlsError, TlsSession};
use super::{Address, descriptors};
use crate::runtime::Workers;

/// How long a connection is silent before the kernel checks that its peer still exists.
const KEEPALIVE_TIME: Duration = Duration::from_secs(60);
/// How long a peer that was refused has to read why, and how much of its input is discarded
/// meanwhile.
const REFUSAL_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_DISCARDED: u64 = 2 << 20;

pub enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<TlsSession<Socket>>),
    #[cfg(test)]
    Simulated(turmoil::net::TcpStream),
}

/// A socket that is registered with no runtime, so that it can move to another thread.
pub enum DetachedSocket {
    Plain(OwnedFd),
    Tls(Box<TlsSession<DetachedSocket>>),
    #[cfg(test)]
    Simulated(turmoil::net::TcpStream),
}

impl Socket {
    pub async fn connect(address: &str) -> io::Result<Self> {
        let address = &address.parse().map_err(io::Error::other)?;
        let attempt = |candidate| async move {
            Ok(Reached {
                connection: Self::connect_to(address, candidate).await?,
                is_confirmed: true,
            })
        };
        resolver::connect(address, attempt).await
    }

    /// Connects to a `candidate` that the resolver found for a name, or else to `address` itself.
    pub(super) async fn connect_to(
        address: &Address,
        candidate: Option<Candidate>,
    ) -> io::Result<Self> {
        match (address, candidate) {
            (_, Some(candidate)) => Self::tcp(TcpStream::connect(candidate.socket).await?),
            #[cfg(test)]
            (Address::Tcp { host, port }, None) if turmoil::in_simulation() => {
                let socket = turmoil::net::TcpStream::connect((host.as_str(), *port)).await?;
                Ok(Self::Simulated(socket))
            }
            (Address::Tcp { host, port }, None) => {
                Self::tcp(TcpStream::connect((host.as_str(), *port)).await?)
            }
            (Address::Unix(path), None) => Ok(Self::Unix(UnixStream::connect(path).await?)),
        }
    }

    pub(super) fn tcp(socket: TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_TIME);
        SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
        Ok(Self::Tcp(socket))
    }

    /// Runs a client's TLS handshake on a connection that was made to `address`. The caller bounds
    /// the time.
    pub async fn start_tls(self, connector: &Connector, address: &str) -> io::Result<Self> {
        self.handshake(connector.new_connection(address)?).await
    }

    /// Runs a server's TLS handshake. The caller bounds the time.
    pub async fn accept_tls(self, acceptor: &Acceptor) -> io::Result<Self> {
        self.handshake(acceptor.new_connection()?).await
    }

    async fn handshake(self, tls: rustls::Connection) -> io::Result<Self> {
        let mut session = TlsSession::new(self, tls);
        let Err(error) = poll_fn(|context| session.poll_handshake(context)).await else {
            return Ok(Self::Tls(session));
        };
        if TlsError::within(&error).is_some() {
            let (mut socket, alert) = session.abort();
            socket.refuse(&alert).await;
        }
        Err(error)
    }

    #[inline]
    pub(super) fn tls(&self) -> Option<&TlsSession<Self>> {
        match self {
            Self::Tls(session) => Some(session),
            _ => None,
        }
    }

    /// The TCP socket, under any TLS.
    fn tcp_socket(&self) -> Option<&TcpStream> {
        match self {
            Self::Tcp(socket) => Some(socket),
            Self::Tls(session) => session.socket().tcp_socket(),
            _ => None,
        }
    }

    /// `None` only in the simulation.
    pub(super) fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Tcp(socket) => Some(socket.as_fd()),
            Self::Unix(socket) => Some(socket.as_fd()),
            Self::Tls(session) => session.socket().descriptor(),
            #[cfg(test)]
            Self::Simulated(_) => None,
        }
    }

    /// Waits for the first byte and leaves it unread. `None` if the peer closed.
    pub async fn peek(&mut self) -> io::Result<Option<u8>> {
        let mut byte = [0];
        let count = match self {
            Self::Tcp(socket) => socket.peek(&mut byte).await?,
            Self::Unix(socket) => {
                let peek = || Ok(recv(&*socket, &mut byte, RecvFlags::PEEK)?.0);
                socket.async_io(Interest::READABLE, peek).await?
            }
            Self::Tls(session) => {
                let first = |plaintext: &[u8]| plaintext.first().copied();
                return poll_fn(|context| session.poll_plaintext(context).map_ok(first)).await;
            }
            #[cfg(test)]
            Self::Simulated(socket) => socket.peek(&mut byte).await?,
        };
        Ok((count == 1).then_some(byte[0]))
    }

    /// Who is at the other end, for a log.
    pub fn peer(&self) -> String {
        match self.tcp_socket().map(TcpStream::peer_addr) {
            Some(Ok(address)) => address.to_string(),
            Some(Err(_)) => "gone".to_owned(),
            None => "local".to_owned(),
        }
    }

    /// This end's IP address and the peer's, for a TCP connection.
    pub fn ips(&self) -> Option<(IpAddr, IpAddr)> {
        let socket = self.tcp_socket()?;
        let local = socket.local_addr().ok()?;
        let peer = socket.peer_addr().ok()?;
        Some((local.ip(), peer.ip()))
    }

    /// How much the kernel holds that the peer has yet to take, where that can be known.
    pub(super) fn unsent_bytes(&self) -> Option<u32> {
        unsent::unsent_bytes(self.descriptor()?)
    }

    /// Has closing drop what the peer has yet to receive. Otherwise the kernel goes on sending it,
    /// perhaps after what a later connection has carried.
    pub fn discard_unsent_on_close(&self) {
        if let Some(socket) = self.tcp_socket() {
            let _ = SockRef::from(socket).set_linger(Some(Duration::ZERO));
        }
    }

    /// Whether the socket has one of the file descriptors that are kept from clients.
    pub fn is_on_reserve(&self) -> bool {
        self.descriptor()
            .is_some_and(|descriptor| descriptors::is_reserved(descriptor.as_raw_fd()))
    }

    /// Says why the connection is being closed, and waits briefly for the peer to close too.
    /// Closing with unread input would reset the connection, and the reason could be lost.
    pub async fn refuse(&mut self, reason: &[u8]) {
        let write_and_linger = async {
            self.write_all(reason).await?;
            self.shutdown().await?;
            tokio::io::copy(&mut self.take(MAX_DISCARDED), &mut tokio::io::sink()).await
        };
        let _ = timeout(REFUSAL_TIMEOUT, write_and_linger).await;
    }

    /// Lends the socket to `work` on a worker thread, for what would hold up this thread, such as a
    /// TLS handshake.
    pub async fn on_worker<F>(
        self,
        workers: &Workers,
        work: impl FnOnce(Self) -> F + Send + 'static,
    ) -> Option<Self>
    where
        F: Future<Output = Option<Self>> + Send,
    {
        let detached = self.detach().ok()?;
        let attach_and_work = async move {
            let socket = work(detached.attach().ok()?).await?;
            socket.detach().ok()
        };
        let (give_back, given_back) = oneshot::channel();
        let _task = workers.spawn(async move { drop(give_back.send(attach_and_work.await)) });
        given_back.await.ok()??.attach().ok()
    }

    pub fn detach(self) -> io::Result<DetachedSocket> {
        Ok(match self {
            Self::Tcp(socket) => DetachedSocket::Plain(socket.into_std()?.into()),
            Self::Unix(socket) => DetachedSocket::Plain(socket.into_std()?.into()),
            Self::Tls(session) => DetachedSocket::Tls(session.map_socket(Self::detach)?),
            #[cfg(test)]
            Self::Simulated(socket) => DetachedSocket::Simulated(socket),
        })
    }
}

impl DetachedSocket {
    /// Registers the socket with the current thread's runtime.
    pub fn attach(self) -> io::Result<Socket> {
        Ok(match self {
            Self::Plain(socket) if SockRef::from(&socket).local_addr()?.is_unix() => {
                Socket::Unix(UnixStream::from_std(socket.into())?)
            }
            Self::Plain(socket) => Socket::Tcp(TcpStream::from_std(socket.into())?),
            Self::Tls(session) => Socket::Tls(session.map_socket(Self::attach)?),
            #[cfg(test)]
            Self::Simulated(socket) => Socket::Simulated(socket),
        })
    }
}

/// Makes the same call on whichever kind of socket this is.
macro_rules! delegate {
    ($socket:expr, $inner:ident => $call:expr) => {
        match $socket {
            Socket::Tcp($inner) => $call,
            Socket::Unix($inner) => $call,
            Socket::Tls($inner) => $call,
            #[cfg(test)]
            Socket::Simulated($inner) => $call,
        }
    };
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        delegate!(self.get_mut(), inner => Pin::new(inner).poll_read(context, buffer))
    }
}

impl AsyncWrite for Socket {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        delegate!(self.get_mut(), inner => Pin::new(inner).poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        delegate!(self.get_mut(), inner => Pin::new(inner).poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self.get_mut(), inner => Pin::new(inner).poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self.get_mut(), inner => Pin::new(inner).poll_shutdown(context))
    }
}
