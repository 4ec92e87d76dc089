//! Counters that one worker thread writes and any thread reads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::hot::{HotKey, Sampler, hottest};
use crate::protocol::Verb;
use crate::protocol::link::ReplyStatus;
use crate::protocol::stats::Prefixes;
use crate::runtime::clock;

/// With a single writer, adding needs no locked instruction, and so costs what a plain integer
/// does.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A histogram of durations.
#[derive(Default)]
pub struct Latency {
    /// A count for each bound, and a last count for longer durations.
    pub counts: [Counter; Latency::BOUNDS.len() + 1],
    /// The sum of all durations.
    pub micros: Counter,
}

impl Latency {
    /// In microseconds.
    pub const BOUNDS: [u64; 15] = [
        50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
        1_000_000, 2_500_000,
    ];

    #[inline]
    pub fn record(&self, micros: u64) {
        let bounds_below = Self::BOUNDS.iter().take_while(|bound| **bound < micros);
        self.counts[bounds_below.count()].add(1);
        self.micros.add(micros);
    }

    pub(super) fn merge(&self, other: &Self) {
        for (sum, count) in self.counts.iter().zip(&other.counts) {
            sum.add(count.get());
        }
        self.micros.add(other.micros.get());
    }
}

/// What a proxy's worker and a node's both count. The alignment keeps workers off each other's
/// cache lines.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Traffic {
    /// By verb, then in the order of [`Traffic::OUTCOMES`].
    pub requests: [[Counter; 4]; Verb::ALL.len()],
    pub bytes_read: Counter,
    pub bytes_written: Counter,
    /// Connections closed to keep buffers within their budget.
    pub shed: Counter,
    /// Writes refused for the size of their value.
    pub too_large: Counter,
    /// `me` commands.
    pub inspections: Counter,
    pub keys: Sampler,
    pub prefixes: Prefixes,
}

impl Traffic {
    /// In the order of [`ReplyStatus`], whose later variants all count as errors.
    pub const OUTCOMES: [&str; 4] = ["hit", "miss", "declined", "error"];

    #[inline]
    pub fn count(&self, verb: Verb, status: ReplyStatus) {
        self.requests[verb as usize][(status as usize).min(3)].add(1);
    }
}

/// The keys that these workers are asked for most.
pub fn hot_keys<'a>(workers: impl IntoIterator<Item = &'a Traffic>) -> Vec<HotKey> {
    let now = clock::now().0;
    hottest(
        workers
            .into_iter()
            .flat_map(|traffic| traffic.keys.rates(now)),
    )
}
