//! How long a proxy or a node waits for a client.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct ClientTimeouts {
    /// Counted from connecting: to finish TLS and to log in or prove the secret.
    pub login: Duration,
    /// To send the rest of a request.
    pub read: Option<Duration>,
    /// To send or read anything at all.
    pub idle: Option<Duration>,
}

impl Default for ClientTimeouts {
    fn default() -> Self {
        Self {
            login: Duration::from_secs(10),
            read: None,
            idle: None,
        }
    }
}
