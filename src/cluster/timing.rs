//! The timers that the leader and the members must agree on, or that many loops share.

use std::ops::RangeInclusive;
use std::time::Duration;

/// Also the only lease that release 0.1.0 knows.
pub const DEFAULT_LEASE: Duration = Duration::from_millis(1500);
const LEASES: RangeInclusive<Duration> = Duration::from_millis(300)..=Duration::from_secs(10);
/// The pause before a failed call or commit is tried again.
pub const RETRY_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("a lease is from 300ms to 10s")]
pub struct InvalidLease;

/// Returns the lease in milliseconds.
pub fn check_lease(lease: Duration) -> Result<u64, InvalidLease> {
    if LEASES.contains(&lease) {
        Ok(lease.as_millis() as u64)
    } else {
        Err(InvalidLease)
    }
}

/// How long after it was asked for a lease has certainly run out, on a clock that may run 3% faster
/// than its holder's.
pub fn with_clock_drift(lease: Duration) -> Duration {
    lease + lease / 30
}

/// The timers that follow from a cluster's lease. They shrink with a lease that is shorter than the
/// default, and do not grow with a longer one. The figures here are for the default.
#[derive(Clone, Copy, Debug)]
pub struct Timers {
    lease: Duration,
}

impl Timers {
    pub fn new(lease: Duration) -> Self {
        Self { lease }
    }

    fn scaled(self, millis: u64) -> Duration {
        let lease = self.lease.min(DEFAULT_LEASE).as_micros() as u64;
        Duration::from_micros(millis * lease / DEFAULT_LEASE.as_millis() as u64)
    }

    /// How long a lease lasts, counted from when the member asked for it.
    pub fn lease(self) -> Duration {
        self.lease
    }

    /// How often a member asks for a new lease.
    pub fn renewal_interval(self) -> Duration {
        self.scaled(200)
    }

    /// How long a member waits for an answer. One request to a lost leader then cannot take up the
    /// [time to find the next](Self::time_to_find_leader).
    pub fn request_timeout(self) -> Duration {
        self.scaled(500)
    }

    /// The pause before a member asks again for a lease that it did not get.
    pub fn renewal_retry_interval(self) -> Duration {
        self.scaled(50)
    }

    /// A voter starts an election once the leader has been silent for this long. The election then
    /// ends before any lease does.
    pub fn election_timeout(self) -> Duration {
        self.scaled(600)
    }

    /// The most that is added to each wait for an election, so that voters seldom start together.
    pub fn election_jitter(self) -> Duration {
        self.scaled(120)
    }

    /// A voter agrees to a pre-vote after this much silence. It is a little less than the election
    /// timeout, so that the first voter to time out finds the others ready.
    pub fn pre_vote_silence(self) -> Duration {
        self.scaled(450)
    }

    /// A leader with more than this between two checks of its quorum was itself paused.
    pub fn max_round_gap(self) -> Duration {
        self.scaled(700)
    }

    /// How long a request for a lease shows that its member can reach the leader. This is well
    /// under a lease, so that a leader that nobody can connect to finds that out before it declares
    /// anyone down.
    pub fn contact_timeout(self) -> Duration {
        self.scaled(1000)
    }

    /// How long a deposed leader has to find its successor, before that may declare it down.
    pub fn time_to_find_leader(self) -> Duration {
        self.scaled(750)
    }
}
