//! Why a node refuses a call. The caller is sent the text.

use std::io;

use crate::cluster::consensus::RaftMessageError;
use crate::cluster::rpc::{CallFailure, NoAnswer};
use crate::config::value::ValueError;

/// A `String` is this node's address.
#[derive(Debug, thiserror::Error)]
pub enum CallRefusal {
    #[error("{0} cannot read the call: {1}")]
    Unreadable(String, io::Error),
    #[error("{0} is not in a cluster yet")]
    NoCluster(String),
    #[error("{0} has no map yet")]
    NoMap(String),
    #[error("this call is for members")]
    MembersOnly,
    #[error("a backup or an old server did not confirm the flush")]
    FlushUnconfirmed,
    #[error("the old pool's settings cannot be used: {0}")]
    OldPool(#[from] ValueError),
    #[error(transparent)]
    Raft(#[from] RaftMessageError),
    /// The leader's own failure, which is passed on as it is.
    #[error(transparent)]
    Leader(#[from] CallFailure),
    #[error("the leader did not answer ({0}), so the order may or may not have been taken")]
    OutcomeUnknown(NoAnswer),
    #[error(
        "the cluster has no quorum, so nothing can change; `hashmask cluster status` says what to do"
    )]
    NoQuorum,
    #[error(transparent)]
    UnreadableStatus(serde_json::Error),
    #[error(
        "the cluster has a quorum, so there is nothing to recover from; `forget` removes a node \
         that is gone"
    )]
    NothingToRecover,
    #[error("{0} holds no buckets; recover from a node that does")]
    CannotRecoverHere(String),
    #[error("the node did not recover in time")]
    RecoveryTimeout,
}

impl From<CallRefusal> for CallFailure {
    fn from(refusal: CallRefusal) -> Self {
        match refusal {
            CallRefusal::Leader(failure) => failure,
            refusal => Self::refused(refusal),
        }
    }
}
