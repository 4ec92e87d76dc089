//! Decides whether a worker keeps looking at its sockets for a moment before it sleeps.
//!
//! Whoever writes to a sleeping worker pays for waking it, and then waits for it to wake. In a
//! virtual machine that is most of the cost of a small request. Polling spares both, at the price
//! of this worker's CPU time.

use std::time::Duration;

/// A turn is heavy if it leaves more requests in flight, or moves more bytes. Batches then form by
/// themselves, and waking is a small part of their cost.
const MAX_LIGHT_REQUESTS: usize = 12;
const MAX_LIGHT_BYTES: u64 = 8 << 10;
const MAX_HEAVY_SHARE: f32 = 0.25;
/// Polls must find something this often. They do not when requests are sparse, or when their
/// senders need this core.
const MIN_SUCCESS_SHARE: f32 = 0.5;
/// Below that share, each poll that finds nothing is followed by this many turns without a poll.
/// The next poll shows whether that has changed.
const TURNS_SKIPPED: u32 = 127;
/// About how many turns the share of heavy turns covers. It is long, so that a burst does not end
/// the polling that helps to clear it.
const TURNS_REMEMBERED: f32 = 256.0;
/// About how many polls the share of successes covers.
const POLLS_REMEMBERED: f32 = 16.0;
const MAX_POLLS_SAVED: u32 = 20;

/// How much work the last turn was.
pub struct TurnLoad {
    pub took: Duration,
    pub in_flight: usize,
    /// To and from clients, since the worker started.
    pub total_bytes: u64,
}

#[derive(Default)]
pub struct BusyPoll {
    /// The time left for polling. Turns earn it with the time that they take.
    credit: Duration,
    heavy_share: f32,
    success_share: f32,
    turns_to_skip: u32,
    total_bytes: u64,
}

impl BusyPoll {
    /// Whether to poll after this turn, for up to `limit`.
    #[inline]
    pub fn is_due(&mut self, turn: TurnLoad, limit: Duration) -> bool {
        let bytes = turn.total_bytes - self.total_bytes;
        self.total_bytes = turn.total_bytes;
        let is_heavy = turn.in_flight > MAX_LIGHT_REQUESTS || bytes > MAX_LIGHT_BYTES;
        update_share(&mut self.heavy_share, is_heavy, TURNS_REMEMBERED);
        self.credit = (self.credit + turn.took).min(limit * MAX_POLLS_SAVED);
        if self.turns_to_skip > 0 {
            self.turns_to_skip -= 1;
            return false;
        }
        !limit.is_zero() && self.credit >= limit && self.heavy_share <= MAX_HEAVY_SHARE
    }

    /// Takes note of a poll. A poll that took its whole limit found nothing in time, even if that
    /// is because it lost its core meanwhile.
    pub fn note(&mut self, polled: Duration, limit: Duration) {
        self.credit = self.credit.saturating_sub(polled.min(limit));
        update_share(&mut self.success_share, polled < limit, POLLS_REMEMBERED);
        if polled >= limit && self.success_share < MIN_SUCCESS_SHARE {
            self.turns_to_skip = TURNS_SKIPPED;
        }
    }
}

/// A moving average of how often something happens. The smallest shares are rounded down, because
/// arithmetic on subnormal numbers is slow.
#[inline]
fn update_share(share: &mut f32, happened: bool, remembered: f32) {
    let updated = *share + (f32::from(happened) - *share) / remembered;
    *share = if updated < f32::EPSILON { 0.0 } else { updated };
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Turns that are all alike, with times in microseconds.
    #[derive(Clone, Copy)]
    struct Load {
        took: u64,
        gap: u64,
        in_flight: usize,
        bytes: u64,
        limit: u64,
    }

    const CLOSE: Load = Load {
        took: 20,
        gap: 15,
        in_flight: 4,
        bytes: 300,
        limit: 50,
    };

    /// How many of the turns are followed by a poll.
    fn polls(state: &mut BusyPoll, load: Load, turns: usize) -> usize {
        let [took, gap, limit] = [load.took, load.gap, load.limit].map(Duration::from_micros);
        let mut polls = 0;
        for _ in 0..turns {
            let turn = TurnLoad {
                took,
                in_flight: load.in_flight,
                total_bytes: state.total_bytes + load.bytes,
            };
            if state.is_due(turn, limit) {
                state.note(gap.min(limit), limit);
                polls += 1;
            }
        }
        polls
    }

    #[test]
    fn it_polls_for_small_requests_that_come_close_together_and_stops_for_any_others() {
        let mut state = BusyPoll::default();
        for (other, trials) in [
            (Load { gap: 51, ..CLOSE }, 25),
            (
                Load {
                    in_flight: 13,
                    ..CLOSE
                },
                0,
            ),
            (
                Load {
                    bytes: 9 << 10,
                    ..CLOSE
                },
                0,
            ),
            (Load { limit: 0, ..CLOSE }, 0),
        ] {
            polls(&mut state, CLOSE, 500);
            assert_eq!(polls(&mut state, CLOSE, 3200), 3200);
            polls(&mut state, other, 500);
            assert_eq!(polls(&mut state, other, 3200), trials);
        }
    }

    #[test]
    fn neither_a_burst_nor_a_few_gaps_stop_it() {
        let mut state = BusyPoll::default();
        polls(&mut state, CLOSE, 500);
        assert_eq!(
            polls(
                &mut state,
                Load {
                    in_flight: 64,
                    ..CLOSE
                },
                50
            ),
            50
        );
        assert_eq!(polls(&mut state, Load { gap: 51, ..CLOSE }, 8), 8);
    }

    #[test]
    fn it_polls_no_longer_than_it_works_however_much_it_worked_before() {
        let mut state = BusyPoll::default();
        polls(
            &mut state,
            Load {
                took: 1000,
                ..CLOSE
            },
            10_000,
        );
        let polled = 40
            * polls(
                &mut state,
                Load {
                    took: 4,
                    gap: 40,
                    ..CLOSE
                },
                10_000,
            );
        assert!((40_000..=41_000).contains(&polled), "{polled}");
    }
}
