//! How every connection between hashmask processes opens: one byte that no memcached client starts
//! with, a hello, and a welcome or a refusal.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Stream, message};
use crate::placement::ClusterId;

/// The version of all the internal protocols.
pub const VERSION: u32 = 1;
const MAX_HELLO: usize = 4 << 10;
/// How long a caller has to say hello.
const PATIENCE: Duration = Duration::from_secs(5);

/// A connection's first byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Requests from a proxy.
    Link = 0xF5,
    /// Results from a primary to its backup.
    Stream = 0xF6,
    /// Consensus, leases, the map and operators' requests.
    Control = 0xF7,
}

impl Purpose {
    pub fn of(byte: u8) -> Option<Self> {
        [Self::Link, Self::Stream, Self::Control].into_iter().find(|purpose| *purpose as u8 == byte)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
    /// The cluster that the caller expects, if it knows of one.
    pub cluster: Option<ClusterId>,
    /// The member that the caller expects, since a new one can take over an address.
    pub node: Option<u64>,
    pub session: Option<Session>,
}

/// Names a link or a stream across reconnections, so that the newest connection can displace older ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    /// A link's random name, or the id of a stream's primary.
    pub owner: u64,
    /// For a stream, the map version at which its primary came up.
    pub tenure: u64,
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
    #[error("{0}")]
    Other(String),
}

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl Hello {
    pub fn to(cluster: Option<ClusterId>, node: Option<u64>) -> Self {
        Self { version: VERSION, cluster, node, session: None }
    }

    /// Whether a node with this identity is the one that the caller wants.
    pub fn check(&self, cluster: Option<ClusterId>, node: u64) -> Result<(), Refusal> {
        match (self.cluster, cluster) {
            _ if self.version != VERSION => Err(Refusal::Version(VERSION)),
            (Some(wanted), Some(ours)) if wanted != ours => Err(Refusal::OtherCluster(ours)),
            _ if self.node.is_some_and(|wanted| wanted != node) => Err(Refusal::OtherNode),
            (Some(_), None) => Err(Refusal::NoCluster),
            _ => Ok(()),
        }
    }
}

/// Opens a connection. The caller bounds the time.
pub async fn dial(address: &str, purpose: Purpose, hello: Hello) -> Result<Stream, DialError> {
    let mut stream = Stream::connect(address).await?;
    stream.write_all(&[purpose as u8]).await?;
    message::send(&mut stream, &hello).await?;
    message::receive::<Result<(), Refusal>>(&mut stream, MAX_HELLO).await??;
    Ok(stream)
}

/// Answers a connection whose first byte, still unread, named a purpose. `decide` sees the hello.
pub async fn greet<T>(
    mut stream: Stream,
    decide: impl FnOnce(&Hello) -> Result<T, Refusal>,
) -> Option<(Stream, T)> {
    let exchange = async {
        stream.read_u8().await?;
        let decision = decide(&message::receive(&mut stream, MAX_HELLO).await?);
        message::send(&mut stream, &decision.as_ref().map(|_| ())).await?;
        Ok::<_, DialError>(decision?)
    };
    match tokio::time::timeout(PATIENCE, exchange).await {
        Ok(Ok(accepted)) => Some((stream, accepted)),
        Ok(Err(error)) => {
            tracing::debug!(%error, "refused an internal connection");
            None
        }
        Err(_) => None,
    }
}
