//! Guesses how large a stock server's next value will be, from the values that a worker has seen.

use std::time::Duration;

use crate::runtime::clock::Moment;

/// The most that a read reserves merely because other clients' values are large.
const MAX_GUESS: u32 = 64 << 10;
/// A large value is remembered for between one and two of these.
const FORGET_INTERVAL: Duration = Duration::from_secs(30);

/// The largest value that has lately passed through one worker, in either direction.
#[derive(Default)]
pub struct RecentSizes {
    current: u32,
    previous: u32,
    since: Moment,
}

impl RecentSizes {
    #[inline]
    pub fn note(&mut self, length: usize) {
        self.current = self.current.max(length as u32);
    }

    pub fn forget_old(&mut self, now: Moment) {
        if now - self.since >= FORGET_INTERVAL {
            *self = Self {
                current: 0,
                previous: self.current,
                since: now,
            };
        }
    }

    /// The size to expect when nothing is known of the client. A stock server sends whatever it
    /// has, so where values may be large the guess is high, and only a few reads go first to find
    /// out.
    #[inline]
    pub fn guess(&self) -> u32 {
        match self.current.max(self.previous) {
            0 => MAX_GUESS,
            largest => largest.min(MAX_GUESS),
        }
    }
}
