//! What an import allows of a key that the cluster alone would not. This is all of it:
//!
//! - A rollback may lose the item, if a write of the key was sent since the copy began. So may that
//!   write's delete, if it arrives after the node has given up on it.
//! - A `flush_all` may act several times while it runs, since each node flushes the old pool.
//! - A delayed flush acts up to two seconds early in the old pool.
//! - A pull learns a lifetime in whole seconds of another clock.

use std::time::Duration;

use super::model::{Exchange, KeyReply};
use super::timing::TimeRange;
use crate::simulation::machine::{MAX_SLOW_LATENCY, TICK};
use crate::simulation::workload::KeyRequest;

const SECOND: Duration = Duration::from_secs(1);
const MAX_EARLY_FLUSH: Duration = Duration::from_secs(2);
/// From the old server's reading of its clock to the node's.
const PULL_LATENCY: Duration = MAX_SLOW_LATENCY.saturating_add(TICK.saturating_mul(3));
/// A node gives up waiting for an old server after about this long.
const MAX_SILENCE: Duration = Duration::from_millis(1900);
/// No fault holds up a request for longer.
const MAX_STALL: Duration = Duration::from_secs(10);

/// When the operator's commands ran. Each took effect at some time within its range.
#[derive(Debug, Default)]
pub struct ImportTimeline {
    copies: Vec<CopyPhase>,
    pub finish: Option<TimeRange>,
    /// No old server gave out a higher CAS token.
    pub last_old_token: u64,
    /// When faults held up messages or processes.
    pub stalls: Vec<TimeRange>,
}

#[derive(Debug)]
struct CopyPhase {
    began: TimeRange,
    rollback: Option<TimeRange>,
}

impl ImportTimeline {
    /// A command that only changes the rate is ignored.
    pub fn note_copy(&mut self, began: TimeRange) {
        if self
            .copies
            .last()
            .is_none_or(|copy| copy.rollback.is_some())
        {
            let rollback = None;
            self.copies.push(CopyPhase { began, rollback });
        }
    }

    pub fn note_rollback(&mut self, during: TimeRange) {
        let copy = self.copies.last_mut().expect("a copy has begun");
        copy.rollback = Some(during);
    }

    /// The copy phase that certainly holds all of this time. The last one never ends.
    fn copy_around(&self, time: TimeRange) -> Option<&CopyPhase> {
        self.copies.iter().find(|copy| {
            copy.began.latest < time.earliest
                && copy
                    .rollback
                    .is_none_or(|rollback| time.latest < rollback.earliest)
        })
    }

    fn is_over_by(&self, time: Duration) -> bool {
        self.finish.is_some_and(|finish| finish.latest < time)
    }

    /// Widens the expiry of an item that was given its lifetime at some time in `request`, if the
    /// old pool may have stored it and a node may have pulled it.
    pub fn expiry(&self, request: TimeRange, expiry: TimeRange) -> TimeRange {
        let life = TimeRange {
            earliest: request.earliest,
            latest: expiry.latest,
        };
        let may_pull = |copy: &CopyPhase| {
            let latest = copy
                .rollback
                .map_or(Duration::MAX, |rollback| rollback.latest);
            life.overlaps(TimeRange {
                latest,
                ..copy.began
            })
        };
        if expiry == TimeRange::NEVER
            || self.copy_around(request).is_some()
            || !self.copies.iter().any(may_pull)
        {
            return expiry;
        }
        let stalls = self.stalls.iter().filter(|stall| stall.overlaps(life));
        let stall = stalls.map(|stall| stall.latest - stall.earliest).max();
        let lateness = SECOND + PULL_LATENCY + stall.unwrap_or_default();
        TimeRange {
            earliest: expiry.earliest.saturating_sub(SECOND),
            latest: expiry.latest.saturating_add(lateness),
        }
    }

    /// In the relay phase a delayed flush is memcached's, so an item that is stored just before it is
    /// due can outlast it.
    pub fn flush(&self, due: TimeRange) -> TimeRange {
        let early = early_flush(due);
        match self.copy_around(early) {
            Some(_) => due,
            None => early,
        }
    }

    /// The times in which a key's item may be lost. `writes` has when each write of the key was in
    /// flight, whatever came of it.
    pub fn loss_windows(&self, exchanges: &[Exchange], writes: &[TimeRange]) -> Vec<TimeRange> {
        let mut windows = Vec::new();
        for copy in &self.copies {
            let Some(rollback) = copy.rollback else {
                continue;
            };
            let phase = TimeRange {
                earliest: copy.began.earliest,
                latest: rollback.latest,
            };
            if writes.iter().any(|write| in_flight(*write).overlaps(phase)) {
                windows.push(rollback);
                let late = self.stalls.iter().filter(|stall| {
                    stall.overlaps(rollback) && stall.latest - stall.earliest >= MAX_SILENCE
                });
                windows.extend(late.map(|stall| TimeRange {
                    earliest: stall.latest.saturating_sub(PULL_LATENCY),
                    latest: stall.latest + PULL_LATENCY,
                }));
            }
        }
        for exchange in exchanges {
            let KeyRequest::Flush { delay } = exchange.request else {
                continue;
            };
            let ran = in_flight(exchange.during());
            let wait = Duration::from_secs(delay.into());
            let due = TimeRange {
                earliest: ran.earliest + wait,
                latest: ran.latest + wait,
            };
            let window = TimeRange {
                earliest: early_flush(due).earliest.max(ran.earliest),
                ..due
            };
            let is_out_of_reach = delay > 0 && self.has_no_old_copy(exchanges, window);
            if !self.is_over_by(window.earliest) && !is_out_of_reach {
                windows.push(window);
            }
        }
        windows
    }

    /// Whether a write has deleted the key's old copy, for all of this time.
    fn has_no_old_copy(&self, exchanges: &[Exchange], time: TimeRange) -> bool {
        exchanges.iter().any(|exchange| {
            let since_write = TimeRange {
                earliest: exchange.sent,
                ..time
            };
            exchange.request.is_key_write()
                && exchange.reply != KeyReply::OutcomeUnknown
                && exchange.answered < time.earliest
                && self.copy_around(since_write).is_some()
        })
    }
}

fn early_flush(due: TimeRange) -> TimeRange {
    TimeRange {
        earliest: due.earliest.saturating_sub(MAX_EARLY_FLUSH),
        ..due
    }
}

/// A request of unknown outcome has no end in the history, but it cannot outlast a stall.
fn in_flight(request: TimeRange) -> TimeRange {
    TimeRange {
        latest: request.latest.min(request.earliest + MAX_STALL),
        ..request
    }
}
