//! The security settings of a serving process, as its flags give them.

use super::accept::ClientTimeouts;
use super::auth::{Credentials, Logins};
use super::tls::Acceptor;

/// The default serves anyone who connects.
#[derive(Clone, Debug, Default)]
pub struct Security {
    /// For connections to nodes. A node asks its own callers for the same secret.
    pub credentials: Credentials,
    /// TLS on a node's port.
    pub acceptor: Option<Acceptor>,
    pub logins: Option<Logins>,
    pub timeouts: ClientTimeouts,
}

impl Security {
    /// Whether a node serves any memcached client that connects.
    pub fn is_open(&self) -> bool {
        self.credentials.secret.is_none() && self.acceptor.is_none() && self.logins.is_none()
    }
}
