//! Counts of rare events at this process's listeners: callers that were refused, logins and pauses.

use std::fmt::Display;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::scrape::Scrape;

/// Rare events at this process's listeners.
pub static LISTENERS: ListenerEvents = ListenerEvents {
    logins: AtomicU64::new(0),
    failed_logins: AtomicU64::new(0),
    failed_handshakes: AtomicU64::new(0),
    idle_clients_closed: AtomicU64::new(0),
    pauses: AtomicU64::new(0),
    paused_micros: AtomicU64::new(0),
};

pub struct ListenerEvents {
    /// Those that failed included.
    pub logins: AtomicU64,
    pub failed_logins: AtomicU64,
    pub failed_handshakes: AtomicU64,
    pub idle_clients_closed: AtomicU64,
    /// Times that a listener stopped accepting, after an error.
    pub pauses: AtomicU64,
    pub paused_micros: AtomicU64,
}

impl ListenerEvents {
    pub fn count_login(&self, has_passed: bool) {
        self.logins.fetch_add(1, Relaxed);
        self.failed_logins
            .fetch_add(u64::from(!has_passed), Relaxed);
    }

    /// Waits, and counts that as time in which a listener took no connections.
    pub async fn pause(&self, length: std::time::Duration) {
        self.pauses.fetch_add(1, Relaxed);
        self.paused_micros
            .fetch_add(length.as_micros() as u64, Relaxed);
        tokio::time::sleep(length).await;
    }
}

/// What can keep a caller out.
#[derive(Clone, Copy)]
pub enum Rejection {
    Secret,
    Tls,
    Login,
    Deadline,
    TooManyHandshakes,
    Files,
}

const GUARDS: [&str; 6] = ["secret", "tls", "login", "deadline", "lobby", "files"];
static REFUSALS: [AtomicU64; GUARDS.len()] = [const { AtomicU64::new(0) }; GUARDS.len()];

impl Rejection {
    pub fn count(self) {
        REFUSALS[self as usize].fetch_add(1, Relaxed);
    }

    /// Counts a refusal and logs it. `reason` must hold nothing that the caller sent.
    pub fn refused(self, peer: &str, reason: impl Display) {
        self.count();
        // Repeats are limited by their place in the code, and one kind must not hide another.
        match self {
            Self::Secret => tracing::warn!(%peer, "refused a caller: {reason}"),
            Self::Tls => tracing::warn!(%peer, "refused a TLS connection: {reason}"),
            Self::Login => tracing::warn!(%peer, "refused a client: {reason}"),
            _ => tracing::warn!(%peer, "closed a connection: {reason}"),
        }
    }
}

pub fn measure_rejections(scrape: &Scrape) {
    for (guard, count) in GUARDS.into_iter().zip(&REFUSALS) {
        let help = "Callers refused or closed, by the guard that did it.";
        scrape.counter(
            "refusals_total",
            help,
            &[("guard", guard)],
            count.load(Relaxed),
        );
    }
}
