//! The limit on how many clients a proxy or a node has at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use super::security::Guard;
use super::{Lobby, Stream};
use crate::protocol::reply;

const REFUSAL_LIMIT: Duration = Duration::from_millis(50);

/// Counts client connections against a limit.
#[derive(Debug, Default)]
pub struct Admission {
    limit: AtomicUsize,
    pub open: AtomicUsize,
    pub accepted: AtomicU64,
    pub rejected: AtomicU64,
    pub lobby: Lobby,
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

    /// A place for a connection that may turn out to be a client's, if there is one to spare.
    pub fn reserve(self: &Arc<Self>, stream: &Stream) -> Option<Permit> {
        let is_full = self.open.fetch_add(1, Relaxed) >= self.limit();
        Some(Permit(self.clone())).filter(|_| !is_full && !stream.is_on_reserve())
    }

    /// Past the limit, or when file descriptors are short, tells the client so and returns `None`.
    pub async fn admit(self: &Arc<Self>, stream: &mut Stream) -> Option<Permit> {
        let permit = self.reserve(stream);
        if permit.is_some() {
            self.accepted.fetch_add(1, Relaxed);
        } else {
            self.reject(stream).await;
        }
        permit
    }

    pub async fn reject(&self, stream: &mut Stream) {
        self.rejected.fetch_add(1, Relaxed);
        if stream.is_on_reserve() {
            Guard::Files
                .refused(&stream.peer(), "this process is short of file descriptors; raise `ulimit -n`");
        }
        let _ = tokio::time::timeout(REFUSAL_LIMIT, stream.write_all(reply::TOO_MANY_CONNECTIONS)).await;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}
