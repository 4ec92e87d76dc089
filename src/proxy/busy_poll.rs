//! Decides whether a worker keeps looking at its sockets for a moment before it sleeps.
//!
//! Whoever writes to a sleeping worker pays for waking it, and then waits for it to wake. In a virtual machine
//! that is most of the cost of a small request. Polling spares both, at the price of this worker's CPU time.

use std::time::Duration;

/// A turn is heavy if it leaves more requests in flight, or moves more bytes. Then batches form by themselves, and
/// waking is a small part of their cost.
const LIGHT_REQUESTS: usize = 12;
const LIGHT_BYTES: u64 = 8 << 10;
const MAX_HEAVY: f32 = 0.25;
/// Polling must find something this often. It does not when requests are sparse, or need this core to be sent.
const MIN_FOUND: f32 = 0.5;
/// Otherwise this many turns go without after each poll in vain. The next shows whether that has changed.
const REST: u32 = 127;
/// About how many turns and polls the two shares are of. A burst must not end polling, which is what clears it.
const TURNS_REMEMBERED: f32 = 256.0;
const POLLS_REMEMBERED: f32 = 16.0;
const MAX_POLLS_SAVED: u32 = 20;

pub struct Turn {
    pub took: Duration,
    pub in_flight: usize,
    /// To and from clients, since the worker started.
    pub total_bytes: u64,
}

#[derive(Default)]
pub struct BusyPoll {
    /// Earned by the time that turns take, and spent by polling.
    credit: Duration,
    heavy: f32,
    found: f32,
    resting: u32,
    total_bytes: u64,
}

impl BusyPoll {
    /// Whether to poll after this turn, for up to `limit`.
    #[inline]
    pub fn is_due(&mut self, turn: Turn, limit: Duration) -> bool {
        let bytes = turn.total_bytes - std::mem::replace(&mut self.total_bytes, turn.total_bytes);
        blend(
            &mut self.heavy,
            turn.in_flight > LIGHT_REQUESTS || bytes > LIGHT_BYTES,
            TURNS_REMEMBERED,
        );
        self.credit = (self.credit + turn.took).min(limit * MAX_POLLS_SAVED);
        let is_rested = self.resting == 0;
        self.resting = self.resting.saturating_sub(1);
        is_rested && !limit.is_zero() && self.credit >= limit && self.heavy <= MAX_HEAVY
    }

    /// A poll that took its whole limit found nothing in time, even if it lost its core meanwhile.
    pub fn note(&mut self, polled: Duration, limit: Duration) {
        self.credit = self.credit.saturating_sub(polled.min(limit));
        blend(&mut self.found, polled < limit, POLLS_REMEMBERED);
        if polled >= limit && self.found < MIN_FOUND {
            self.resting = REST;
        }
    }
}

/// Rounds the smallest shares down, since arithmetic on subnormal numbers is slow.
#[inline]
fn blend(share: &mut f32, happened: bool, remembered: f32) {
    let blended = *share + (f32::from(happened) - *share) / remembered;
    *share = if blended < f32::EPSILON { 0.0 } else { blended };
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
        let poll = |_: &usize| {
            let turn = Turn {
                took,
                in_flight: load.in_flight,
                total_bytes: state.total_bytes + load.bytes,
            };
            state
                .is_due(turn, limit)
                .then(|| state.note(gap.min(limit), limit))
                .is_some()
        };
        (0..turns).filter(poll).count()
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
