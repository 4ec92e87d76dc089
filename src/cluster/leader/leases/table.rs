//! The leader's record of each member's lease, and the rules for renewing it and letting it expire.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::cluster::leader::quorum::QuorumStreak;
use crate::cluster::rpc::{Grant, LeaseRefusal, LeaseRequest};
use crate::cluster::state::{Change, ClusterState, Member};
use crate::cluster::timing::{LEASE_DURATION, RENEWAL_INTERVAL};
use crate::placement::{Incarnation, NodeId};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// Added to a lease's duration, for clocks that run at different rates.
const CLOCK_DRIFT_MARGIN: Duration = Duration::from_millis(50);
/// How much longer a member may be silent if it has the last copy of a bucket that should have
/// more. Two nodes that fall silent together have more likely stalled than died.
const LAST_COPY_GRACE: Duration = Duration::from_secs(3);
/// A member that asks for leases but does not get the log cannot serve. After this long it gets no
/// more leases.
const MAX_LAG: Duration = Duration::from_secs(2);
/// The same, for a member that gets the log but is slow to apply it.
const MAX_APPLYING_LAG: Duration = Duration::from_secs(30);
/// A member that has been applying one map version for this long counts as slow.
const MIN_SLOW_LAG: Duration = Duration::from_millis(500);
/// A member counts as slow for this much longer, which is how long a primary waits for a stuck
/// stream.
const SLOW_EXPIRY: Duration = Duration::from_millis(2500);

/// A map version that a member has not applied.
#[derive(Clone, Copy)]
struct MapLag {
    version: u64,
    /// When the member was first seen to lack that version.
    since: Moment,
}

/// What this leader has seen of one member since the member last came up or went down.
pub struct LeaseRecord {
    /// The member's `since`, which is its incarnation while it is up.
    member_since: u64,
    created: Moment,
    /// When the member was last granted a lease or, while it is down, last asked for one.
    last_heard: Option<Moment>,
    /// The member is being declared down. That change may be committed at any later time, so the
    /// member gets no more leases in this incarnation.
    is_expired: bool,
    lag: Option<MapLag>,
    /// When the member was last found to be slow at applying the log.
    last_slow: Option<Moment>,
    /// When the member last asked for a lease while it was stopping or draining.
    last_request_while_leaving: Option<Moment>,
}

impl LeaseRecord {
    fn new(member_since: u64) -> Self {
        Self {
            member_since,
            created: clock::now(),
            last_heard: None,
            is_expired: false,
            lag: None,
            last_slow: None,
            last_request_while_leaving: None,
        }
    }

    pub fn note_heard(&mut self) {
        self.last_heard = Some(clock::now());
    }

    /// Records a request from a member that is leaving, and returns the time of the one before.
    pub fn note_leaving(&mut self, asked: Moment) -> Option<Moment> {
        self.last_request_while_leaving.replace(asked)
    }

    /// Answers a member that is up. `version` is the leader's map version.
    pub fn renew(&mut self, request: &LeaseRequest, version: u64, is_needed: bool) -> Grant {
        let now = clock::now();
        let lag = self.update_lag(request.applied, version, now);
        if request.is_applying && lag > MIN_SLOW_LAG {
            self.last_slow = Some(now);
        }
        if self.is_expired {
            return Grant::NotYet(LeaseRefusal::Expired);
        }
        let max_lag = if request.is_applying {
            MAX_APPLYING_LAG
        } else {
            MAX_LAG
        };
        if lag > max_lag {
            return Grant::CatchUp(version);
        }
        self.last_heard = Some(now);
        Grant::Lease {
            incarnation: Incarnation(self.member_since),
            version,
            is_needed,
        }
    }

    /// Returns how long the member has lacked one version. A member that keeps applying versions
    /// has little lag, even if it is always behind.
    fn update_lag(&mut self, applied: u64, version: u64, now: Moment) -> Duration {
        if self.lag.is_some_and(|lag| applied >= lag.version) {
            self.lag = None;
        }
        if self.lag.is_none() && applied < version {
            self.lag = Some(MapLag {
                version,
                since: now,
            });
        }
        self.lag.map_or(Duration::ZERO, |lag| now - lag.since)
    }

    fn was_heard_within(&self, period: Duration) -> bool {
        self.last_heard
            .is_some_and(|heard| heard.elapsed() < period)
    }

    /// How long the member has had no lease from a leader that was able to grant one.
    fn silence(&self, streak: QuorumStreak, now: Moment) -> Duration {
        let last_heard = self.last_heard.unwrap_or(self.created);
        now - last_heard.max(streak.began)
    }
}

#[derive(Default)]
pub struct LeaseTable(BTreeMap<NodeId, LeaseRecord>);

impl LeaseTable {
    /// The member's record, which starts afresh whenever the member comes up or goes down.
    pub fn record(&mut self, node: NodeId, member: &Member) -> &mut LeaseRecord {
        let record = self
            .0
            .entry(node)
            .or_insert_with(|| LeaseRecord::new(member.since));
        if record.member_since != member.since {
            *record = LeaseRecord::new(member.since);
        }
        record
    }

    fn get(&self, node: NodeId, member_since: u64) -> Option<&LeaseRecord> {
        self.0
            .get(&node)
            .filter(|record| record.member_since == member_since)
    }

    /// Whether the member is being declared down in this incarnation.
    pub fn is_expired(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.get(node, incarnation.0)
            .is_some_and(|record| record.is_expired)
    }

    /// Whether the member has recently been slow at applying the log.
    pub fn is_slow(&self, node: NodeId) -> bool {
        self.0
            .get(&node)
            .and_then(|record| record.last_slow)
            .is_some_and(|last_slow| last_slow.elapsed() < SLOW_EXPIRY)
    }

    /// Whether every member that is up has renewed on time, so that no lease is near its end.
    pub fn have_all_renewed(&self, state: &ClusterState) -> bool {
        state.up_members().all(|(id, member)| {
            self.get(id, member.since)
                .is_some_and(|record| record.was_heard_within(2 * RENEWAL_INTERVAL))
        })
    }

    /// Whether a member that is down is asking to come up.
    pub fn is_starting(&self, node: NodeId, member: &Member) -> bool {
        !member.up
            && self
                .get(node, member.since)
                .is_some_and(|record| record.was_heard_within(LEASE_DURATION))
    }

    /// Whether any member is on its way up or down.
    pub fn expects_change(&self, state: &ClusterState) -> bool {
        state.members.iter().any(|(id, member)| {
            self.is_starting(*id, member) || self.is_expired(*id, Incarnation(member.since))
        })
    }

    /// Finds a member whose lease has run out, or whose probation is over. It returns one change at
    /// a time, since taking a member down can leave another with a bucket's last copy.
    pub fn next_due_change(
        &mut self,
        state: &ClusterState,
        streak: QuorumStreak,
        now: Moment,
    ) -> Option<Change> {
        self.0.retain(|node, _| state.members.contains_key(node));
        for (node, member) in state.up_members() {
            let incarnation = Incarnation(member.since);
            let record = self.record(node, member);
            if streak.is_current(now) && record.silence(streak, now) > max_silence(state, node) {
                record.is_expired = true;
            }
            if record.is_expired {
                return Some(Change::Down { node, incarnation });
            }
            let seconds_up = (now - record.created).as_secs();
            if member.on_probation && seconds_up >= member.probation_seconds() {
                return Some(Change::EndProbation { node, incarnation });
            }
        }
        None
    }
}

/// How long a member may go without a lease before it is declared down.
fn max_silence(state: &ClusterState, node: NodeId) -> Duration {
    let has_last_copy = state.backups > 0 && state.counts().of(node).only_copies > 0;
    if has_last_copy {
        LEASE_DURATION + LAST_COPY_GRACE
    } else {
        LEASE_DURATION + CLOCK_DRIFT_MARGIN
    }
}
