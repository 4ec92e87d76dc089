//! The leader's record of each member's lease, and the rules for renewing it and letting it expire.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::cluster::consensus::Predecessor;
use crate::cluster::leader::quorum::QuorumStreak;
use crate::cluster::rpc::{Grant, LeaseRefusal, LeaseRequest};
use crate::cluster::state::{Change, ClusterState, Member};
use crate::cluster::timing::{DEFAULT_LEASE, with_clock_drift};
use crate::placement::{Incarnation, NodeId};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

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
    /// When the member can last have asked for a lease that an earlier leader granted.
    inherited: Option<Moment>,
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
            inherited: None,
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

    /// Renews the lease of a member that is up, or gives the answer that it gets instead. `version`
    /// is the leader's map version.
    pub fn renew(&mut self, request: &LeaseRequest, version: u64) -> Result<Incarnation, Grant> {
        let now = clock::now();
        let lag = self.update_lag(request.applied, version, now);
        if request.is_applying && lag > MIN_SLOW_LAG {
            self.last_slow = Some(now);
        }
        if self.is_expired {
            return Err(Grant::NotYet(LeaseRefusal::Expired));
        }
        let max_lag = if request.is_applying {
            MAX_APPLYING_LAG
        } else {
            MAX_LAG
        };
        if lag > max_lag {
            return Err(Grant::CatchUp(version));
        }
        self.last_heard = Some(now);
        Ok(Incarnation(self.member_since))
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

    /// Zero unless the member's only lease is an earlier leader's, and its age is known.
    fn inherited_silence(&self, now: Moment) -> Duration {
        let asked = self.inherited.filter(|_| self.last_heard.is_none());
        asked.map_or(Duration::ZERO, |asked| now - asked)
    }
}

#[derive(Default)]
pub struct LeaseTable {
    records: BTreeMap<NodeId, LeaseRecord>,
    /// The map version of a shortening of the lease, and when this leader first saw it.
    shortened: Option<(u64, Moment)>,
}

impl LeaseTable {
    /// The predecessor is the likeliest member to be dead, so its silence counts from its last
    /// possible lease. Every other member gets a whole lease in which to find the new leader.
    pub fn new(state: &ClusterState, predecessor: Option<Predecessor>) -> Self {
        let mut table = Self::default();
        if let Some(Predecessor { node, asked_by }) = predecessor
            && let Some(member) = state.members.get(&node)
        {
            table.record(node, member).inherited = Some(asked_by);
        }
        table
    }

    /// The member's record, which starts afresh whenever the member comes up or goes down.
    pub fn record(&mut self, node: NodeId, member: &Member) -> &mut LeaseRecord {
        let record = self
            .records
            .entry(node)
            .or_insert_with(|| LeaseRecord::new(member.since));
        if record.member_since != member.since {
            *record = LeaseRecord::new(member.since);
        }
        record
    }

    fn get(&self, node: NodeId, member_since: u64) -> Option<&LeaseRecord> {
        self.records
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
        self.records
            .get(&node)
            .and_then(|record| record.last_slow)
            .is_some_and(|last_slow| last_slow.elapsed() < SLOW_EXPIRY)
    }

    /// Whether every member that is up has renewed on time, so that no lease is near its end.
    pub fn have_all_renewed(&self, state: &ClusterState) -> bool {
        state.up_members().all(|(id, member)| {
            self.get(id, member.since).is_some_and(|record| {
                record.was_heard_within(2 * state.timers().renewal_interval())
            })
        })
    }

    /// Whether a member that is down is asking to come up.
    pub fn is_starting(&self, node: NodeId, member: &Member) -> bool {
        !member.up
            && self
                .get(node, member.since)
                .is_some_and(|record| record.was_heard_within(DEFAULT_LEASE))
    }

    /// Whether any member is on its way up or down, or the lease is being shortened.
    pub fn expects_change(&self, state: &ClusterState) -> bool {
        state.lease.earlier_millis.is_some()
            || state.members.iter().any(|(id, member)| {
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
        self.records
            .retain(|node, _| state.members.contains_key(node));
        let timers = state.timers();
        let could_be_found = now - streak.began > timers.time_to_find_leader();
        for (node, member) in state.up_members() {
            let incarnation = Incarnation(member.since);
            let record = self.record(node, member);
            let limit = max_silence(state, node);
            let has_run_out = record.silence(streak, now) > limit
                || (could_be_found && record.inherited_silence(now) > limit);
            if has_run_out && streak.is_current(now, timers) {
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
        self.end_of_earlier_leases(state, now)
    }

    /// Every lease that is granted after this leader has seen a shortening is a short one.
    fn end_of_earlier_leases(&mut self, state: &ClusterState, now: Moment) -> Option<Change> {
        let lease = state.lease;
        lease.earlier_millis?;
        self.shortened.take_if(|(since, _)| *since != lease.since);
        let (since, seen) = *self.shortened.get_or_insert((lease.since, now));
        (now - seen > with_clock_drift(lease.longest()))
            .then_some(Change::EndEarlierLeases { since })
    }
}

/// How long a member may go without a lease before it is declared down.
fn max_silence(state: &ClusterState, node: NodeId) -> Duration {
    let has_last_copy = state.backups > 0 && state.counts().of(node).only_copies > 0;
    let lease = state.lease.longest();
    #[cfg(test)]
    let lease = if crate::simulation::has_fault(crate::simulation::PlantedFault::ShortenLeaseAtOnce)
    {
        state.lease.duration()
    } else {
        lease
    };
    if has_last_copy {
        lease + LAST_COPY_GRACE
    } else {
        with_clock_drift(lease)
    }
}
