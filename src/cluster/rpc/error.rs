//! How a call fails: it is not sent, it is refused, or its outcome is unknown.

use std::fmt::Display;
use std::io;

use serde::{Deserialize, Serialize};

use crate::net::peer::handshake::Refusal;
use crate::net::peer::message::WrongProtocol;

/// The callee's answer to a call that it did not carry out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum CallFailure {
    /// Carries the leader's address, if the callee knows it.
    #[error("the cluster has no leader just now")]
    NotLeader(Option<String>),
    /// Carries the callee's error as text, for the caller to show.
    #[error("{0}")]
    Refused(String),
}

impl CallFailure {
    pub fn refused(error: impl Display) -> Self {
        Self::Refused(error.to_string())
    }
}

/// A failed call, as the caller sees it. In all but the last two cases, the call was not sent.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// The host name has no known address.
    #[error(transparent)]
    Unresolved(io::Error),
    #[error("DNS has not answered for its name yet")]
    ResolveTimeout,
    /// Nothing listens at the address.
    #[error(transparent)]
    Absent(io::Error),
    /// What listens at the address is not a node.
    #[error(transparent)]
    NotANode(WrongProtocol),
    /// The connection or its handshake failed in some other way.
    #[error(transparent)]
    DialFailed(NoAnswer),
    #[error(transparent)]
    HelloRefused(Refusal),
    /// The callee got the call, and answered with a failure.
    #[error(transparent)]
    Refused(CallFailure),
    /// The callee may or may not have acted on the call.
    #[error(transparent)]
    OutcomeUnknown(NoAnswer),
}

impl CallError {
    /// The error's text, with advice for a user who typed the address.
    pub fn with_hint(&self) -> String {
        match self {
            Self::DialFailed(reason) => {
                format!("{reason}; a proxy's port or an admin port is not a node's")
            }
            _ => self.to_string(),
        }
    }
}

/// Why a hello or a call got no usable answer.
#[derive(Debug, thiserror::Error)]
pub enum NoAnswer {
    #[error("no answer in time")]
    Timeout,
    #[error("the leader changed")]
    LeaderChanged,
    #[error(transparent)]
    Io(io::Error),
    #[error(transparent)]
    Unreadable(serde_json::Error),
}
