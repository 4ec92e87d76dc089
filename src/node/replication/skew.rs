//! Turns a primary's times into this node's, so that lifetimes travel between clocks that do not
//! agree.
//!
//! A reading of the primary's clock is late by however long it waited in buffers, and never early.
//! So the difference between the clocks is taken from the least delayed of the recent readings, and
//! a backup's lag adds to no lifetime.

use crate::runtime::clock::Moment;
use crate::store::{Attributes, NEVER};

/// In microseconds of the primary's time. A reading counts for between one and two windows. That
/// outlasts the lag after which a backup is removed, and still follows clocks that drift apart.
const WINDOW: u64 = 5_000_000;

/// How far this node's clock is ahead of a primary's, in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Skew(i64);

impl Skew {
    fn between(theirs: Moment, ours: Moment) -> Self {
        Self(ours.0.wrapping_sub(theirs.0) as i64)
    }

    /// The primary's time `theirs`, on this node's clock.
    pub fn moment(self, theirs: Moment) -> Moment {
        if theirs == Moment::NEVER {
            theirs
        } else {
            Moment(theirs.0.saturating_add_signed(self.0))
        }
    }

    /// Rounds to the nearest second, so that between clocks that agree a lifetime does not change
    /// at all.
    pub fn attributes(self, theirs: Attributes) -> Attributes {
        let seconds = self.0.saturating_add(500_000).div_euclid(1_000_000);
        let shift = |time: u32| (i64::from(time) + seconds).clamp(1, u32::MAX.into()) as u32;
        let expires = if theirs.expires == NEVER {
            NEVER
        } else {
            shift(theirs.expires)
        };
        #[cfg(test)]
        let expires =
            if crate::simulation::has_fault(crate::simulation::PlantedFault::DropDeadlines) {
                NEVER
            } else {
                expires
            };
        Attributes {
            expires,
            accessed: shift(theirs.accessed),
            ..theirs
        }
    }
}

/// The least skew seen in the present window of readings, and in the one before.
#[derive(Clone, Copy, Default)]
pub struct SkewEstimate {
    window_began: Option<Moment>,
    present: Skew,
    previous: Skew,
}

impl SkewEstimate {
    /// Takes in a reading, `theirs`, which the primary made between `asked` and `now` on this
    /// node's clock.
    pub fn observe(&mut self, theirs: Moment, asked: Moment, now: Moment) {
        let seen = Skew::between(theirs, now);
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::AddLagToLifetimes) {
            self.previous = seen;
            self.present = seen;
            return;
        }
        match self.window_began {
            // The first reading has no other to be compared with. If the clocks could agree, given
            // that reading, they most likely do.
            None => {
                let likeliest = Skew(0).max(Skew::between(theirs, asked)).min(seen);
                *self = Self {
                    window_began: Some(theirs),
                    present: likeliest,
                    previous: likeliest,
                };
            }
            Some(began) if theirs.0.saturating_sub(began.0) >= WINDOW => {
                *self = Self {
                    window_began: Some(theirs),
                    present: seen,
                    previous: self.present,
                };
            }
            Some(_) => self.present = self.present.min(seen),
        }
    }

    pub fn get(&self) -> Skew {
        self.present.min(self.previous)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000;

    #[test]
    fn lifetimes_travel_as_time_remaining() {
        let theirs = Attributes {
            expires: 1060,
            accessed: 990,
            ..Attributes::default()
        };
        let shifted =
            |ours: u64| Skew::between(Moment(1_000_900_000), Moment(ours)).attributes(theirs);
        assert_eq!(shifted(1_001_100_000), theirs);
        assert_eq!(
            (shifted(400_900_000).expires, shifted(400_900_000).accessed),
            (460, 390)
        );
        assert_eq!(
            Skew(5_000_000).attributes(Attributes::default()).expires,
            NEVER
        );
    }

    #[test]
    fn late_readings_do_not_count_and_drift_is_followed() {
        let mut estimate = SkewEstimate::default();
        for second in 100..400 {
            // This clock starts 40 s ahead, and gains 1%. It stalls for three seconds in every
            // seven.
            let ours = (second + 40) * SECOND + (second - 100) * SECOND / 100;
            let lag = [0, 0, 0, 0, 3, 2, 1][(second - 100) as usize % 7] * SECOND;
            estimate.observe(
                Moment(second * SECOND),
                Moment(140 * SECOND),
                Moment(ours + lag),
            );
            let error = estimate
                .get()
                .moment(Moment(second * SECOND))
                .0
                .abs_diff(ours);
            assert!(error <= SECOND / 10, "{error} µs off at second {second}");
        }
    }

    #[test]
    fn a_late_first_reading_leaves_clocks_that_agree_in_agreement() {
        let mut estimate = SkewEstimate::default();
        estimate.observe(
            Moment(100 * SECOND),
            Moment(100 * SECOND - 200),
            Moment(101 * SECOND),
        );
        assert_eq!(estimate.get(), Skew(0));
    }
}
