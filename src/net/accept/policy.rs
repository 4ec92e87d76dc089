//! What a listener asks of a client before serving it: TLS and a login.

use crate::metrics::{LISTENERS, Rejection};
use crate::net::Socket;
use crate::net::auth::Logins;
use crate::net::tls::{self, Acceptor, TlsError};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessPolicy {
    pub tls: Option<Acceptor>,
    pub logins: Option<Logins>,
}

impl AccessPolicy {
    /// Whether any client that connects is served.
    pub fn is_open(&self) -> bool {
        self.tls.is_none() && self.logins.is_none()
    }

    /// Returns the socket if its client may be served. The caller bounds the time.
    pub async fn authenticate(&self, mut socket: Socket) -> Option<Socket> {
        if let Some(acceptor) = &self.tls {
            socket = accept_tls(acceptor, socket).await?;
        }
        match &self.logins {
            Some(logins) => logins.authenticate(socket).await,
            None => Some(socket),
        }
    }
}

/// Runs a server's TLS handshake, and counts and logs a failure. A peer that connects and leaves
/// without a byte, as a health check does, is no failure.
pub async fn accept_tls(acceptor: &Acceptor, mut socket: Socket) -> Option<Socket> {
    let peer = socket.peer();
    if socket.peek().await.ok()?? != tls::FIRST_BYTE {
        LISTENERS.count_failed_handshake();
        Rejection::Tls.refused(&peer, "it does not speak TLS");
        socket.refuse(b"CLIENT_ERROR this port needs TLS\r\n").await;
        return None;
    }
    match socket.accept_tls(acceptor).await {
        Ok(socket) => Some(socket),
        Err(error) => {
            LISTENERS.count_failed_handshake();
            if let Some(reason) = TlsError::within(&error) {
                Rejection::Tls.refused(&peer, reason);
            }
            None
        }
    }
}
