//! How an operator's command fails.

use crate::cluster::rpc::{CallError, CallFailure, MissingFeature, NoAnswer};
use crate::net::peer::handshake::Refusal;
use crate::placement::Bucket;

#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    /// No node took the command. Carries each address that was tried, and how it failed.
    #[error("{}", describe_attempts(.0))]
    NoNode(Vec<(String, CallError)>),
    #[error(transparent)]
    Refused(CallFailure),
    #[error("{addr} did not answer ({reason}), so the order may or may not have been taken")]
    OutcomeUnknown { addr: String, reason: NoAnswer },
    #[error("the order was taken, but the cluster has made no progress for a minute. {0}")]
    Stalled(StallCause),
    #[error("the move of {bucket} to {node} was broken off. {}", .warnings.join(" "))]
    MoveCancelled {
        bucket: Bucket,
        node: String,
        /// The status's warnings, which may say why.
        warnings: Vec<String>,
    },
    #[error("the map has no bucket for this key")]
    NoBucket,
    /// One of the checks before an import, in the words of the node that made it.
    #[error("{0}")]
    CheckFailed(String),
    #[error(transparent)]
    MissingFeature(#[from] MissingFeature),
    /// With what became of the import.
    #[error("the import was {0} before its copy ended")]
    CopyEnded(&'static str),
}

impl AdminError {
    /// Whether every node refused this caller's secret or certificate. Waiting will not mend that.
    pub fn is_denied(&self) -> bool {
        let Self::NoNode(attempts) = self else {
            return false;
        };
        attempts
            .iter()
            .all(|(_, error)| matches!(error, CallError::HelloRefused(Refusal::Denied(_))))
    }
}

/// What the last request for the status gave, when the cluster had stopped making progress.
#[derive(Debug, thiserror::Error)]
pub enum StallCause {
    #[error("{}", .0.join(" "))]
    Warnings(Vec<String>),
    #[error(transparent)]
    NoStatus(Box<AdminError>),
}

/// The addresses that failed in one way.
struct FailedAddresses<'a> {
    opening: &'static str,
    reason: String,
    addrs: Vec<&'a str>,
}

/// Gives each reason once, after all the addresses that share it.
fn describe_attempts(attempts: &[(String, CallError)]) -> String {
    let mut groups: Vec<FailedAddresses> = Vec::new();
    for (addr, error) in attempts {
        let opening = match error {
            CallError::HelloRefused(_) | CallError::Refused(_) => "cannot use",
            _ => "no hashmask node answers at",
        };
        let mut reason = error.with_hint();
        // A node's refusal can open with its own address, which would keep equal reasons apart.
        if let Some(rest) = reason.strip_prefix(&format!("{addr} ")) {
            reason = format!("it {rest}");
        }
        let same = groups
            .iter_mut()
            .find(|group| group.opening == opening && group.reason == reason);
        match same {
            Some(group) => group.addrs.push(addr),
            None => groups.push(FailedAddresses {
                opening,
                reason,
                addrs: vec![addr],
            }),
        }
    }
    let sentences: Vec<String> = groups
        .iter()
        .map(|group| {
            let addrs = group.addrs.join(", ");
            format!("{} {addrs} (--cluster): {}", group.opening, group.reason)
        })
        .collect();
    sentences.join("; ")
}
