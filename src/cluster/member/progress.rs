//! Reports the node's finished fills, finished handovers and stuck streams to the leader.

use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::applied::AppliedState;
use super::session::ClusterSession;
use crate::cluster::consensus::Consensus;
use crate::cluster::state::{Change, Progress};
use crate::cluster::timing::RETRY_INTERVAL;
use crate::placement::{Incarnation, NodeId};

/// Bounds the time that one proposal takes to encode and decode.
const MAX_EVENTS_PER_PROPOSAL: usize = 2048;
const MAX_BACKOFF: Duration = Duration::from_secs(5);

/// The node's events, each with the incarnation that it happened in.
pub type ProgressEvents = mpsc::UnboundedReceiver<(Incarnation, Progress)>;

/// Proposes many events at a time: all that came up while the last proposal was under way. Events
/// of an incarnation that has ended are dropped.
pub async fn report_progress(
    node: NodeId,
    session: &ClusterSession,
    applied: &AppliedState,
    receiver: &mut ProgressEvents,
) -> Infallible {
    let mut pending = Vec::new();
    loop {
        if pending.is_empty() && receiver.recv_many(&mut pending, usize::MAX).await == 0 {
            return std::future::pending().await;
        }
        while let Ok(event) = receiver.try_recv() {
            pending.push(event);
        }
        let current = applied.incarnation();
        pending.retain(|(incarnation, _)| Some(*incarnation) == current);
        let Some(&(incarnation, _)) = pending.first() else {
            continue;
        };
        let count = pending.len().min(MAX_EVENTS_PER_PROPOSAL);
        let change = Change::Progress {
            node,
            incarnation,
            events: pending[..count].iter().map(|(_, event)| *event).collect(),
        };
        if session.leader().propose(change).await.is_ok() {
            pending.drain(..count);
        } else {
            // A stream that is still stuck will be reported again.
            pending.retain(|(_, event)| !matches!(event, Progress::Unreachable(_)));
            back_off(session.consensus()).await;
        }
    }
}

/// A proposal that timed out may only be waiting to be applied, and repeating it at once would
/// lengthen that wait.
async fn back_off(consensus: &Consensus) {
    sleep(RETRY_INTERVAL).await;
    let all_applied = async {
        while consensus.is_applying() {
            sleep(RETRY_INTERVAL).await;
        }
    };
    let _ = timeout(MAX_BACKOFF, all_applied).await;
}
