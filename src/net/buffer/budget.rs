//! The limit on what one proxy or node holds in its connections' buffers. All of its workers share
//! the limit. Each keeps an account of its own, and adds to the totals here only in large steps.
//!
//! As the total rises, clients may have less under way, then their reading pauses, then those that
//! have stopped reading or sending are closed. A client that makes progress is closed only when all
//! that has not helped.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::metrics::{Labels, Scrape};

/// The bytes at which each level of [`Pressure`] begins.
pub const FULL: usize = 512 << 20;
pub const SEVERE: usize = FULL / 4 * 3;
const HIGH: usize = FULL / 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    #[default]
    Low,
    /// Half of the limit is held or expected. Clients get smaller windows and smaller reads.
    High,
    /// Three quarters are held. Clients get one request at a time, and large requests wait to be
    /// read.
    Severe,
    /// All is held. Only large requests that have begun are read.
    Full,
}

impl Pressure {
    #[inline]
    pub(super) fn of(total: Usage) -> Self {
        match total.held {
            held if held + total.expected < HIGH => Self::Low,
            ..SEVERE => Self::High,
            SEVERE..FULL => Self::Severe,
            _ => Self::Full,
        }
    }
}

/// What a connection, a worker or the whole process counts for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Bytes that are in memory, or reserved for a request that is being read.
    pub held: usize,
    /// The part of `held` that belongs to paused connections.
    pub paused: usize,
    /// The likely size of replies that are on their way.
    pub expected: usize,
    pub requests: usize,
}

impl Usage {
    #[inline]
    pub(super) fn add(&mut self, other: Self) {
        self.held += other.held;
        self.paused += other.paused;
        self.expected += other.expected;
        self.requests += other.requests;
    }

    #[inline]
    pub(super) fn subtract(&mut self, other: Self) {
        self.held -= other.held;
        self.paused -= other.paused;
        self.expected -= other.expected;
        self.requests -= other.requests;
    }
}

/// The totals over all workers.
#[derive(Debug, Default)]
pub struct Budget {
    held: AtomicUsize,
    expected: AtomicUsize,
    requests: AtomicUsize,
    spare: AtomicUsize,
    paused: AtomicUsize,
}

impl Budget {
    pub const LIMIT: usize = FULL;

    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// Buffers that workers keep for reuse. They grow with the number of workers, so they are
    /// outside the limit.
    pub fn spare(&self) -> usize {
        self.spare.load(Relaxed)
    }

    #[inline]
    pub(super) fn total(&self) -> Usage {
        Usage {
            held: self.held.load(Relaxed),
            paused: self.paused.load(Relaxed),
            expected: self.expected.load(Relaxed),
            requests: self.requests.load(Relaxed),
        }
    }

    /// Changes one worker's part of the totals from `old` to `new`.
    pub(super) fn update(&self, old: Usage, new: Usage) {
        adjust(&self.held, old.held, new.held);
        adjust(&self.paused, old.paused, new.paused);
        adjust(&self.expected, old.expected, new.expected);
        adjust(&self.requests, old.requests, new.requests);
    }

    pub(super) fn update_spare(&self, old: usize, new: usize) {
        adjust(&self.spare, old, new);
    }

    /// Adds the metrics of buffer memory, with `role` (`proxy` or `node`) as their names' prefix.
    pub fn measure(&self, scrape: &Scrape, role: &str, labels: Labels<'_>) {
        for (state, bytes) in [("used", self.held()), ("spare", self.spare())] {
            scrape.gauge(
                &format!("{role}_buffer_bytes"),
                "Memory in connections' buffers and requests under way, and in buffers kept for reuse.",
                &[labels, &[("state", state)]].concat(),
                bytes as f64,
            );
        }
        scrape.gauge(
            &format!("{role}_buffer_limit_bytes"),
            "The limit on buffers in use.",
            labels,
            Self::LIMIT as f64,
        );
    }
}

/// A fall is added as its two's complement.
fn adjust(total: &AtomicUsize, old: usize, new: usize) {
    total.fetch_add(new.wrapping_sub(old), Relaxed);
}
