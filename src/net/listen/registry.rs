//! The process's listening sockets, as a takeover needs to know them: those inherited from a
//! predecessor, those to pass to a successor, and which of the processes is to accept connections.
//!
//! This is process-wide because the sockets are: a takeover passes on all of them, whoever bound
//! them.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::LazyLock;

use parking_lot::Mutex;
use socket2::SockAddr;
use tokio::sync::watch;

struct SocketRegistry {
    /// The predecessor's sockets that no listener has claimed yet.
    inherited: Vec<socket2::Socket>,
    /// A duplicate of each listener's socket, under the listener's own descriptor. `None` if
    /// takeovers are off.
    bound: Option<Vec<(RawFd, OwnedFd)>>,
    /// Another process has these sockets too, so the files of Unix sockets must stay.
    is_shared: bool,
}

static REGISTRY: Mutex<SocketRegistry> = Mutex::new(SocketRegistry {
    inherited: Vec::new(),
    bound: None,
    is_shared: false,
});
/// True while connections are another process's to accept.
static IS_PAUSED: LazyLock<watch::Sender<bool>> = LazyLock::new(Default::default);

/// Turns takeovers on. With sockets `inherited` from a predecessor, no listener accepts until
/// [`take_over`].
pub fn enable(inherited: Option<Vec<socket2::Socket>>) {
    let has_predecessor = inherited.is_some();
    *REGISTRY.lock() = SocketRegistry {
        inherited: inherited.unwrap_or_default(),
        bound: Some(Vec::new()),
        is_shared: has_predecessor,
    };
    IS_PAUSED.send_replace(has_predecessor);
}

/// Takes the inherited socket that is bound to `address`, if there is one.
pub fn claim_inherited(address: &SockAddr) -> Option<socket2::Socket> {
    let is_bound_there = |socket: &socket2::Socket| {
        socket.local_addr().is_ok_and(|local| {
            local.as_socket() == address.as_socket() && local.as_pathname() == address.as_pathname()
        })
    };
    let inherited = &mut REGISTRY.lock().inherited;
    let index = inherited.iter().position(is_bound_there)?;
    Some(inherited.swap_remove(index))
}

pub fn register(socket: BorrowedFd<'_>) -> io::Result<()> {
    if let Some(bound) = &mut REGISTRY.lock().bound {
        bound.push((socket.as_raw_fd(), socket.try_clone_to_owned()?));
    }
    Ok(())
}

/// Returns whether the socket was this process's alone.
pub fn unregister(socket: RawFd) -> bool {
    let mut registry = REGISTRY.lock();
    if let Some(bound) = &mut registry.bound {
        bound.retain(|(descriptor, _)| *descriptor != socket);
    }
    !registry.is_shared
}

/// A duplicate of each listener's socket, for a successor.
pub fn duplicate_all() -> io::Result<Vec<OwnedFd>> {
    let registry = REGISTRY.lock();
    let bound = registry.bound.iter().flatten();
    bound.map(|(_, socket)| socket.try_clone()).collect()
}

pub fn set_shared(is_shared: bool) {
    REGISTRY.lock().is_shared = is_shared;
}

/// Makes the sockets this process's alone: closes the inherited ones that no listener claimed, and
/// starts accepting.
pub fn take_over() {
    let mut registry = REGISTRY.lock();
    for unclaimed in registry.inherited.drain(..) {
        if let Ok(address) = unclaimed.local_addr()
            && let Some(path) = address.as_pathname()
        {
            let _ = std::fs::remove_file(path);
        }
    }
    registry.is_shared = false;
    IS_PAUSED.send_replace(false);
}

pub fn stop_accepting() {
    IS_PAUSED.send_replace(true);
}

/// Runs `accept` only while connections are this process's to accept.
pub async fn while_accepting<F: Future>(accept: impl Fn() -> F) -> F::Output {
    if REGISTRY.lock().bound.is_none() {
        return accept().await;
    }
    loop {
        until_paused_is(false).await;
        tokio::select! {
            biased;
            () = until_paused_is(true) => {}
            accepted = accept() => return accepted,
        }
    }
}

async fn until_paused_is(wanted: bool) {
    let mut changes = IS_PAUSED.subscribe();
    let _ = changes.wait_for(|is_paused| *is_paused == wanted).await;
}
