//! How every connection between hashmask processes opens:
//!
//! ```text
//! caller                                          node
//!   | -- one byte that no memcached client sends --> |
//!   | -- hello, with a nonce if it has a secret ---> |
//!   | <------------------------------------ nonce -- |  \
//!   | -- signature --------------------------------> |   only with a secret
//!   | <-------------------------------- signature -- |  /
//!   | <----------------------- welcome or refusal -- |
//! ```

use std::io;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::features::Features;
pub use super::hello::{ConnectionKind, Denial, Hello, Refusal, Session, Welcome};
use super::message;
use crate::metrics::Rejection;
use crate::net::auth::{Credentials, Secret};
use crate::net::resolver::{self, Candidate, Reached};
use crate::net::tls::{TlsError, TlsSession};
use crate::net::{Address, Security, Socket};

const MAX_HANDSHAKE_MESSAGE: usize = 4 << 10;

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error(transparent)]
    Io(io::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl From<io::Error> for DialError {
    fn from(error: io::Error) -> Self {
        match TlsError::within(&error) {
            Some(failure) => Self::Refused(Denial::Tls(failure.to_string()).into()),
            None => Self::Io(error),
        }
    }
}

/// What a caller sends first.
#[derive(Serialize, Deserialize)]
struct HelloWithNonce {
    #[serde(flatten)]
    hello: Hello,
    /// From a caller that has a secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    nonce: Option<Nonce>,
}

type Nonce = [u8; 32];

fn new_nonce() -> io::Result<Nonce> {
    let mut nonce = Nonce::default();
    getrandom::fill(&mut nonce).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(nonce)
}

/// What each end signs to prove that it knows the secret. The nonces make a signature good for one
/// connection, the role for one direction, and the channel binding for one TLS session, so that it
/// cannot be relayed into another.
struct Challenges {
    for_caller: Vec<u8>,
    for_node: Vec<u8>,
}

impl Challenges {
    fn new(socket: &Socket, kind: u8, caller_nonce: Nonce, node_nonce: Nonce) -> Self {
        let binding = socket.tls().and_then(TlsSession::channel_binding);
        let binding: &[u8] = binding.as_ref().map_or(&[], |binding| binding);
        let for_role = |role: &[u8]| [role, &[kind], &caller_nonce, &node_nonce, binding].concat();
        Self {
            for_caller: for_role(b"hashmask caller"),
            for_node: for_role(b"hashmask node"),
        }
    }
}

/// Opens a connection to a node. The caller bounds the time.
pub async fn dial(
    credentials: &Credentials,
    address: &str,
    kind: ConnectionKind,
    hello: Hello,
) -> Result<(Socket, Welcome), DialError> {
    let parsed = &address.parse::<Address>().map_err(io::Error::other)?;
    let attempt = |candidate: Option<Candidate>| async move {
        let mut socket = Socket::connect_to(parsed, candidate).await?;
        if let Some(connector) = &credentials.tls {
            socket = socket.start_tls(connector, address).await?;
        }
        let welcome = send_hello(&mut socket, credentials.secret.as_ref(), kind, hello).await?;
        let is_confirmed = welcome.addr.as_ref().is_none_or(|addr| addr == address);
        if !is_confirmed && candidate.is_some_and(|candidate| candidate.is_only_announced) {
            return Err(Refusal::OtherNode.into());
        }
        Ok(Reached {
            connection: (socket, welcome),
            is_confirmed,
        })
    };
    let dialed = resolver::connect(parsed, attempt).await;
    if let Err(DialError::Refused(Refusal::Denied(reason))) = &dialed {
        tracing::warn!(node = address, %reason, "cannot connect to a node");
    }
    dialed
}

/// The caller's side of the handshake.
async fn send_hello(
    socket: &mut Socket,
    secret: Option<&Secret>,
    kind: ConnectionKind,
    hello: Hello,
) -> Result<Welcome, DialError> {
    let nonce = secret.map(|_| new_nonce()).transpose()?;
    socket.write_all(&[kind as u8]).await?;
    message::send_as_line(socket, &HelloWithNonce { hello, nonce }).await?;
    if let Some((secret, caller_nonce)) = secret.zip(nonce) {
        let node_nonce = from_unproven_node(receive(socket).await?)?;
        let challenges = Challenges::new(socket, kind as u8, caller_nonce, node_nonce);
        message::send(socket, &secret.sign(&challenges.for_caller)).await?;
        let signature: Vec<u8> = from_unproven_node(receive(socket).await?)?;
        if !secret.verify(&challenges.for_node, &signature) {
            return Err(Refusal::from(Denial::Unproven).into());
        }
    }
    let answer: Result<Option<Welcome>, Refusal> = receive(socket).await?;
    Ok(answer?.unwrap_or_default())
}

/// Filters an answer from a node that has yet to prove that it knows the secret. Such a node is not
/// believed about clusters and members.
fn from_unproven_node<T>(answer: Result<Option<T>, Refusal>) -> Result<T, Refusal> {
    match answer {
        Ok(Some(answer)) => Ok(answer),
        Err(Refusal::Denied(denial)) if !matches!(denial, Denial::Tls(_)) => Err(denial.into()),
        _ => Err(Denial::Unproven.into()),
    }
}

/// The node's side of the handshake, for a connection whose first byte is a [`ConnectionKind`] and
/// is still unread. `decide` sees the hello once the caller is authenticated. Whoever calls this
/// bounds the time.
pub async fn accept<T>(
    mut socket: Socket,
    security: &Security,
    advertised_address: &str,
    decide: impl FnOnce(&Hello) -> Result<T, Refusal>,
) -> Option<(Socket, T)> {
    let exchange = async {
        let hello = receive_hello(&mut socket, security).await?;
        // Release 0.1.0, which lists no features, expects `null` in place of a welcome.
        let reads_welcome = hello.as_ref().is_ok_and(|hello| !hello.features.is_empty());
        let welcome = reads_welcome.then(|| Welcome {
            features: Features::KNOWN,
            addr: Some(advertised_address.to_owned()),
        });
        let decision = hello.and_then(|hello| decide(&hello));
        message::send(&mut socket, &decision.as_ref().map(|_| welcome)).await?;
        Ok::<_, DialError>(decision?)
    };
    match exchange.await {
        Ok(accepted) => Some((socket, accepted)),
        Err(error) => {
            tracing::debug!(%error, "refused an internal connection");
            None
        }
    }
}

/// Reads a hello, and authenticates its sender.
async fn receive_hello(
    socket: &mut Socket,
    security: &Security,
) -> io::Result<Result<Hello, Refusal>> {
    let kind = socket.read_u8().await?;
    let HelloWithNonce { hello, nonce } = receive(socket).await?;
    if security.acceptor.is_some() && socket.tls().is_none() {
        Rejection::Tls.refused(&socket.peer(), "it does not speak TLS");
        return Ok(Err(Denial::TlsNeeded.into()));
    }
    let (denial, reason) = match (&security.credentials.secret, nonce) {
        (None, None) => return Ok(Ok(hello)),
        (Some(_), None) => (Denial::SecretNeeded, "it has no secret"),
        (None, Some(_)) => (
            Denial::NoSecret,
            "it has a secret, and this node has no --secret-file",
        ),
        (Some(secret), Some(caller_nonce)) => {
            if challenge_caller(socket, secret, kind, caller_nonce).await? {
                return Ok(Ok(hello));
            }
            (Denial::WrongSecret, "its secret is wrong")
        }
    };
    Rejection::Secret.refused(&socket.peer(), reason);
    Ok(Err(denial.into()))
}

/// Returns whether the caller knows the secret. The node signs only after the caller has, so that
/// merely connecting yields nothing to test guesses against.
async fn challenge_caller(
    socket: &mut Socket,
    secret: &Secret,
    kind: u8,
    caller_nonce: Nonce,
) -> io::Result<bool> {
    let node_nonce = new_nonce()?;
    let challenges = Challenges::new(socket, kind, caller_nonce, node_nonce);
    message::send(socket, &Ok::<_, Refusal>(node_nonce)).await?;
    let signature: Vec<u8> = receive(socket).await?;
    if !secret.verify(&challenges.for_caller, &signature) {
        return Ok(false);
    }
    let own_signature = secret.sign(&challenges.for_node);
    message::send(socket, &Ok::<_, Refusal>(own_signature)).await?;
    Ok(true)
}

async fn receive<T: DeserializeOwned + Send + 'static>(socket: &mut Socket) -> io::Result<T> {
    message::receive(socket, MAX_HANDSHAKE_MESSAGE).await
}
