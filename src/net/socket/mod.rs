//! A connected socket of any kind.

#[cfg(test)]
mod tests;

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::net::{RecvFlags, recv};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

use super::resolver::{self, Candidate, Reached};
use super::tls::Secured;
use super::unsent::unsent_bytes;
use super::{Address, descriptors};
use crate::runtime::Workers;

/// How long a connection is silent before the kernel checks that its peer still exists.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// How long a caller that was refused has to read why.
const PARTING: Duration = Duration::from_millis(250);

pub enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
    Secured(Box<Secured<Socket>>),
    #[cfg(test)]
    Simulated(turmoil::net::TcpStream),
}

/// A stream that belongs to no thread, on its way to a worker thread.
pub enum DetachedSocket {
    Plain(OwnedFd),
    Secured(Box<Secured<DetachedSocket>>),
    #[cfg(test)]
    Simulated(turmoil::net::TcpStream),
}

macro_rules! each {
    ($stream:expr, $inner:ident => $call:expr) => {
        match $stream {
            Socket::Tcp($inner) => $call,
            Socket::Unix($inner) => $call,
            Socket::Secured($inner) => $call,
            #[cfg(test)]
            Socket::Simulated($inner) => $call,
        }
    };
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

    /// Connects to what the resolver made of a name, or to an address that is none.
    pub(super) async fn connect_to(
        address: &Address,
        candidate: Option<Candidate>,
    ) -> io::Result<Self> {
        let stream = match (address, candidate) {
            (_, Some(candidate)) => Self::tcp(TcpStream::connect(candidate.socket).await?)?,
            #[cfg(test)]
            (Address::Tcp { host, port }, None) if turmoil::in_simulation() => {
                Self::Simulated(turmoil::net::TcpStream::connect((host.as_str(), *port)).await?)
            }
            (Address::Tcp { host, port }, None) => {
                Self::tcp(TcpStream::connect((host.as_str(), *port)).await?)?
            }
            (Address::Unix(path), None) => Self::Unix(UnixStream::connect(path).await?),
        };
        Ok(stream)
    }

    pub(super) fn tcp(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        Ok(Self::Tcp(stream))
    }

    /// Waits for the first byte and leaves it unread. `None` if the peer closed.
    pub async fn peek(&mut self) -> io::Result<Option<u8>> {
        let mut byte = [0];
        let count = match self {
            Self::Tcp(stream) => stream.peek(&mut byte).await?,
            Self::Unix(stream) => {
                stream
                    .async_io(Interest::READABLE, || {
                        Ok(recv(&*stream, &mut byte, RecvFlags::PEEK)?.0)
                    })
                    .await?
            }
            Self::Secured(stream) => {
                return poll_fn(|context| {
                    stream
                        .poll_plaintext(context)
                        .map_ok(|text| text.first().copied())
                })
                .await;
            }
            #[cfg(test)]
            Self::Simulated(stream) => stream.peek(&mut byte).await?,
        };
        Ok((count == 1).then_some(byte[0]))
    }

    /// Who is at the other end, for a log.
    pub fn peer(&self) -> String {
        let name = |socket: SockRef<'_>| match socket.peer_addr() {
            Ok(peer) => peer
                .as_socket()
                .map_or_else(|| "local".to_owned(), |peer| peer.to_string()),
            Err(_) => "gone".to_owned(),
        };
        match self {
            Self::Tcp(stream) => name(stream.into()),
            Self::Secured(stream) => stream.socket.peer(),
            _ => "local".to_owned(),
        }
    }

    /// This end's address and the other's, for a TCP connection on the control thread.
    pub fn ips(&self) -> Option<(IpAddr, IpAddr)> {
        match self {
            Self::Tcp(stream) => Some((
                stream.local_addr().ok()?.ip(),
                stream.peer_addr().ok()?.ip(),
            )),
            Self::Secured(stream) => stream.socket.ips(),
            _ => None,
        }
    }

    /// How much the kernel holds that the peer has yet to take, where that can be known.
    pub fn unsent_bytes(&self) -> Option<u32> {
        match self {
            Self::Tcp(stream) => unsent_bytes(stream.as_fd()),
            Self::Unix(stream) => unsent_bytes(stream.as_fd()),
            Self::Secured(stream) => stream.socket.unsent_bytes(),
            #[cfg(test)]
            Self::Simulated(_) => None,
        }
    }

    /// Whether it has one of the file descriptors that are kept from clients.
    pub fn is_on_reserve(&self) -> bool {
        match self {
            Self::Tcp(stream) => descriptors::is_on_reserve(stream.as_raw_fd()),
            Self::Unix(stream) => descriptors::is_on_reserve(stream.as_raw_fd()),
            Self::Secured(stream) => stream.socket.is_on_reserve(),
            #[cfg(test)]
            Self::Simulated(_) => false,
        }
    }

    /// Says why the connection is closed, and waits briefly for the peer to close too: closing over unread
    /// input resets the connection, and the reason could be lost.
    pub async fn refuse(&mut self, reason: &[u8]) {
        let part = async {
            self.write_all(reason).await?;
            self.shutdown().await?;
            tokio::io::copy(&mut self.take(2 << 20), &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(PARTING, part).await;
    }

    /// Runs `work` on a worker thread, for what would hold up the calling thread, such as a TLS handshake.
    pub async fn on_worker<F>(
        self,
        workers: &Workers,
        work: impl FnOnce(Self) -> F + Send + 'static,
    ) -> Option<Self>
    where
        F: Future<Output = Option<Self>> + Send,
    {
        let detached = self.detach().ok()?;
        let (give_back, given_back) = tokio::sync::oneshot::channel();
        let work = async move { work(detached.attach().ok()?).await?.detach().ok() };
        let _task = workers.spawn(async move { drop(give_back.send(work.await)) });
        given_back.await.ok()??.attach().ok()
    }

    pub fn detach(self) -> io::Result<DetachedSocket> {
        Ok(match self {
            Self::Tcp(stream) => DetachedSocket::Plain(stream.into_std()?.into()),
            Self::Unix(stream) => DetachedSocket::Plain(stream.into_std()?.into()),
            Self::Secured(stream) => DetachedSocket::Secured(stream.move_socket(Self::detach)?),
            #[cfg(test)]
            Self::Simulated(stream) => DetachedSocket::Simulated(stream),
        })
    }
}

impl DetachedSocket {
    /// Registers the stream with the current thread.
    pub fn attach(self) -> io::Result<Socket> {
        Ok(match self {
            Self::Plain(socket) if SockRef::from(&socket).local_addr()?.is_unix() => {
                Socket::Unix(UnixStream::from_std(socket.into())?)
            }
            Self::Plain(socket) => Socket::Tcp(TcpStream::from_std(socket.into())?),
            Self::Secured(stream) => Socket::Secured(stream.move_socket(Self::attach)?),
            #[cfg(test)]
            Self::Simulated(stream) => Socket::Simulated(stream),
        })
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        each!(self.get_mut(), inner => Pin::new(inner).poll_read(context, buffer))
    }
}

impl AsyncWrite for Socket {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        each!(self.get_mut(), inner => Pin::new(inner).poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        each!(self.get_mut(), inner => Pin::new(inner).poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        each!(self.get_mut(), inner => Pin::new(inner).poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        each!(self.get_mut(), inner => Pin::new(inner).poll_shutdown(context))
    }
}
