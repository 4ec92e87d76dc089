//! Whether a stock server is fit for use. Workers report failures; a task on the control thread marks the
//! server down, probes it until it answers, and notices when its name comes to mean another machine.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::console::{self, Console, resolve};
use super::topology::Herald;
use crate::config;
use crate::net::Address;
use crate::net::tls::Connector;

const BETWEEN_LOOKUPS: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    pub is_down: bool,
    /// Rises when the server's name stops meaning an address that it did. Workers then connect anew.
    pub incarnation: u64,
}

pub struct Server {
    pub address: Address,
    tls: Option<Connector>,
    failure_limit: u32,
    retry_after: Duration,
    herald: Herald,
    health: Mutex<Health>,
    failures_in_a_row: AtomicU32,
    failed: Notify,
    pub replies: AtomicU64,
    pub failures: AtomicU64,
    pub times_down: AtomicU64,
}

impl Server {
    pub fn new(address: Address, settings: &config::Servers, herald: Herald) -> Self {
        Self {
            address,
            tls: settings.tls.clone(),
            failure_limit: settings.failure_limit,
            retry_after: settings.retry_after,
            herald,
            health: Mutex::default(),
            failures_in_a_row: AtomicU32::new(0),
            failed: Notify::new(),
            replies: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            times_down: AtomicU64::new(0),
        }
    }

    pub async fn console(&self, limit: Duration) -> Result<Console, String> {
        Console::open(&self.address, self.tls.as_ref(), limit).await
    }

    pub fn health(&self) -> Health {
        *self.health.lock()
    }

    /// Once for each batch of replies.
    pub fn note_replies(&self, count: u32) {
        if count > 0 {
            self.replies.fetch_add(count.into(), Relaxed);
            self.failures_in_a_row.store(0, Relaxed);
        }
    }

    pub fn note_failure(&self) {
        self.failures.fetch_add(1, Relaxed);
        self.failures_in_a_row.fetch_add(1, Relaxed);
        self.failed.notify_one();
    }

    pub async fn watch(self: Arc<Self>) {
        tokio::select! {
            biased;
            never = self.watch_failures() => match never {},
            never = self.watch_name(|| resolve(&self.address), BETWEEN_LOOKUPS) => match never {},
        }
    }

    fn change(&self, change: impl FnOnce(&mut Health)) {
        change(&mut self.health.lock());
        self.herald.announce();
    }

    async fn watch_failures(&self) -> Infallible {
        let server = self.address.to_string();
        loop {
            while self.failures_in_a_row.load(Relaxed) < self.failure_limit.max(1) {
                self.failed.notified().await;
            }
            tracing::warn!(server, "marked a server down");
            self.times_down.fetch_add(1, Relaxed);
            self.change(|health| health.is_down = true);
            loop {
                sleep(self.retry_after).await;
                match console::greet(self).await {
                    Ok(_) => break,
                    Err(reason) => tracing::debug!(server, reason, "a probe failed"),
                }
            }
            tracing::info!(server, "a server that was down answers again");
            self.failures_in_a_row.store(0, Relaxed);
            self.change(|health| health.is_down = false);
        }
    }

    /// A lookup that fails changes nothing: the connections in use are the best there are.
    async fn watch_name<Lookup>(&self, look_up: impl Fn() -> Lookup, pause: Duration) -> Infallible
    where
        Lookup: Future<Output = BTreeSet<IpAddr>>,
    {
        if self.address.port().is_none() || self.address.ip().is_some() {
            return std::future::pending().await;
        }
        let mut known = BTreeSet::new();
        loop {
            let found = look_up().await;
            if !found.is_empty() {
                if !known.is_subset(&found) {
                    tracing::info!(server = %self.address, now = ?found, "a server's name has a new address");
                    self.change(|health| health.incarnation += 1);
                }
                known = found;
            }
            sleep(pause).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Backend;

    #[tokio::test]
    async fn only_a_name_that_loses_an_address_needs_new_connections() {
        let Ok(Backend::Servers(settings)) = Backend::servers(&["cache:11211"]) else { unreachable!() };
        let server = Server::new(settings.addresses[0].clone(), &settings, Herald::default());
        let answers: [&[u8]; 7] = [&[], &[1], &[], &[1], &[1, 2], &[2], &[3]];
        let (seen, done) = (Mutex::new(Vec::new()), Notify::new());
        let look_up = || {
            let mut seen = seen.lock();
            let answer = answers.get(seen.len()).copied().unwrap_or_else(|| {
                done.notify_one();
                &[]
            });
            seen.push(server.health().incarnation);
            std::future::ready(answer.iter().map(|&last| IpAddr::from([127, 0, 0, last])).collect())
        };
        tokio::select! {
            never = server.watch_name(look_up, Duration::from_millis(1)) => match never {},
            () = done.notified() => {}
        }
        assert_eq!(seen.lock()[1..8], [0, 0, 0, 0, 0, 1, 2]);
    }
}
