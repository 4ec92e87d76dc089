//! Tells whether a bucket has changed under a request that was waiting for an old server.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A bucket gets a new generation when it is emptied, stops being a primary here, or changes its
/// import mode. What was learned from the old pool in another generation no longer holds. The
/// children of a split bucket keep its generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(u64);

#[derive(Default)]
pub struct Generations(AtomicU64);

impl Generations {
    pub fn next(&self) -> Generation {
        Generation(self.0.fetch_add(1, Relaxed))
    }
}
