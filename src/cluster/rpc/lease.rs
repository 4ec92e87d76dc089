//! A member's request for a lease, and the leader's answer. The same request is how a node joins
//! the cluster, and how it comes back after a restart.

use serde::{Deserialize, Serialize};

use crate::cluster::state::{BootId, ChangeError, NodeProfile, UnknownBucket};
use crate::net::peer::features::Features;
use crate::placement::{Bucket, Incarnation, NodeId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaseRequest {
    pub node: NodeId,
    pub boot: BootId,
    /// The previous process, according to the node's state directory. Release 0.1.0 does not send
    /// it.
    #[serde(default)]
    pub last_boot: Option<BootId>,
    pub profile: NodeProfile,
    /// The newest map version that the node acts on.
    pub applied: u64,
    /// The node has never been a member, so a leader that does not know it registers it instead of
    /// answering `Removed`.
    pub is_new: bool,
    /// No leader has connected to the node lately, so proxies and primaries probably cannot either.
    #[serde(rename = "is_unreached")]
    pub is_unreachable: bool,
    /// The node is still applying committed entries: it lags because it is slow, and not because
    /// the log does not reach it.
    #[serde(default)]
    pub is_applying: bool,
    /// Buckets to move to the node when it first comes up (`--take`).
    pub take: Vec<Bucket>,
    /// Release 0.1.0 lists none.
    #[serde(default)]
    pub features: Features,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grant {
    /// The lease counts from when it was asked for, and is valid only within this incarnation.
    Lease {
        #[serde(rename = "tenure")]
        incarnation: Incarnation,
        /// The leader's map version, in which the member has that incarnation.
        version: u64,
        /// For a member that is leaving: the other voters have yet to show that they are a quorum
        /// without it.
        #[serde(default)]
        is_needed: bool,
        /// The lease's length. Release 0.1.0 does not say, and means the default.
        #[serde(default)]
        millis: Option<u64>,
        /// `version` has every change that was committed before the lease was asked for.
        #[serde(default)]
        is_current: bool,
    },
    /// Ask again once this map version is applied.
    CatchUp(u64),
    /// Ask again later.
    NotYet(LeaseRefusal),
    /// The node cannot join as it asks to.
    Never(LeaseRefusal),
    /// The node was a member, and is one no longer.
    Removed,
}

/// Why the leader gives no lease. It travels as its text.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(into = "String", from = "String")]
pub enum LeaseRefusal {
    /// Members of every release recognise this refusal by its text, which must never change.
    #[error("a later process has used this node's state directory, or a copy of it")]
    Superseded,
    #[error("the leader cannot connect to {0} (--advertise)")]
    Unreachable(String),
    #[error("this member is still up at {0}")]
    UpElsewhere(String),
    #[error("its lease ran out, and its buckets are going to their backups")]
    Expired,
    #[error("--take: {0}")]
    CannotTake(UnknownBucket),
    #[error(transparent)]
    Change(ChangeError),
    /// Any other text that the leader sent.
    #[error("{0}")]
    Other(String),
}

impl From<String> for LeaseRefusal {
    fn from(text: String) -> Self {
        if text == Self::Superseded.to_string() {
            Self::Superseded
        } else {
            Self::Other(text)
        }
    }
}

impl From<LeaseRefusal> for String {
    fn from(refusal: LeaseRefusal) -> Self {
        refusal.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_superseded_member_is_told_so_in_the_words_of_every_release() {
        let json =
            r#"{"never":"a later process has used this node's state directory, or a copy of it"}"#;
        let grant = Grant::Never(LeaseRefusal::Superseded);
        assert_eq!(serde_json::to_string(&grant).unwrap(), json);
        assert_eq!(serde_json::from_str::<Grant>(json).unwrap(), grant);
    }

    #[test]
    fn a_refusal_may_have_any_text() {
        let grant: Grant = serde_json::from_str(r#"{"not_yet":"a new reason"}"#).unwrap();
        let refusal = LeaseRefusal::Other("a new reason".to_owned());
        assert_eq!(grant, Grant::NotYet(refusal));
    }
}
