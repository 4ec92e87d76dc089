//! One worker's part of the [`Budget`]. The worker adds to the shared totals only in large steps,
//! so a request touches no shared memory. A periodic *review* makes the figures exact, and closes
//! connections if need be.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::budget::{Budget, FULL, Pressure, SEVERE, Usage};
use super::shedding::{self, SHED_DOWN_TO, ShedCandidate};
use super::trimming::{HeapTrimmer, MAX_HELD_WHEN_IDLE};
use crate::runtime::clock::Moment;

/// A worker publishes its usage once one of the figures has changed by this much.
const PUBLISH_STEP: Usage = Usage {
    held: 1 << 20,
    paused: 1 << 20,
    expected: 4 << 20,
    requests: 1024,
};
/// Under severe pressure, large requests are still read while connections that are not paused hold
/// less than this.
const MIN_UNDER_WAY: usize = FULL / 8;
/// No more than this counts between two reviews, since a longer gap means that this process was not
/// running.
const MAX_REVIEW_INTERVAL: Duration = Duration::from_millis(250);

/// The size of the request that a connection is to read. Each size has its own queue of paused
/// connections.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadSize {
    Small,
    Large,
}

/// `Id` is how the worker names a connection.
pub struct Account<Id: Copy> {
    budget: Arc<Budget>,
    own: Usage,
    /// How much of the budget's totals came from this account.
    published: Usage,
    published_spare: usize,
    /// The budget's totals, when last read.
    total: Usage,
    pressure: Pressure,
    /// Connections whose reading is paused, oldest first, for each [`ReadSize`].
    paused: [VecDeque<Id>; 2],
    reviewed_at: Moment,
    /// For how long the pressure has been full.
    full_for: Duration,
    trimmer: HeapTrimmer,
}

impl<Id: Copy> Account<Id> {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self {
            budget,
            own: Usage::default(),
            published: Usage::default(),
            published_spare: 0,
            total: Usage::default(),
            pressure: Pressure::Low,
            paused: Default::default(),
            reviewed_at: Moment::default(),
            full_for: Duration::ZERO,
            trimmer: HeapTrimmer::default(),
        }
    }

    #[inline]
    pub fn pressure(&self) -> Pressure {
        self.pressure
    }

    /// The whole process's usage, give or take a step for each worker.
    #[inline]
    pub fn total(&self) -> Usage {
        self.total
    }

    /// How far the process is from severe pressure, if all that is expected arrives.
    pub fn headroom(&self) -> usize {
        SEVERE.saturating_sub(self.total.held + self.total.expected)
    }

    /// Reads what other workers have published. Call this once a turn.
    #[inline]
    pub fn refresh(&mut self) {
        self.total = self.budget.total();
        self.pressure = Pressure::of(self.total);
    }

    /// Changes what one connection counts for from `charged` to `usage`.
    #[inline]
    pub fn charge(&mut self, charged: &mut Usage, usage: Usage) {
        self.own.add(usage);
        self.own.subtract(*charged);
        *charged = usage;
        if self.own.held.abs_diff(self.published.held) >= PUBLISH_STEP.held
            || self.own.paused.abs_diff(self.published.paused) >= PUBLISH_STEP.paused
            || self.own.expected.abs_diff(self.published.expected) >= PUBLISH_STEP.expected
            || self.own.requests.abs_diff(self.published.requests) >= PUBLISH_STEP.requests
        {
            self.publish();
        }
    }

    #[cold]
    fn publish(&mut self) {
        self.budget.update(self.published, self.own);
        self.published = self.own;
        self.trimmer.note_held(self.own.held);
        self.refresh();
    }

    fn publish_spare(&mut self, spare: usize) {
        self.budget.update_spare(self.published_spare, spare);
        self.published_spare = spare;
    }

    /// Whether a connection may read now. A connection that was just resumed need not wait behind
    /// the others again.
    #[inline]
    pub fn admits(&self, size: ReadSize, was_resumed: bool) -> bool {
        self.can_afford(size) && (was_resumed || self.paused[size as usize].is_empty())
    }

    #[inline]
    fn can_afford(&self, size: ReadSize) -> bool {
        match (self.pressure, size) {
            (Pressure::Full, _) => false,
            // What paused connections hold is freed only by reading the rest of their requests, so
            // a few always go on.
            (Pressure::Severe, ReadSize::Large) => {
                self.total.held < self.total.paused + MIN_UNDER_WAY
            }
            _ => true,
        }
    }

    pub fn pause(&mut self, id: Id, size: ReadSize) {
        self.paused[size as usize].push_back(id);
    }

    /// The next paused connection that may go on.
    #[inline]
    pub fn next_resumed(&mut self) -> Option<Id> {
        let size = [ReadSize::Small, ReadSize::Large]
            .into_iter()
            .find(|&size| !self.paused[size as usize].is_empty() && self.can_afford(size))?;
        self.paused[size as usize].pop_front()
    }

    /// Starts a review, and returns the time that has passed since the last review.
    pub fn begin_review(&mut self, now: Moment) -> Duration {
        let interval = MAX_REVIEW_INTERVAL.min(now - self.reviewed_at);
        self.reviewed_at = now;
        if self.pressure == Pressure::Full {
            self.full_for += interval;
        } else {
            self.full_for = Duration::ZERO;
        }
        self.trimmer.note_interval(self.own.held, interval);
        interval
    }

    /// Publishes exact figures. `charges` has one for each connection that is still open,
    /// `overhead` is the bytes that belong to none of them, and `spare` is the bytes in the
    /// worker's spare buffers.
    pub fn end_review(
        &mut self,
        charges: impl Iterator<Item = Usage>,
        overhead: usize,
        spare: usize,
    ) {
        self.own = Usage {
            held: overhead,
            ..Usage::default()
        };
        for charge in charges {
            self.own.add(charge);
        }
        self.publish();
        self.publish_spare(spare);
        self.trimmer.trim_if_due(self.own.held, self.pressure);
    }

    /// Whether reviews must go on while the worker has nothing else to do, as when other workers
    /// may need its memory.
    pub fn needs_review(&self) -> bool {
        self.own.held >= MAX_HELD_WHEN_IDLE
            || self.trimmer.is_worth_trimming(self.own.held)
            || self.paused.iter().any(|queue| !queue.is_empty())
    }

    /// Chooses the connections to close. They stop counting at once, so that other workers close no
    /// more than they must.
    pub fn shed(&mut self, candidates: impl Iterator<Item = ShedCandidate<Id>>) -> Vec<Id> {
        let mut to_close = Vec::new();
        for candidate in shedding::closing_order(candidates, self.pressure, self.full_for) {
            if self.total.held <= SHED_DOWN_TO {
                break;
            }
            self.own.held -= candidate.held;
            self.publish();
            to_close.push(candidate.id);
        }
        to_close
    }
}

impl<Id: Copy> Drop for Account<Id> {
    fn drop(&mut self) {
        self.own = Usage::default();
        self.publish();
        self.publish_spare(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn holding(held: usize) -> Usage {
        Usage {
            held,
            ..Usage::default()
        }
    }

    /// Reviews every 50 ms until a connection is closed. Returns which, and after how many
    /// milliseconds.
    fn first_closed(candidates: &[ShedCandidate<u32>]) -> Option<(Vec<u32>, u64)> {
        let mut account = Account::new(Arc::default());
        (0..20_000).step_by(50).find_map(|millis| {
            account.begin_review(Moment(1000 * millis));
            account.end_review(
                candidates.iter().map(|candidate| holding(candidate.held)),
                0,
                0,
            );
            let so_far = |candidate: &ShedCandidate<u32>| ShedCandidate {
                stalled_for: candidate.stalled_for.min(Duration::from_millis(millis)),
                ..*candidate
            };
            Some((account.shed(candidates.iter().map(so_far)), millis))
                .filter(|(closed, _)| !closed.is_empty())
        })
    }

    fn reading(id: u32, mebibytes: usize) -> ShedCandidate<u32> {
        ShedCandidate {
            id,
            held: mebibytes * MIB,
            stalled_for: Duration::ZERO,
            is_link: false,
        }
    }

    fn stalled(id: u32, mebibytes: usize) -> ShedCandidate<u32> {
        ShedCandidate {
            stalled_for: Duration::MAX,
            ..reading(id, mebibytes)
        }
    }

    #[test]
    fn one_worker_may_use_the_whole_limit_and_the_others_feel_it() {
        let budget = Arc::<Budget>::default();
        let mut accounts: Vec<Account<u32>> =
            (0..64).map(|_| Account::new(budget.clone())).collect();
        let mut charged = Usage::default();
        for (held, pressure) in [
            (255, Pressure::Low),
            (256, Pressure::High),
            (384, Pressure::Severe),
            (512, Pressure::Full),
        ] {
            accounts[0].charge(&mut charged, holding(held * MIB));
            accounts[1].refresh();
            assert_eq!(
                [accounts[0].pressure(), accounts[1].pressure()],
                [pressure; 2]
            );
        }
        accounts.clear();
        assert_eq!(budget.held(), 0);
    }

    #[test]
    fn stalled_clients_go_first_and_those_that_read_only_as_a_last_resort() {
        assert_eq!(first_closed(&[stalled(0, 383)]), None);
        assert_eq!(first_closed(&[reading(0, 511)]), None);
        assert_eq!(
            first_closed(&[reading(0, 300), stalled(1, 40), stalled(2, 60)]),
            Some((vec![2], 5000))
        );
        assert_eq!(
            first_closed(&[reading(0, 500), stalled(1, 12)]),
            Some((vec![1], 1000))
        );
        let link = ShedCandidate {
            is_link: true,
            ..reading(0, 300)
        };
        assert_eq!(
            first_closed(&[link, reading(1, 20), reading(2, 200)]),
            Some((vec![2], 5200))
        );
    }

    #[test]
    fn requests_that_are_part_read_do_not_keep_each_other_paused() {
        let mut account = Account::new(Arc::default());
        let mut charged = Usage::default();
        for id in 0..4 {
            account.pause(id, ReadSize::Large);
        }
        account.charge(
            &mut charged,
            Usage {
                paused: 300 * MIB,
                ..holding(400 * MIB)
            },
        );
        assert_eq!(account.next_resumed(), None);
        account.charge(
            &mut charged,
            Usage {
                paused: 390 * MIB,
                ..holding(390 * MIB)
            },
        );
        assert_eq!(account.next_resumed(), Some(0));
    }

    #[test]
    fn paused_connections_resume_in_order_and_ahead_of_newcomers() {
        let mut account = Account::new(Arc::default());
        let mut charged = Usage::default();
        account.charge(&mut charged, holding(FULL));
        for (id, size) in [
            (7, ReadSize::Large),
            (5, ReadSize::Small),
            (3, ReadSize::Large),
        ] {
            assert!(!account.admits(size, false));
            account.pause(id, size);
        }
        assert_eq!(account.next_resumed(), None);
        account.charge(&mut charged, holding(SEVERE));
        assert_eq!(
            [account.next_resumed(), account.next_resumed()],
            [Some(5), None]
        );
        account.charge(&mut charged, holding(0));
        assert!(account.admits(ReadSize::Small, false) && !account.admits(ReadSize::Large, false));
        assert_eq!(
            [account.next_resumed(), account.next_resumed()],
            [Some(7), Some(3)]
        );
    }
}
