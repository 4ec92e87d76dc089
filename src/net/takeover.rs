//! Passes a process's listening sockets to its successor, over a Unix socket that both are told of.
//!
//! The sockets never close, so no connection is refused, and those in their queues are simply accepted by the
//! successor. Two sockets on one port (`SO_REUSEPORT`) would not do: the old one's queue is reset as it closes.
//!
//! The predecessor sends one byte with each socket, and then a last byte. The successor answers with one
//! byte once it is ready to serve. Until then the predecessor goes on alone, and for good if the successor fails.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use socket2::SockAddr;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::sync::watch;

use super::{Address, Listener, Socket};

const SOCKET: u8 = b'S';
const LAST: u8 = b'.';
const READY: u8 = b'R';
const PATIENCE: Duration = Duration::from_secs(5);

struct Ledger {
    /// The predecessor's sockets that no listener has claimed yet.
    inherited: Vec<socket2::Socket>,
    /// A copy of each listener's socket, under the listener's own number. `None` unless there may be a successor.
    bound: Option<Vec<(RawFd, OwnedFd)>>,
    /// Another process has these sockets too, so their files must stay.
    is_shared: bool,
}

static LEDGER: Mutex<Ledger> = Mutex::new(Ledger {
    inherited: Vec::new(),
    bound: None,
    is_shared: false,
});
/// Connections are another process's to accept.
static IS_HELD: LazyLock<watch::Sender<bool>> = LazyLock::new(Default::default);

pub(super) fn claim(address: &SockAddr) -> Option<socket2::Socket> {
    let is_there = |socket: &socket2::Socket| {
        socket.local_addr().is_ok_and(|local| {
            local.as_socket() == address.as_socket() && local.as_pathname() == address.as_pathname()
        })
    };
    let inherited = &mut LEDGER.lock().inherited;
    inherited
        .iter()
        .position(is_there)
        .map(|index| inherited.swap_remove(index))
}

pub(super) fn enter(socket: BorrowedFd<'_>) -> io::Result<()> {
    if let Some(bound) = &mut LEDGER.lock().bound {
        bound.push((socket.as_raw_fd(), socket.try_clone_to_owned()?));
    }
    Ok(())
}

/// Says whether the socket was this process's alone.
pub(super) fn strike(socket: RawFd) -> bool {
    let mut ledger = LEDGER.lock();
    ledger
        .bound
        .iter_mut()
        .for_each(|bound| bound.retain(|(number, _)| *number != socket));
    !ledger.is_shared
}

/// Runs `accept` only while connections are this process's to accept.
pub(super) async fn in_turn<F: Future>(accept: impl Fn() -> F) -> F::Output {
    if LEDGER.lock().bound.is_none() {
        return accept().await;
    }
    let until = async |wanted: bool| {
        drop(
            IS_HELD
                .subscribe()
                .wait_for(|is_held| *is_held == wanted)
                .await,
        )
    };
    loop {
        until(false).await;
        tokio::select! {
            biased;
            () = until(true) => {}
            accepted = accept() => return accepted,
        }
    }
}

pub struct Takeover {
    listener: Listener,
    predecessor: Option<UnixStream>,
}

impl Takeover {
    /// Call before anything is bound. If a process answers at `path`, listeners bound to its addresses get its
    /// sockets, and accept nothing until [`Self::relieve`].
    pub async fn begin(path: &Path) -> io::Result<Self> {
        let predecessor = match UnixStream::connect(path) {
            Ok(stream) => Some(stream),
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::ConnectionRefused
                ) =>
            {
                None
            }
            Err(error) => return Err(error),
        };
        let inherited = predecessor
            .as_ref()
            .map(inherit)
            .transpose()?
            .unwrap_or_default();
        *LEDGER.lock() = Ledger {
            inherited,
            bound: Some(Vec::new()),
            is_shared: predecessor.is_some(),
        };
        IS_HELD.send_replace(predecessor.is_some());
        // Whoever can connect here can take the ports.
        let listener =
            Listener::bind_with_mode(&Address::Unix(path.to_owned()), Some(0o600)).await?;
        Ok(Self {
            listener,
            predecessor,
        })
    }

    pub fn has_predecessor(&self) -> bool {
        self.predecessor.is_some()
    }

    /// Starts accepting, and tells the predecessor to finish.
    pub fn relieve(&mut self) {
        let Some(mut predecessor) = self.predecessor.take() else {
            return;
        };
        // It may have gone already, which is as good.
        let _ = predecessor.write_all(&[READY]);
        let mut ledger = LEDGER.lock();
        for unclaimed in ledger
            .inherited
            .drain(..)
            .filter_map(|socket| socket.local_addr().ok())
        {
            unclaimed
                .as_pathname()
                .into_iter()
                .for_each(|path| drop(std::fs::remove_file(path)));
        }
        ledger.is_shared = false;
        IS_HELD.send_replace(false);
    }

    /// Waits until a successor is serving on this process's sockets. No listener here accepts after that.
    pub async fn succeeded(&self) {
        loop {
            let Socket::Unix(successor) = self.listener.accept().await else {
                continue;
            };
            LEDGER.lock().is_shared = true;
            match bequeath(successor).await {
                Ok(READY) => {
                    IS_HELD.send_replace(true);
                    return;
                }
                _ => tracing::warn!("a new process began to take over, and gave up; carrying on"),
            }
            LEDGER.lock().is_shared = false;
        }
    }
}

/// Returns the successor's answer.
async fn bequeath(mut successor: tokio::net::UnixStream) -> io::Result<u8> {
    let sockets: io::Result<Vec<_>> = LEDGER
        .lock()
        .bound
        .iter()
        .flatten()
        .map(|(_, socket)| socket.try_clone())
        .collect();
    for socket in sockets? {
        let send = || {
            let (sockets, mut space) = (
                [socket.as_fd()],
                [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))],
            );
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(&sockets));
            Ok(sendmsg(
                &successor,
                &[IoSlice::new(&[SOCKET])],
                &mut control,
                SendFlags::empty(),
            )?)
        };
        successor.async_io(Interest::WRITABLE, send).await?;
    }
    successor.write_u8(LAST).await?;
    successor.read_u8().await
}

fn inherit(predecessor: &UnixStream) -> io::Result<Vec<socket2::Socket>> {
    predecessor.set_read_timeout(Some(PATIENCE))?;
    let mut sockets = Vec::new();
    loop {
        let (mut byte, mut space) = (
            [0],
            [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))],
        );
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
            (Err(rustix::io::Errno::INTR), _) => {}
            _ => {
                return Err(io::Error::other(
                    "the process that listens there did not hand over its sockets",
                ));
            }
        }
    }
}
