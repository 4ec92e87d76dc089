//! Counts of rare events at this process's listeners: callers that were refused, logins and pauses.

use std::fmt::Display;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::scrape::Scrape;
use crate::protocol::reply::stat;

/// Process-wide, like the `stats` that report them.
pub static LISTENERS: ListenerEvents = ListenerEvents {
    logins: AtomicU64::new(0),
    failed_logins: AtomicU64::new(0),
    failed_handshakes: AtomicU64::new(0),
    idle_clients_closed: AtomicU64::new(0),
    pauses: AtomicU64::new(0),
    paused_micros: AtomicU64::new(0),
};

pub struct ListenerEvents {
    /// Includes the failed logins.
    logins: AtomicU64,
    failed_logins: AtomicU64,
    failed_handshakes: AtomicU64,
    idle_clients_closed: AtomicU64,
    pauses: AtomicU64,
    paused_micros: AtomicU64,
}

impl ListenerEvents {
    pub fn count_login(&self, has_succeeded: bool) {
        self.logins.fetch_add(1, Relaxed);
        if !has_succeeded {
            self.failed_logins.fetch_add(1, Relaxed);
        }
    }

    pub fn count_failed_handshake(&self) {
        self.failed_handshakes.fetch_add(1, Relaxed);
    }

    pub fn count_idle_client_closed(&self) {
        self.idle_clients_closed.fetch_add(1, Relaxed);
    }

    /// Counts a time for which a listener accepts nothing, after an error.
    pub fn count_pause(&self, length: Duration) {
        self.pauses.fetch_add(1, Relaxed);
        self.paused_micros
            .fetch_add(length.as_micros() as u64, Relaxed);
    }

    /// Appends the counts as lines of `stats`, under memcached's names.
    pub fn write_stats(&self, out: &mut Vec<u8>) {
        for (name, count) in [
            ("listen_disabled_num", &self.pauses),
            ("time_in_listen_disabled_us", &self.paused_micros),
            ("auth_cmds", &self.logins),
            ("auth_errors", &self.failed_logins),
            ("ssl_handshake_errors", &self.failed_handshakes),
            ("idle_kicks", &self.idle_clients_closed),
        ] {
            stat(out, name, count.load(Relaxed));
        }
    }
}

/// Why a connection was refused or closed.
#[derive(Clone, Copy)]
pub enum Rejection {
    Secret,
    Tls,
    Login,
    /// A login, read or idle timeout passed.
    Deadline,
    TooManyHandshakes,
    /// The process is short of file descriptors.
    Files,
}

/// The metric's `guard` label for each [`Rejection`], in order.
const LABELS: [&str; 6] = ["secret", "tls", "login", "deadline", "lobby", "files"];
static REFUSALS: [AtomicU64; LABELS.len()] = [const { AtomicU64::new(0) }; LABELS.len()];

impl Rejection {
    pub fn count(self) {
        REFUSALS[self as usize].fetch_add(1, Relaxed);
    }

    /// Counts a refusal and logs it. `reason` must hold nothing that the caller sent.
    pub fn refused(self, peer: &str, reason: impl Display) {
        self.count();
        // The log limits repeats by call site, so each kind has a call of its own and cannot hide
        // another.
        match self {
            Self::Secret => tracing::warn!(%peer, "refused a caller: {reason}"),
            Self::Tls => tracing::warn!(%peer, "refused a TLS connection: {reason}"),
            Self::Login => tracing::warn!(%peer, "refused a client: {reason}"),
            _ => tracing::warn!(%peer, "closed a connection: {reason}"),
        }
    }
}

pub fn measure_rejections(scrape: &Scrape) {
    for (guard, count) in LABELS.into_iter().zip(&REFUSALS) {
        let help = "Callers refused or closed, by the guard that did it.";
        scrape.counter(
            "refusals_total",
            help,
            &[("guard", guard)],
            count.load(Relaxed),
        );
    }
}
