//! When an item may expire and when a delayed flush may act, as far as a client can tell.
//!
//! The request ran at some moment between being sent and being answered. A flush acts exactly its
//! delay after that. A lifetime ends up to a second early, since deadlines are whole seconds. Each
//! change of the key's primary then adds an error, because the deadline moves to another clock.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::simulation::hooks::Clocks;
use crate::simulation::machine::{MAX_SLOW_LATENCY, TICK};

/// Hosts take turns within a tick, so their readings of the simulated time differ a little.
const JITTER: Duration = TICK.saturating_mul(3);
/// A backup learns its primary's time from a message, so it can be wrong by that message's delay.
const CLOCK_ESTIMATE_ERROR: Duration = MAX_SLOW_LATENCY.saturating_add(JITTER);
/// A backup rounds an item's deadline to the nearest second of its own clock.
const ROUNDING_ERROR: Duration = Duration::from_millis(500);

/// The simulated times between which something happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TimeRange {
    pub earliest: Duration,
    pub latest: Duration,
}

impl TimeRange {
    pub const NEVER: Self = Self {
        earliest: Duration::MAX,
        latest: Duration::MAX,
    };

    pub fn overlaps(self, other: Self) -> bool {
        self.earliest <= other.latest && other.earliest <= self.latest
    }

    pub fn may_have_come_by(self, time: Duration) -> bool {
        self != Self::NEVER && self.earliest <= time
    }
}

/// What the deadlines of one key depend on.
pub struct KeyTiming {
    pub clocks: Clocks,
    /// When the key got a new primary, in order. Each range holds one change.
    pub primary_changes: Vec<RangeInclusive<Duration>>,
}

impl KeyTiming {
    /// When an item expires that was given `lifetime` seconds at some time in `request`.
    pub fn expiry(&self, request: TimeRange, lifetime: u32) -> TimeRange {
        if lifetime == 0 {
            return TimeRange::NEVER;
        }
        // Between clocks that agree, the rounding undoes the error of the estimate.
        let error_per_change = match self.clocks {
            Clocks::Agree => Duration::ZERO,
            Clocks::Differ => ROUNDING_ERROR + CLOCK_ESTIMATE_ERROR,
        };
        let mut expiry = self.deadline(request, lifetime, error_per_change);
        expiry.earliest = expiry.earliest.saturating_sub(Duration::from_secs(1));
        expiry
    }

    /// When a flush acts that was given a delay of `delay` seconds at some time in `request`.
    pub fn flush(&self, request: TimeRange, delay: u32) -> TimeRange {
        self.deadline(request, delay, CLOCK_ESTIMATE_ERROR)
    }

    fn deadline(&self, request: TimeRange, seconds: u32, error_per_change: Duration) -> TimeRange {
        let wait = Duration::from_secs(seconds.into());
        let due = request.latest.saturating_add(wait);
        let later_changes = self
            .primary_changes
            .iter()
            .filter(|change| *change.end() >= request.earliest);
        // A change after the deadline counts too, if it and those before it can move the deadline
        // to after it.
        let mut error = JITTER;
        for (count, change) in (1..).zip(later_changes) {
            let error_with_change = JITTER + error_per_change * count;
            if *change.start() <= due.saturating_add(error_with_change) {
                error = error_with_change;
            }
        }
        TimeRange {
            earliest: (request.earliest + wait).saturating_sub(error),
            latest: due.saturating_add(error),
        }
    }
}
