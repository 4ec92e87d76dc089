//! The limit on what one proxy or node holds in its connections' buffers. All of its workers share the limit. Each
//! keeps an [`Account`], and adds to the shared total only in large steps, so a request touches no shared memory.
//!
//! As the total rises, clients may have less under way, then their reading pauses, then those that have stopped
//! reading or sending are closed. A client that makes progress is closed only when all that has not helped.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::metrics::{Labels, Scrape};
use crate::runtime::clock::Moment;

const FULL: usize = 512 << 20;
const SEVERE: usize = FULL / 4 * 3;
const HIGH: usize = FULL / 2;
/// Closing clients stops here, a little way below the pressure that began it.
const RELIEVED: usize = SEVERE - FULL / 16;

/// Under severe pressure, large requests are still read while less than this is held by connections that are not paused.
const ALWAYS_UNDER_WAY: usize = FULL / 8;

/// A worker tells the others once one of its figures has changed by this much.
const STEP: Usage = Usage {
    held: 1 << 20,
    paused: 1 << 20,
    expected: 4 << 20,
    requests: 1024,
};

/// How long a peer may be stalled under severe pressure, and under full pressure.
const SEVERE_PATIENCE: Duration = Duration::from_secs(5);
const FULL_PATIENCE: Duration = Duration::from_secs(1);
/// Closing a stalled peer that holds less than this would not help.
const WORTH_CLOSING: usize = 16 << 10;
/// After this long at full pressure, clients are closed whether they are stalled or not.
const LAST_RESORT: Duration = Duration::from_secs(5);
/// From then on, the size from which a client is closed halves this often. So the largest clients of the process go
/// first, though no worker sees another's.
const HALVING: Duration = Duration::from_millis(100);
/// No more than this counts between two reviews, since a longer gap means that this process was not running.
const MAX_INTERVAL: Duration = Duration::from_millis(250);

/// A worker that holds this much goes on reviewing while it is idle, since other workers may need the room.
const WORTH_WATCHING: usize = 256 << 10;
/// The allocator keeps what a thread frees for that thread. This much is worth giving back to the kernel: at once under
/// pressure, and otherwise when the worker has stayed under half of its peak for a while.
const WORTH_TRIMMING: usize = 16 << 20;
/// So is this much once the worker holds next to nothing, or each worker could keep just under the larger amount.
const WORTH_TRIMMING_AT_REST: usize = 4 << 20;
const BEFORE_TRIMMING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    #[default]
    Low,
    /// Half of the limit is held or expected. Clients get smaller windows and smaller reads.
    High,
    /// Three quarters are held. Clients get one request at a time, and large requests wait to be read.
    Severe,
    /// All is held. Only large requests that have begun are read.
    Full,
}

/// What a connection, a worker or the whole process counts for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Bytes that are in memory, or set aside for a request that is being read.
    pub held: usize,
    /// The part of `held` that belongs to paused connections.
    pub paused: usize,
    /// The likely size of replies that are on their way.
    pub expected: usize,
    pub requests: usize,
}

/// The sums over all workers.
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

    /// The memory in the buffers of a proxy or a node, under `role`'s prefix.
    pub fn measure(&self, scrape: &Scrape, role: &str, labels: Labels<'_>) {
        for (state, bytes) in [("used", self.held()), ("spare", self.spare())] {
            scrape.gauge(
                &format!("{role}_buffer_bytes"),
                "Memory in connections' buffers and requests under way, and in buffers kept for reuse.",
                &[labels, &[("state", state)]].concat(),
                bytes as f64,
            );
        }
        let help = "The limit on buffers in use.";
        scrape.gauge(
            &format!("{role}_buffer_limit_bytes"),
            help,
            labels,
            Self::LIMIT as f64,
        );
    }

    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// Buffers that workers keep for reuse. They grow with the number of workers, so they are outside the limit.
    pub fn spare(&self) -> usize {
        self.spare.load(Relaxed)
    }
}

/// A connection, as a candidate for closing.
#[derive(Clone, Copy)]
pub struct Holder<Id = u32> {
    pub index: Id,
    pub held: usize,
    /// For how long its peer has neither taken its output nor gone on with a request that it began.
    pub stalled: Duration,
    /// A link serves many clients, so it is closed only if it is stalled.
    pub is_link: bool,
}

/// What a paused connection waits to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Small,
    Large,
}

/// One worker's part of a [`Budget`]. `Id` is how the worker names a connection.
pub struct Account<Id: Copy = u32> {
    budget: Arc<Budget>,
    own: Usage,
    /// How much of the budget's sums came from here.
    published: Usage,
    published_spare: usize,
    /// The budget's sums, when last read.
    total: Usage,
    pressure: Pressure,
    /// Connections whose reading is paused, oldest first, for each [`Need`].
    paused: [VecDeque<Id>; 2],
    reviewed: Moment,
    full_for: Duration,
    peak: usize,
    below_peak_for: Duration,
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
            reviewed: Moment::default(),
            full_for: Duration::ZERO,
            peak: 0,
            below_peak_for: Duration::ZERO,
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

    /// Takes in what other workers have published. Call it once a turn.
    #[inline]
    pub fn refresh(&mut self) {
        let Budget {
            held,
            paused,
            expected,
            requests,
            ..
        } = &*self.budget;
        self.total = Usage {
            held: held.load(Relaxed),
            paused: paused.load(Relaxed),
            expected: expected.load(Relaxed),
            requests: requests.load(Relaxed),
        };
        self.pressure = match self.total.held {
            held if held + self.total.expected < HIGH => Pressure::Low,
            ..SEVERE => Pressure::High,
            SEVERE..FULL => Pressure::Severe,
            _ => Pressure::Full,
        };
    }

    /// Changes what one connection counts for from `charged` to `usage`.
    #[inline]
    pub fn charge(&mut self, charged: &mut Usage, usage: Usage) {
        let old = std::mem::replace(charged, usage);
        self.own.held = self.own.held + usage.held - old.held;
        self.own.paused = self.own.paused + usage.paused - old.paused;
        self.own.expected = self.own.expected + usage.expected - old.expected;
        self.own.requests = self.own.requests + usage.requests - old.requests;
        if self.own.held.abs_diff(self.published.held) >= STEP.held
            || self.own.paused.abs_diff(self.published.paused) >= STEP.paused
            || self.own.expected.abs_diff(self.published.expected) >= STEP.expected
            || self.own.requests.abs_diff(self.published.requests) >= STEP.requests
        {
            self.publish();
        }
    }

    #[cold]
    fn publish(&mut self) {
        let (new, old) = (self.own, std::mem::replace(&mut self.published, self.own));
        self.budget
            .held
            .fetch_add(new.held.wrapping_sub(old.held), Relaxed);
        self.budget
            .paused
            .fetch_add(new.paused.wrapping_sub(old.paused), Relaxed);
        self.budget
            .expected
            .fetch_add(new.expected.wrapping_sub(old.expected), Relaxed);
        self.budget
            .requests
            .fetch_add(new.requests.wrapping_sub(old.requests), Relaxed);
        self.peak = self.peak.max(new.held);
        self.refresh();
    }

    fn publish_spare(&mut self, spare: usize) {
        let old = std::mem::replace(&mut self.published_spare, spare);
        self.budget
            .spare
            .fetch_add(spare.wrapping_sub(old), Relaxed);
    }

    /// Whether a connection may read now. One that was just resumed need not wait behind the others again.
    #[inline]
    pub fn admits(&self, need: Need, was_resumed: bool) -> bool {
        self.has_room_for(need) && (was_resumed || self.paused[need as usize].is_empty())
    }

    /// What paused connections hold is freed only by reading the rest of their requests, so a few of those always go on.
    #[inline]
    fn has_room_for(&self, need: Need) -> bool {
        match (self.pressure, need) {
            (Pressure::Full, _) => false,
            (Pressure::Severe, Need::Large) => {
                self.total.held < self.total.paused + ALWAYS_UNDER_WAY
            }
            _ => true,
        }
    }

    pub fn pause(&mut self, index: Id, need: Need) {
        self.paused[need as usize].push_back(index);
    }

    /// The next paused connection that may go on.
    #[inline]
    pub fn next_resumed(&mut self) -> Option<Id> {
        let is_due =
            |need: &Need| !self.paused[*need as usize].is_empty() && self.has_room_for(*need);
        let need = [Need::Small, Need::Large].into_iter().find(is_due)?;
        self.paused[need as usize].pop_front()
    }

    /// Starts a review, and returns the time that has passed since the last.
    pub fn begin_review(&mut self, now: Moment) -> Duration {
        let interval = MAX_INTERVAL.min(now - std::mem::replace(&mut self.reviewed, now));
        let is_full = self.pressure == Pressure::Full;
        self.full_for = if is_full {
            self.full_for + interval
        } else {
            Duration::ZERO
        };
        let is_below_peak = self.own.held < self.peak / 2;
        self.below_peak_for = if is_below_peak {
            self.below_peak_for + interval
        } else {
            Duration::ZERO
        };
        interval
    }

    /// Publishes exact figures. `charges` has one for each connection that is still open, and `overhead` is what
    /// belongs to none of them.
    pub fn end_review(
        &mut self,
        charges: impl Iterator<Item = Usage>,
        overhead: usize,
        spare: usize,
    ) {
        self.own = charges.fold(
            Usage {
                held: overhead,
                ..Usage::default()
            },
            |sum, charge| Usage {
                held: sum.held + charge.held,
                paused: sum.paused + charge.paused,
                expected: sum.expected + charge.expected,
                requests: sum.requests + charge.requests,
            },
        );
        self.publish();
        self.publish_spare(spare);
        let is_due = self.pressure > Pressure::Low || self.below_peak_for >= BEFORE_TRIMMING;
        if is_due && self.is_worth_trimming() {
            self.peak = self.own.held;
            crate::store::trim_system_heap();
        }
    }

    fn is_worth_trimming(&self) -> bool {
        let is_at_rest = self.own.held < WORTH_WATCHING;
        self.peak
            >= self.own.held
                + if is_at_rest {
                    WORTH_TRIMMING_AT_REST
                } else {
                    WORTH_TRIMMING
                }
    }

    /// Whether reviews must go on though nothing else happens.
    pub fn needs_review(&self) -> bool {
        self.own.held >= WORTH_WATCHING
            || self.is_worth_trimming()
            || self.paused.iter().any(|queue| !queue.is_empty())
    }

    /// The connections to close, largest first. They stop counting at once, so that other workers close no more
    /// than they must.
    pub fn shed(&mut self, holders: impl Iterator<Item = Holder<Id>>) -> Vec<Id> {
        let patience = match self.pressure {
            Pressure::Low | Pressure::High => return Vec::new(),
            Pressure::Severe => SEVERE_PATIENCE,
            Pressure::Full => FULL_PATIENCE,
        };
        let too_large = self
            .full_for
            .checked_sub(LAST_RESORT)
            .map_or(usize::MAX, |overdue| {
                FULL >> (overdue.as_millis() / HALVING.as_millis()).min(FULL.ilog2().into())
            });
        let is_stalled =
            |holder: &Holder<Id>| holder.stalled >= patience && holder.held >= WORTH_CLOSING;
        let mut candidates: Vec<Holder<Id>> = holders
            .filter(|holder| is_stalled(holder) || (!holder.is_link && holder.held >= too_large))
            .collect();
        candidates
            .sort_unstable_by_key(|holder| std::cmp::Reverse((is_stalled(holder), holder.held)));
        let mut closed = Vec::new();
        for holder in candidates {
            if self.total.held <= RELIEVED {
                break;
            }
            self.own.held -= holder.held;
            self.publish();
            closed.push(holder.index);
        }
        closed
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

    /// Reviews every 50 ms until a connection is closed. Returns which, and after how many milliseconds.
    fn first_closed(holders: &[Holder]) -> Option<(Vec<u32>, u64)> {
        let mut account = Account::new(Arc::default());
        (0..20_000).step_by(50).find_map(|millis| {
            account.begin_review(Moment(1000 * millis));
            account.end_review(holders.iter().map(|holder| holding(holder.held)), 0, 0);
            let so_far = |holder: &Holder| Holder {
                stalled: holder.stalled.min(Duration::from_millis(millis)),
                ..*holder
            };
            Some((account.shed(holders.iter().map(so_far)), millis))
                .filter(|(closed, _)| !closed.is_empty())
        })
    }

    fn reading(index: u32, mebibytes: usize) -> Holder {
        Holder {
            index,
            held: mebibytes * MIB,
            stalled: Duration::ZERO,
            is_link: false,
        }
    }

    fn stalled(index: u32, mebibytes: usize) -> Holder {
        Holder {
            stalled: Duration::MAX,
            ..reading(index, mebibytes)
        }
    }

    #[test]
    fn one_worker_may_use_the_whole_limit_and_the_others_feel_it() {
        let budget = Arc::<Budget>::default();
        let mut accounts: Vec<Account> = (0..64).map(|_| Account::new(budget.clone())).collect();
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
        let link = Holder {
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
        let (mut account, mut charged) = (Account::new(Arc::default()), Usage::default());
        (0..4).for_each(|index| account.pause(index, Need::Large));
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
        let (mut account, mut charged) = (Account::new(Arc::default()), Usage::default());
        account.charge(&mut charged, holding(FULL));
        for (index, need) in [(7, Need::Large), (5, Need::Small), (3, Need::Large)] {
            assert!(!account.admits(need, false));
            account.pause(index, need);
        }
        assert_eq!(account.next_resumed(), None);
        account.charge(&mut charged, holding(SEVERE));
        assert_eq!(
            [account.next_resumed(), account.next_resumed()],
            [Some(5), None]
        );
        account.charge(&mut charged, holding(0));
        assert!(account.admits(Need::Small, false) && !account.admits(Need::Large, false));
        assert_eq!(
            [account.next_resumed(), account.next_resumed()],
            [Some(7), Some(3)]
        );
    }
}
