//! CAS tokens that are unique in the cluster, whatever the clocks say.
//!
//! Each map version has a range of tokens to itself, above those of all earlier versions, and each member has an equal
//! part of that range. So no two nodes hand out the same token, and a key's new primary starts above its old one.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::shared::Shared;
use crate::cluster::{ClusterState, Progress};
use crate::placement::{Bucket, NodeId};

/// Kept back for the requests that other workers have already admitted, each of which takes a few at most.
const RESERVE: u64 = 4096;

#[derive(Default)]
pub struct Tokens {
    next: AtomicU64,
    /// Where the node asks for a new map version, and where it stops taking writes until it has one.
    renew_at: AtomicU64,
    stop_at: AtomicU64,
}

/// The tokens that `node` may hand out while it acts on `state`.
fn range(state: &ClusterState, node: NodeId) -> Option<Range<u64>> {
    let position = state.members.keys().position(|member| *member == node)? as u64;
    #[cfg(test)]
    let position = position
        * u64::from(!crate::simulation::has_fault(
            crate::simulation::PlantedFault::ShareTokens,
        ));
    let length = ClusterState::TOKENS_PER_VERSION / state.members.len() as u64;
    let start = state.token_floor + position * length;
    Some(start..start + length)
}

impl Tokens {
    /// Must be called before the node serves any bucket that `state` gives it.
    pub fn follow(&self, state: &ClusterState, node: NodeId) {
        let Some(range) = range(state, node) else {
            return;
        };
        // The limits rise first, so that no write is refused in between.
        self.renew_at
            .store(range.start.midpoint(range.end), Relaxed);
        self.stop_at.store(range.end - RESERVE, Relaxed);
        self.next.fetch_max(range.start, Release);
    }

    #[inline]
    pub fn are_left(&self) -> bool {
        self.next.load(Acquire) < self.stop_at.load(Relaxed)
    }

    #[inline]
    pub fn take(&self) -> u64 {
        self.next.fetch_add(1, Relaxed) + 1
    }

    /// The last `count` that were handed out, unless the map has changed since.
    pub fn latest(&self, count: u64) -> Range<u64> {
        let end = self.next.load(Relaxed) + 1;
        end.saturating_sub(count)..end
    }

    fn run_low(&self) -> bool {
        self.next.load(Acquire) >= self.renew_at.load(Relaxed)
    }

    #[cfg(test)]
    pub fn use_up(&self) {
        self.next.fetch_max(self.stop_at.load(Relaxed), Relaxed);
    }
}

impl Shared {
    /// Every committed report makes a new map version, under a leader of any release. This one changes nothing else,
    /// since no handover has the number 0.
    pub fn renew_tokens_if_low(&self) {
        if self.tokens.run_low()
            && let Some((incarnation, bucket)) =
                self.layout.load().incarnation.zip(Bucket::new(1, 0))
        {
            let _ = self.progress.send((
                incarnation,
                Progress::Yielded {
                    bucket,
                    handover: 0,
                },
            ));
        }
    }
}
