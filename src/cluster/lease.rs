//! A node's lease: the time until which no other node can be given its buckets, and the loop that renews it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::agent::{Agent, Parting, RETRY, Seat};
use super::call::{Call, Grant, LeaseRequest};
use super::restore::{SUPERSEDED, is_superseded};
use super::state::{ClusterState, Intent};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

pub const LEASE: Duration = Duration::from_millis(1500);
pub const RENEWAL: Duration = Duration::from_millis(200);
const ASK_LIMIT: Duration = Duration::from_millis(500);
/// Longer than an election, and than a pause that a lease survives.
const MAX_SILENCE: Duration = Duration::from_secs(2);
/// How long a node goes without a lease before it says why, and again after that.
const COMPLAINT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Lease {
    until: AtomicU64,
    surrendered: AtomicBool,
    /// Lapses that are over. Held while `until` changes.
    past_lapses: Mutex<u64>,
}

impl Lease {
    /// `now` must be read after the request's bytes were. The request may then be served however long
    /// the thread is held up, because it was already waiting while the lease held.
    #[inline]
    pub fn covers(&self, now: Moment) -> bool {
        now.0 < self.until.load(Acquire)
    }

    /// How many times it has run out before it was renewed or given up.
    pub fn lapses(&self) -> u64 {
        let past = self.past_lapses.lock();
        *past + u64::from(self.has_lapsed(clock::now()))
    }

    /// For the simulation's checks, which run outside any node's clock.
    #[cfg(test)]
    pub fn past_lapses(&self) -> u64 {
        *self.past_lapses.lock()
    }

    fn has_lapsed(&self, now: Moment) -> bool {
        (1..=now.0).contains(&self.until.load(Acquire))
    }

    pub(super) fn revoke(&self) {
        let mut past = self.past_lapses.lock();
        *past += u64::from(self.has_lapsed(clock::now()));
        self.until.store(0, Release);
    }

    /// Revokes it for good, so that the node can be taken out of the map without waiting.
    pub(super) fn surrender(&self) {
        self.surrendered.store(true, Release);
        self.revoke();
    }

    fn extend(&self, until: Moment) {
        let (mut past, now) = (self.past_lapses.lock(), clock::now());
        if !self.surrendered.load(Acquire) && now < until {
            *past += u64::from(self.has_lapsed(now));
            self.until.fetch_max(until.0, Release);
        }
    }
}

/// Nodes whose clocks agree ask together, and so share one round of the leader's. Nothing depends on that.
fn next_renewal(asked: Moment) -> Moment {
    Moment((asked.0 + 1).next_multiple_of(RENEWAL.as_micros() as u64))
}

impl Agent {
    /// Asking for a lease is also how a node joins, and how it comes back. Ends when the node is out of
    /// the cluster.
    pub(super) async fn keep_lease(&self, seat: &Seat) -> Parting {
        let mut take = if self.disk.has_log() {
            Vec::new()
        } else {
            self.settings.take.clone()
        };
        let (mut was_draining, mut last_lease, mut quiet_until) =
            (false, Moment::default(), clock::now() + COMPLAINT);
        while !self.lease.surrendered.load(Acquire) {
            let (asked, state) = (clock::now(), self.state());
            let had_lease = asked - last_lease < LEASE;
            let member = state.as_ref().and_then(|state| state.members.get(&self.id));
            was_draining |= member.is_some_and(|member| member.intent == Intent::Drain);
            if was_draining && member.is_none() {
                return Parting::Removed(Ok(()));
            }
            // A leader of release 0.1.0 does not look at `last_boot`.
            if member.is_some_and(|member| is_superseded(member, self.boot, self.last_boot())) {
                return Parting::Outdated(self.outdated(seat, SUPERSEDED));
            }
            let applied = state.as_ref().map_or(0, |state| state.version);
            let request = LeaseRequest {
                node: self.id,
                boot: self.boot,
                last_boot: self.last_boot(),
                profile: self.own_profile(seat.consensus.roster().leader == Some(self.id)),
                applied,
                is_new: !self.disk.has_log(),
                is_unreached: seat.consensus.silence() > MAX_SILENCE,
                is_applying: seat.consensus.is_applying()
                    || seat.consensus.state().version > applied,
                take: take.clone(),
            };
            let trouble = match self.ask_leader(seat, Call::Lease(request), ASK_LIMIT).await {
                Ok(Grant::Lease {
                    incarnation,
                    version,
                    is_needed,
                }) => {
                    *seat.spared_in.lock() = (!is_needed).then_some(version);
                    take.clear();
                    if self.enter_incarnation(seat, incarnation, version).await {
                        if !self.lease.covers(clock::now()) {
                            tracing::info!(node = self.addr(), cluster = %seat.cluster, "serving under a lease");
                        }
                        self.lease.extend(asked + LEASE);
                        (last_lease, quiet_until) = (asked, asked + COMPLAINT);
                        sleep(next_renewal(asked) - clock::now()).await;
                    }
                    continue;
                }
                Ok(Grant::CatchUp(version)) if self.catch_up(version).await => continue,
                Ok(Grant::CatchUp(_)) => format!(
                    "the leader's log is not arriving; can other nodes reach {} (--advertise)?",
                    self.addr()
                ),
                Ok(Grant::NotYet(reason)) => reason,
                Ok(Grant::Never(reason)) if reason == SUPERSEDED => {
                    return Parting::Outdated(self.outdated(seat, SUPERSEDED));
                }
                Ok(Grant::Never(reason)) => return Parting::Removed(Err(reason)),
                // Only a drained node is removed while it is up.
                Ok(Grant::Removed) if was_draining || had_lease => return Parting::Removed(Ok(())),
                Ok(Grant::Removed) => {
                    return Parting::Removed(Err(
                        "this node was removed from its cluster while it was down, and has now erased its \
                         state; started once more, with --join, it comes back as a new member"
                            .to_owned(),
                    ));
                }
                Err(error) => format!(
                    "no leader with a quorum answers ({error}); `hashmask cluster status` says what to do"
                ),
            };
            tracing::debug!(node = self.addr(), "no lease: {trouble}");
            if asked >= quiet_until {
                tracing::warn!(node = self.addr(), "not serving: {trouble}");
                quiet_until = asked + COMPLAINT;
            }
            sleep(RETRY).await;
        }
        std::future::pending().await
    }

    /// Whether the node is in the incarnation that a lease is for, or soon gets there. Within an incarnation an older map is safe
    /// to serve by, since a primary stops serving a bucket before the map gives it to another.
    async fn enter_incarnation(&self, seat: &Seat, incarnation: u64, version: u64) -> bool {
        let is_within = |state: Arc<ClusterState>| self.incarnation_in(&state) == Some(incarnation);
        // The node may be in the middle of applying the newer of these.
        let has_entered =
            || self.state().is_some_and(is_within) && is_within(seat.consensus.state());
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::LeaseAwaitsMap) {
            return self.catch_up(version).await && has_entered();
        }
        if has_entered() {
            return true;
        }
        let is_current = self.catch_up(version).await;
        if is_current && !has_entered() {
            sleep(RETRY).await;
        }
        has_entered()
    }

    async fn catch_up(&self, version: u64) -> bool {
        timeout(RENEWAL, self.until(|state| state.version >= version))
            .await
            .is_ok()
    }
}
