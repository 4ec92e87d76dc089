//! Whether a status shows a healthy cluster. The text of `status`, `--check` and `--wait` all judge
//! by this.

use indicatif::HumanBytes;

use crate::cluster::status::{ClusterStatus, NodeState, NodeStatus};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeHealth {
    Up,
    Draining,
    /// The node answers, but has no lease, and so refuses every request.
    Refusing,
    /// The node has not been declared down, but did not answer the survey.
    Unreachable,
    Down,
}

impl NodeHealth {
    pub fn of(node: &NodeStatus, status: &ClusterStatus) -> Self {
        match node.state {
            NodeState::Down => Self::Down,
            _ if !node.has_answered() => Self::Unreachable,
            // Release 0.1.0 does not say who has a lease, but none is renewed without a quorum.
            _ if !node.serving.unwrap_or(status.quorum) => Self::Refusing,
            NodeState::Draining => Self::Draining,
            NodeState::Up => Self::Up,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Draining => "draining",
            Self::Refusing => "refusing",
            Self::Unreachable => "unreachable",
            Self::Down => "down",
        }
    }
}

/// Why a cluster is not healthy. Where several apply, the first is reported.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum HealthProblem {
    #[error("NO QUORUM, so nodes refuse requests")]
    NoQuorum,
    #[error("DEGRADED, {failed} of {all} nodes not serving")]
    Degraded { failed: usize, all: usize },
    #[error("moving {buckets} buckets, {} to copy", HumanBytes(*bytes))]
    Moving { buckets: usize, bytes: u64 },
    #[error("{0} is running, but is not a member yet")]
    Joining(String),
    #[error("not settled")]
    Unsettled,
}

/// Passes only a cluster that has a quorum, has every node up, and has settled.
pub fn check(status: &ClusterStatus) -> Result<(), HealthProblem> {
    let count = |wanted: &[NodeHealth]| {
        status
            .nodes
            .iter()
            .filter(|node| wanted.contains(&NodeHealth::of(node, status)))
            .count()
    };
    let failed = count(&[
        NodeHealth::Refusing,
        NodeHealth::Unreachable,
        NodeHealth::Down,
    ]);
    if !status.quorum {
        Err(HealthProblem::NoQuorum)
    } else if failed > 0 {
        Err(HealthProblem::Degraded {
            failed,
            all: status.nodes.len(),
        })
    } else if status.moving.buckets > 0 {
        Err(HealthProblem::Moving {
            buckets: status.moving.buckets,
            bytes: status.moving.bytes,
        })
    } else if !status.settled || count(&[NodeHealth::Draining]) > 0 {
        Err(HealthProblem::Unsettled)
    } else {
        Ok(())
    }
}
