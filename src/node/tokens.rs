//! CAS tokens that are unique in the cluster, whatever the clocks say.
//!
//! Each map version has a range of tokens to itself, above those of all earlier versions, and each
//! member has an equal part of that range. So no two nodes hand out the same token, and a key's new
//! primary starts above its old one.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::cluster::ClusterState;
use crate::placement::NodeId;

/// Kept back for the requests that other workers have already admitted, each of which takes a few
/// tokens at most.
const RESERVE: u64 = 4096;

#[derive(Default)]
pub struct CasTokens {
    /// The last token that was handed out, or the start of the range.
    last: AtomicU64,
    /// From here on the node asks for a new map version, and so for a new range.
    renew_at: AtomicU64,
    /// From here on the node refuses writes.
    stop_at: AtomicU64,
}

impl CasTokens {
    /// Must be called before the node serves any bucket that `state` gives it.
    pub fn move_to_range_of(&self, state: &ClusterState, node: NodeId) {
        let Some(range) = range_of(state, node) else {
            return;
        };
        // The limits rise first, so that no write is refused in between.
        let halfway = range.start.midpoint(range.end);
        self.renew_at.store(halfway, Relaxed);
        self.stop_at.store(range.end - RESERVE, Relaxed);
        self.last.fetch_max(range.start, Release);
    }

    #[inline]
    pub fn are_left(&self) -> bool {
        self.last.load(Acquire) < self.stop_at.load(Relaxed)
    }

    pub fn need_renewal(&self) -> bool {
        self.last.load(Acquire) >= self.renew_at.load(Relaxed)
    }

    #[inline]
    pub fn take(&self) -> u64 {
        self.last.fetch_add(1, Relaxed) + 1
    }

    /// The last `count` tokens that were handed out, unless the map has changed since.
    pub fn latest(&self, count: u64) -> Range<u64> {
        let end = self.last.load(Relaxed) + 1;
        end.saturating_sub(count)..end
    }

    #[cfg(test)]
    pub fn use_up(&self) {
        self.last.fetch_max(self.stop_at.load(Relaxed), Relaxed);
    }
}

/// The tokens that `node` may hand out while it acts on `state`.
fn range_of(state: &ClusterState, node: NodeId) -> Option<Range<u64>> {
    let position = state.members.keys().position(|member| *member == node)? as u64;
    #[cfg(test)]
    let position = if crate::simulation::has_fault(crate::simulation::PlantedFault::ShareTokens) {
        0
    } else {
        position
    };
    let length = ClusterState::TOKENS_PER_VERSION / state.members.len() as u64;
    let start = state.token_floor + position * length;
    Some(start..start + length)
}
