//! How every connection between hashmask processes opens: one byte that no memcached client starts
//! with, a hello, each end's proof of the secret if there is one, and a welcome or a refusal.

use std::io;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::features::Features;
use super::message;
use crate::metrics::Rejection;
use crate::net::Security;
use crate::net::auth::Credentials;
use crate::net::resolver::{Candidate, Reached};
use crate::net::{Address, Socket, resolver, tls};
use crate::placement::{ClusterId, NodeId};

/// The version of all the internal protocols.
pub const VERSION: u32 = 1;
const MAX_HELLO: usize = 4 << 10;

/// A connection's first byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectionKind {
    /// Requests from a proxy.
    Link = 0xF5,
    /// Results from a primary to its backup.
    Stream = 0xF6,
    /// Consensus, leases, the map and operators' requests.
    Control = 0xF7,
}

impl ConnectionKind {
    pub fn of(byte: u8) -> Option<Self> {
        [Self::Link, Self::Stream, Self::Control]
            .into_iter()
            .find(|purpose| *purpose as u8 == byte)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
    /// The cluster that the caller expects, if it knows of one.
    pub cluster: Option<ClusterId>,
    /// The member that the caller expects, since a new one can take over an address.
    pub node: Option<NodeId>,
    pub session: Option<Session>,
    /// Release 0.1.0 lists none.
    #[serde(default)]
    pub features: Features,
}

/// What a node says of itself when it accepts a hello. Release 0.1.0 neither sends nor reads one: it has `null` here.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Welcome {
    pub features: Features,
    /// The address that it advertises.
    pub addr: Option<String>,
}

/// Names a link or a stream across reconnections, so that the newest connection can displace older ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    /// A link's random name, or the id of a stream's primary.
    pub owner: u64,
    /// For a stream, the map version at which its primary came up.
    #[serde(rename = "tenure")]
    pub incarnation: u64,
    /// For a stream, the map version at which it was opened.
    pub opened: u64,
    pub attempt: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    #[error("it speaks version {0} of the internal protocol, and this program version {VERSION}")]
    Version(u32),
    #[error("it belongs to another cluster, {0}")]
    OtherCluster(ClusterId),
    #[error("another node now has its address")]
    OtherNode,
    #[error("it is not in a cluster yet")]
    NoCluster,
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error("{0}")]
    Other(String),
}

/// The two ends' secrets or certificates do not agree, which trying again will not mend.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Denial {
    #[error("it needs the cluster's secret; give --secret-file")]
    SecretNeeded,
    #[error("its secret is not the one in --secret-file")]
    WrongSecret,
    #[error("it has no secret, but --secret-file was given here")]
    NoSecret,
    #[error("it did not prove that it knows the secret")]
    Unproven,
    #[error("it needs TLS; give --cluster-tls-ca")]
    TlsNeeded,
    #[error("{0}")]
    Tls(String),
}

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error(transparent)]
    Io(io::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl From<io::Error> for DialError {
    fn from(error: io::Error) -> Self {
        match tls::Failure::within(&error) {
            Some(failure) => Self::Refused(Denial::Tls(failure.to_string()).into()),
            None => Self::Io(error),
        }
    }
}

impl Hello {
    pub fn to(cluster: Option<ClusterId>, node: Option<NodeId>) -> Self {
        Self {
            version: VERSION,
            cluster,
            node,
            session: None,
            features: Features::KNOWN,
        }
    }

    /// Whether a node with this identity is the one that the caller wants.
    pub fn check(&self, cluster: Option<ClusterId>, node: NodeId) -> Result<(), Refusal> {
        match (self.cluster, cluster) {
            _ if self.version != VERSION => Err(Refusal::Version(VERSION)),
            (Some(wanted), Some(ours)) if wanted != ours => Err(Refusal::OtherCluster(ours)),
            _ if self.node.is_some_and(|wanted| wanted != node) => Err(Refusal::OtherNode),
            (Some(_), None) => Err(Refusal::NoCluster),
            _ => Ok(()),
        }
    }
}

/// What a caller sends first.
#[derive(Serialize, Deserialize)]
struct Opening {
    #[serde(flatten)]
    hello: Hello,
    /// From a caller that has a secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    nonce: Option<Nonce>,
}

type Nonce = [u8; 32];

fn nonce() -> io::Result<Nonce> {
    let mut nonce = Nonce::default();
    getrandom::fill(&mut nonce)
        .map(|()| nonce)
        .map_err(|error| io::Error::other(error.to_string()))
}

/// What the caller and the node each sign. The nonces make a proof good for one connection, the role for one
/// direction, and the binding for one TLS session, so that it cannot be relayed into another.
fn claims(stream: &Socket, purpose: u8, caller: Nonce, node: Nonce) -> [Vec<u8>; 2] {
    let binding = if let Socket::Secured(stream) = stream {
        stream.binding()
    } else {
        None
    };
    [b"hashmask caller".as_slice(), b"hashmask node"].map(|role| {
        [
            role,
            &[purpose],
            &caller,
            &node,
            binding.as_ref().map_or(&[], |binding| binding),
        ]
        .concat()
    })
}

/// Opens a connection. The caller bounds the time.
pub async fn dial(
    credentials: &Credentials,
    address: &str,
    purpose: ConnectionKind,
    hello: Hello,
) -> Result<(Socket, Welcome), DialError> {
    let parsed = &address.parse::<Address>().map_err(io::Error::other)?;
    let attempt = |candidate: Option<Candidate>| async move {
        let stream = Socket::connect_to(parsed, candidate).await?;
        let (stream, welcome) = open(credentials, stream, address, purpose, hello).await?;
        let is_confirmed = welcome.addr.as_ref().is_none_or(|addr| addr == address);
        if !is_confirmed && candidate.is_some_and(|candidate| candidate.is_hearsay) {
            return Err(Refusal::OtherNode.into());
        }
        Ok(Reached {
            connection: (stream, welcome),
            is_confirmed,
        })
    };
    let dialed = resolver::connect(parsed, attempt).await;
    if let Err(DialError::Refused(Refusal::Denied(reason))) = &dialed {
        tracing::warn!(node = address, %reason, "cannot connect to a node");
    }
    dialed
}

async fn open(
    credentials: &Credentials,
    stream: Socket,
    address: &str,
    purpose: ConnectionKind,
    hello: Hello,
) -> Result<(Socket, Welcome), DialError> {
    let mut stream = match &credentials.tls {
        Some(connector) => connector.secure(address, stream).await?,
        None => stream,
    };
    let ours = credentials.secret.as_ref().map(|_| nonce()).transpose()?;
    stream.write_all(&[purpose as u8]).await?;
    message::send_as_line(&mut stream, &Opening { hello, nonce: ours }).await?;
    if let Some((secret, ours)) = credentials.secret.as_ref().zip(ours) {
        let theirs = unproven(message::receive(&mut stream, MAX_HELLO).await?)?;
        let [caller, node] = claims(&stream, purpose as u8, ours, theirs);
        message::send(&mut stream, &secret.prove(&caller)).await?;
        let proof: Vec<u8> = unproven(message::receive(&mut stream, MAX_HELLO).await?)?;
        if !secret.accepts(&node, &proof) {
            return Err(Refusal::from(Denial::Unproven).into());
        }
    }
    let welcome =
        message::receive::<Result<Option<Welcome>, Refusal>>(&mut stream, MAX_HELLO).await??;
    Ok((stream, welcome.unwrap_or_default()))
}

/// An answer from a node that has not proved itself, and so is not believed about clusters and members.
fn unproven<T>(answer: Result<Option<T>, Refusal>) -> Result<T, Refusal> {
    match answer {
        Ok(Some(answer)) => Ok(answer),
        Err(Refusal::Denied(denial)) if !matches!(denial, Denial::Tls(_)) => Err(denial.into()),
        _ => Err(Denial::Unproven.into()),
    }
}

/// Answers a connection whose first byte, still unread, named a purpose. `decide` sees the hello, once the
/// caller has proved itself. `addr` is what this node advertises. The time is bounded by the lobby.
pub async fn greet<T>(
    mut stream: Socket,
    security: &Security,
    addr: &str,
    decide: impl FnOnce(&Hello) -> Result<T, Refusal>,
) -> Option<(Socket, T)> {
    let exchange = async {
        let hello = authenticate(security, &mut stream).await?;
        let reads_welcome = hello.as_ref().is_ok_and(|hello| !hello.features.is_empty());
        let welcome = reads_welcome.then(|| Welcome {
            features: Features::KNOWN,
            addr: Some(addr.to_owned()),
        });
        let decision = hello.and_then(|hello| decide(&hello));
        message::send(&mut stream, &decision.as_ref().map(|_| welcome)).await?;
        Ok::<_, DialError>(decision?)
    };
    let accepted = exchange
        .await
        .inspect_err(|error| tracing::debug!(%error, "refused an internal connection"));
    Some((stream, accepted.ok()?))
}

async fn authenticate(
    security: &Security,
    stream: &mut Socket,
) -> io::Result<Result<Hello, Refusal>> {
    let purpose = stream.read_u8().await?;
    let opening: Opening = message::receive(stream, MAX_HELLO).await?;
    let (guard, denial, reason) = match (&security.credentials.secret, opening.nonce) {
        _ if security.acceptor.is_some() && !matches!(stream, Socket::Secured(_)) => {
            (Rejection::Tls, Denial::TlsNeeded, "it does not speak TLS")
        }
        (None, None) => return Ok(Ok(opening.hello)),
        (Some(_), None) => (Rejection::Secret, Denial::SecretNeeded, "it has no secret"),
        (None, Some(_)) => (
            Rejection::Secret,
            Denial::NoSecret,
            "it has a secret, and this node has no --secret-file",
        ),
        (Some(secret), Some(theirs)) => {
            let ours = nonce()?;
            let [caller, node] = claims(stream, purpose, theirs, ours);
            message::send(stream, &Ok::<_, Refusal>(ours)).await?;
            // The caller goes first, so that merely connecting yields nothing to test guesses against.
            if secret.accepts(
                &caller,
                &message::receive::<Vec<u8>>(stream, MAX_HELLO).await?,
            ) {
                message::send(stream, &Ok::<_, Refusal>(secret.prove(&node))).await?;
                return Ok(Ok(opening.hello));
            }
            (
                Rejection::Secret,
                Denial::WrongSecret,
                "its secret is wrong",
            )
        }
    };
    guard.refused(&stream.peer(), reason);
    Ok(Err(denial.into()))
}
