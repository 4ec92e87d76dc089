//! The messages of the handshake between hashmask processes: a caller's hello, and a node's welcome
//! or refusal.

use serde::{Deserialize, Serialize};

use super::features::Features;
use crate::placement::{ClusterId, Incarnation, NodeId};

/// The version of all the internal protocols.
pub const VERSION: u32 = 1;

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
            .find(|kind| *kind as u8 == byte)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
    /// The cluster that the caller expects, if it knows of one.
    pub cluster: Option<ClusterId>,
    /// The member that the caller expects, since a new node can take over an address.
    pub node: Option<NodeId>,
    pub session: Option<Session>,
    /// Release 0.1.0 lists none.
    #[serde(default)]
    pub features: Features,
}

/// What a node says of itself when it accepts a hello. Release 0.1.0 neither sends nor reads one:
/// it has `null` here.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Welcome {
    pub features: Features,
    /// The address that the node advertises.
    pub addr: Option<String>,
}

/// Names a link or a stream across reconnections, so that the newest connection can displace older
/// ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    /// A link's random name, or the id of a stream's primary.
    pub owner: u64,
    /// For a stream, the map version at which its primary came up.
    #[serde(rename = "tenure")]
    pub incarnation: Incarnation,
    /// For a stream, the map version at which it was opened.
    pub opened: u64,
    pub attempt: u64,
}

/// Why a node does not accept a connection. The caller prints these, so in the messages "it" is the
/// node.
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

/// The two ends' secrets or certificates do not agree, which trying again will not change.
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
