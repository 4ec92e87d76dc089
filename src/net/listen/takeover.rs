//! Passes a process's listening sockets to its successor, over a Unix socket that both are told of.
//!
//! The sockets never close, so no connection is refused, and connections in their queues are simply
//! accepted by the successor. Two sockets on one port (`SO_REUSEPORT`) would not do: the old
//! socket's queue is reset as it closes.
//!
//! The predecessor sends one byte with each socket, and then a last byte. The successor answers
//! with one byte once it is ready to serve. Until then the predecessor serves alone, and for good
//! if the successor fails.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};

use super::listener::Listener;
use super::registry;
use crate::net::{Address, Socket};

const SOCKET: u8 = b'S';
const LAST: u8 = b'.';
const READY: u8 = b'R';
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(5);
/// Whoever can connect to the takeover socket can take the ports.
const OWNER_ONLY: u32 = 0o600;

pub struct Takeover {
    /// Where a successor connects.
    listener: Listener,
    predecessor: Option<UnixStream>,
}

impl Takeover {
    /// Call this before anything is bound. If a process answers at `path`, listeners that are bound
    /// to its addresses get its sockets, and accept nothing until [`Self::complete`].
    pub async fn begin(path: &Path) -> io::Result<Self> {
        let predecessor = match UnixStream::connect(path) {
            Ok(socket) => Some(socket),
            Err(error) => match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => None,
                _ => return Err(error),
            },
        };
        registry::enable(predecessor.as_ref().map(receive_sockets).transpose()?);
        let address = Address::Unix(path.to_owned());
        Ok(Self {
            listener: Listener::bind_with_mode(&address, Some(OWNER_ONLY)).await?,
            predecessor,
        })
    }

    pub fn has_predecessor(&self) -> bool {
        self.predecessor.is_some()
    }

    /// Tells the predecessor to finish, and returns the connection for whatever else it passes on.
    /// Clients wait in the sockets' queues until [`Self::complete`].
    pub fn dismiss_predecessor(&mut self) -> Option<tokio::net::UnixStream> {
        let mut predecessor = self.predecessor.take()?;
        // The write fails if the predecessor has exited already, which is as good.
        predecessor.write_all(&[READY]).ok()?;
        predecessor.set_nonblocking(true).ok()?;
        tokio::net::UnixStream::from_std(predecessor).ok()
    }

    /// Starts accepting.
    pub fn complete(&self) {
        registry::take_over();
    }

    /// Waits until a successor is serving on this process's sockets. No listener here accepts after
    /// that. Returns the connection to it.
    pub async fn wait_for_successor(&self) -> tokio::net::UnixStream {
        loop {
            let Socket::Unix(mut successor) = self.listener.accept().await else {
                continue;
            };
            registry::set_shared(true);
            if let Ok(READY) = send_sockets(&mut successor).await {
                registry::stop_accepting();
                return successor;
            }
            tracing::warn!("a new process began to take over, and gave up; carrying on");
            registry::set_shared(false);
        }
    }
}

/// Returns the successor's answer.
async fn send_sockets(successor: &mut tokio::net::UnixStream) -> io::Result<u8> {
    for socket in registry::duplicate_all()? {
        let send = || send_socket(successor.as_fd(), socket.as_fd());
        successor.async_io(Interest::WRITABLE, send).await?;
    }
    successor.write_u8(LAST).await?;
    successor.read_u8().await
}

fn send_socket(successor: BorrowedFd<'_>, socket: BorrowedFd<'_>) -> io::Result<()> {
    let sockets = [socket];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&sockets));
    let data = [IoSlice::new(&[SOCKET])];
    sendmsg(successor, &data, &mut control, SendFlags::empty())?;
    Ok(())
}

fn receive_sockets(predecessor: &UnixStream) -> io::Result<Vec<socket2::Socket>> {
    predecessor.set_read_timeout(Some(RECEIVE_TIMEOUT))?;
    let mut sockets = Vec::new();
    loop {
        let mut byte = [0];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = recvmsg(
            predecessor,
            &mut [IoSliceMut::new(&mut byte)],
            &mut control,
            RecvFlags::empty(),
        );
        match (received.map(|_| byte[0]), control.drain().next()) {
            (Ok(SOCKET), Some(RecvAncillaryMessage::ScmRights(rights))) => {
                sockets.extend(rights.map(socket2::Socket::from))
            }
            (Ok(LAST), None) => return Ok(sockets),
            (Err(Errno::INTR), _) => {}
            _ => {
                return Err(io::Error::other(
                    "the process that listens there did not hand over its sockets",
                ));
            }
        }
    }
}
