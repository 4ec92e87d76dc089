//! What a connection goes through before it is served: TLS and a login, in a lobby that bounds how many
//! strangers there are and how long they stay.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::metrics::{LISTENERS, Rejection};
use crate::net::auth::Logins;
use crate::net::tls::{Acceptor, Failure};
use crate::net::{Socket, descriptors};

const LOBBY_PLACES: usize = 4096;

/// What a listener asks of its clients.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessPolicy {
    pub tls: Option<Acceptor>,
    pub logins: Option<Logins>,
}

impl AccessPolicy {
    pub fn is_open(&self) -> bool {
        self.tls.is_none() && self.logins.is_none()
    }

    /// Returns the stream if its client may be served.
    pub async fn pass(&self, mut stream: Socket) -> Option<Socket> {
        if let Some(tls) = &self.tls {
            stream = secure(tls, stream).await?;
        }
        match &self.logins {
            Some(logins) => logins.demand(stream).await,
            None => Some(stream),
        }
    }
}

/// A caller that connects and leaves, as a health check does, has not been refused.
pub async fn secure(tls: &Acceptor, mut stream: Socket) -> Option<Socket> {
    let peer = stream.peer();
    if stream.peek().await.ok()?? != crate::net::tls::FIRST_BYTE {
        LISTENERS.failed_handshakes.fetch_add(1, Relaxed);
        Rejection::Tls.refused(&peer, "it does not speak TLS");
        stream.refuse(b"CLIENT_ERROR this port needs TLS\r\n").await;
        return None;
    }
    let accepted = tls.accept(stream).await;
    accepted
        .inspect_err(|error| {
            LISTENERS.failed_handshakes.fetch_add(1, Relaxed);
            Failure::within(error)
                .into_iter()
                .for_each(|why| Rejection::Tls.refused(&peer, why))
        })
        .ok()
}

/// When it is full the stranger who has waited longest is closed, and not the newest: a rightful caller
/// needs only moments, so that callers who stay silent cannot lock it out.
#[derive(Debug, Default)]
pub struct PendingHandshakes(Mutex<Places>);

#[derive(Debug, Default)]
struct Places {
    next: u64,
    taken: BTreeMap<u64, oneshot::Sender<()>>,
    /// Strangers on the reserve of file descriptors. They may be peers, and may have a quarter of it.
    on_reserve: BTreeMap<u64, oneshot::Sender<()>>,
}

struct Place<'a>(&'a PendingHandshakes, u64);

impl PendingHandshakes {
    /// Runs `introduce`, which finds out who has connected, unless that takes too long or the place is needed.
    pub async fn receive<T, F>(
        &self,
        limit: std::time::Duration,
        stream: Socket,
        introduce: impl FnOnce(Socket) -> F,
    ) -> Option<T>
    where
        F: Future<Output = Option<T>>,
    {
        let (_place, displaced) = self.enter(stream.is_on_reserve());
        let guard = tokio::select! {
            biased;
            known = introduce(stream) => return known,
            _ = displaced => Rejection::TooManyHandshakes,
            () = sleep(limit) => Rejection::Deadline,
        };
        guard.count();
        None
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().taken.is_empty()
    }

    fn enter(&self, is_on_reserve: bool) -> (Place<'_>, oneshot::Receiver<()>) {
        let (
            Places {
                next,
                taken,
                on_reserve,
            },
            (displace, displaced),
        ) = (&mut *self.0.lock(), oneshot::channel());
        if is_on_reserve || taken.len() >= LOBBY_PLACES {
            taken.pop_first();
        }
        if is_on_reserve && on_reserve.len() >= descriptors::reserve() / 4 {
            on_reserve.pop_first();
        }
        *next += 1;
        if is_on_reserve { on_reserve } else { taken }.insert(*next, displace);
        (Place(self, *next), displaced)
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut places = self.0.0.lock();
        places.taken.remove(&self.1);
        places.on_reserve.remove(&self.1);
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;

    #[test]
    fn a_full_lobby_closes_its_oldest_stranger() {
        let lobby = PendingHandshakes::default();
        let mut strangers: Vec<_> = (0..=LOBBY_PLACES).map(|_| lobby.enter(false)).collect();
        strangers.pop();
        strangers.push(lobby.enter(false));
        let displaced = strangers
            .iter_mut()
            .map(|(_, displaced)| displaced.try_recv() == Err(TryRecvError::Closed));
        assert!(
            displaced
                .enumerate()
                .all(|(index, is_displaced)| is_displaced == (index == 0))
        );
    }
}
