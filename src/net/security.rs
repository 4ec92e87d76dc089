//! How this process guards its connections inside the cluster, and how long it waits for any caller. It is
//! set once, at start-up; a process that sets nothing is open.

use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Secret;
use super::login::Logins;
use super::scrape::Scrape;
use super::tls::{Acceptor, Connector};

#[derive(Debug)]
pub struct Security {
    pub secret: Option<Secret>,
    /// For connections to nodes.
    pub connector: Option<Connector>,
    /// For a node's port.
    pub acceptor: Option<Acceptor>,
    pub logins: Option<Logins>,
    /// How long a caller has, from connecting, to show who it is.
    pub login_timeout: Duration,
    /// How long a client has to send the rest of a request.
    pub read_timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
}

static SECURITY: OnceLock<Security> = OnceLock::new();

impl Security {
    pub const OPEN: Self = Self {
        secret: None,
        connector: None,
        acceptor: None,
        logins: None,
        login_timeout: Duration::from_secs(10),
        read_timeout: None,
        idle_timeout: None,
    };

    pub fn install(self) {
        SECURITY.set(self).expect("security is set once");
    }

    pub fn get() -> &'static Self {
        static OPEN: Security = Security::OPEN;
        SECURITY.get().unwrap_or(&OPEN)
    }

    /// Whether a node serves any memcached client that connects.
    pub fn is_open(&self) -> bool {
        self.secret.is_none() && self.acceptor.is_none() && self.logins.is_none()
    }
}

/// What can keep a caller out.
#[derive(Clone, Copy)]
pub enum Guard {
    Secret,
    Tls,
    Login,
    Deadline,
    Lobby,
    Files,
}

const GUARDS: [&str; 6] = ["secret", "tls", "login", "deadline", "lobby", "files"];
static REFUSALS: [AtomicU64; GUARDS.len()] = [const { AtomicU64::new(0) }; GUARDS.len()];

impl Guard {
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

pub fn measure(scrape: &Scrape) {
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
