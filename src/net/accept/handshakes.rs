//! Bounds how many connections may be unauthenticated at a time, and for how long.
//!
//! At the limit the oldest handshake is cancelled, and not the newest. A legitimate peer needs only
//! moments, so peers that connect and stay silent cannot lock it out.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::metrics::Rejection;
use crate::net::{Socket, descriptors};

const MAX_PENDING: usize = 4096;

#[derive(Debug, Default)]
pub struct PendingHandshakes(Mutex<HandshakeQueues>);

/// Each map is keyed by order of arrival. Dropping a sender cancels its handshake.
#[derive(Debug, Default)]
struct HandshakeQueues {
    last_key: u64,
    ordinary: BTreeMap<u64, oneshot::Sender<()>>,
    /// Connections on reserved file descriptors. They may be from other nodes, and may use a
    /// quarter of the reserve.
    on_reserve: BTreeMap<u64, oneshot::Sender<()>>,
}

/// Takes a handshake out of its queue when dropped.
struct HandshakeGuard<'a> {
    pending: &'a PendingHandshakes,
    key: u64,
}

impl PendingHandshakes {
    /// Runs `handshake`, unless it takes longer than `timeout` or a newer connection displaces it.
    pub async fn run<T, F>(
        &self,
        timeout: Duration,
        socket: Socket,
        handshake: impl FnOnce(Socket) -> F,
    ) -> Option<T>
    where
        F: Future<Output = Option<T>>,
    {
        let (_guard, displaced) = self.enqueue(socket.is_on_reserve());
        let rejection = tokio::select! {
            biased;
            outcome = handshake(socket) => return outcome,
            _ = displaced => Rejection::TooManyHandshakes,
            () = sleep(timeout) => Rejection::Deadline,
        };
        rejection.count();
        None
    }

    /// Connections on reserved descriptors do not count, since they are never served as clients.
    pub fn is_empty(&self) -> bool {
        self.0.lock().ordinary.is_empty()
    }

    /// The receiver completes when the handshake is displaced.
    fn enqueue(&self, is_on_reserve: bool) -> (HandshakeGuard<'_>, oneshot::Receiver<()>) {
        let mut queues = self.0.lock();
        // A connection on the reserve means that descriptors are short, so an ordinary one is freed
        // as well.
        if is_on_reserve || queues.ordinary.len() >= MAX_PENDING {
            queues.ordinary.pop_first();
        }
        if is_on_reserve && queues.on_reserve.len() >= descriptors::reserved_count() / 4 {
            queues.on_reserve.pop_first();
        }
        queues.last_key += 1;
        let key = queues.last_key;
        let (sender, displaced) = oneshot::channel();
        if is_on_reserve {
            queues.on_reserve.insert(key, sender);
        } else {
            queues.ordinary.insert(key, sender);
        }
        (HandshakeGuard { pending: self, key }, displaced)
    }
}

impl Drop for HandshakeGuard<'_> {
    fn drop(&mut self) {
        let mut queues = self.pending.0.lock();
        queues.ordinary.remove(&self.key);
        queues.on_reserve.remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;

    #[test]
    fn at_the_limit_the_oldest_handshake_is_displaced() {
        let pending = PendingHandshakes::default();
        let mut handshakes: Vec<_> = (0..=MAX_PENDING).map(|_| pending.enqueue(false)).collect();
        handshakes.pop();
        handshakes.push(pending.enqueue(false));
        for (index, (_, displaced)) in handshakes.iter_mut().enumerate() {
            let is_displaced = displaced.try_recv() == Err(TryRecvError::Closed);
            assert_eq!(is_displaced, index == 0);
        }
    }
}
