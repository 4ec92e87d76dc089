//! The ways in which a simulated run can fail.

use std::fmt::Debug;

use crate::placement::Bucket;

pub type Checked<T = ()> = Result<T, RunFailure>;

#[derive(Debug, thiserror::Error)]
pub enum RunFailure {
    #[error("the history of key {key} is not linearizable: {anomaly}")]
    NotLinearizable { key: usize, anomaly: Anomaly },
    #[error("the check of key {key} did not finish")]
    CheckUnfinished { key: usize },
    #[error("key {key} got CAS token {token}, which is not unique")]
    DuplicateToken { key: usize, token: u64 },
    #[error("the copies of {bucket} differ:{copies}")]
    CopiesDiffer { bucket: Bucket, copies: String },
    #[error("expected that {expectation}, but found {found}")]
    Unmet {
        expectation: &'static str,
        found: String,
    },
    #[error("gave up waiting for {0}")]
    TimedOut(String),
    #[error("node{machine} exited: {reason}")]
    NodeExited { machine: usize, reason: String },
    #[error("a call to a node failed: {0}")]
    CallFailed(String),
    #[error("a client's connection broke: {0}")]
    Connection(#[from] std::io::Error),
    #[error("a simulated host failed: {0}")]
    Host(String),
    #[error("a panic")]
    Panic,
}

/// What is wrong with a history that is not linearizable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Anomaly {
    #[error("a connection's requests took effect out of order")]
    Reordered,
    #[error("an item was served after its lifetime")]
    OutlivedExpiry,
    #[error("a delayed flush came late, or never")]
    OutlivedFlush,
    #[error("an item was lost, or expired or was flushed early")]
    UnexplainedMiss,
    #[error("a reply shows a value that is old, or that the writes do not explain")]
    WrongValue,
}

/// Fails the run unless `condition` holds. `found` is what the condition was about.
pub fn ensure(condition: bool, expectation: &'static str, found: impl Debug) -> Checked {
    if condition {
        return Ok(());
    }
    let found = format!("{found:?}");
    Err(RunFailure::Unmet { expectation, found })
}

pub fn ensure_eq<F, W>(found: F, wanted: W, expectation: &'static str) -> Checked
where
    F: Debug + PartialEq<W>,
    W: Debug,
{
    let both = format_args!("{found:?} in place of {wanted:?}");
    ensure(found == wanted, expectation, both)
}
