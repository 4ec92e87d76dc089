//! Grants leases, and declares a node down once its lease has certainly run out.
//!
//! A lease is granted only after a quorum has confirmed this leader since the request came, so it was asked
//! for before any later leader was elected. Each leader therefore waits one lease before it condemns anyone.
//!
//! A grant need not wait for this leader's own commits to be applied. A node loses a bucket that it has not given up
//! only by going down, and it is marked as condemned before that is proposed.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::Leader;
use super::voters::{can_spare, heir};
use crate::cluster::call::{Grant, LeaseRequest};
use crate::cluster::change::{Change, Progress, Verdict};
use crate::cluster::consensus::NotLeading;
use crate::cluster::lease::{LEASE, RENEWAL};
use crate::cluster::restore::{SUPERSEDED, is_superseded};
use crate::cluster::state::{ClusterState, Intent, Member};
use crate::placement::NodeId;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// For clocks that run at different rates.
const MARGIN: Duration = Duration::from_millis(50);
/// A leader with this long between two rounds was itself paused, which also ends a run.
const MAX_GAP: Duration = Duration::from_millis(700);
/// How long a request waits for others that can share its round.
const GATHERING: Duration = Duration::from_millis(5);
const CHECK: Duration = Duration::from_millis(25);
/// A node that asks for leases but does not get the log cannot serve, and is treated as silent.
const MAX_LAG: Duration = Duration::from_secs(2);
/// For one that gets the log, and is slow to apply it.
const MAX_APPLYING_LAG: Duration = Duration::from_secs(30);
/// A backup confirms nothing while it waits for the map that its stream needs. One that has been applying a map for
/// this long is not taken for unreachable, and nor is it for a stream's patience afterwards.
const SLOW_APPLYING: Duration = Duration::from_millis(500);
const STREAM_PATIENCE: Duration = Duration::from_millis(2500);
/// How much longer a node may be silent when it has the last copy of a bucket that should have more. Two
/// nodes that fall silent together have more likely stalled than died.
const LAST_COPY_GRACE: Duration = Duration::from_secs(3);

/// Silence is the others' fault only while most voters have asked for a lease within this time. It is well
/// under a lease, so that a leader that cannot be connected to finds that out before it condemns anyone.
const ASKED_LATELY: Duration = Duration::from_secs(1);

/// Rounds of confirming the quorum. Requests that arrive together share one.
pub(super) struct Quorum {
    wanted: Notify,
    started: Mutex<u64>,
    confirmed: watch::Sender<u64>,
    /// When the present run of confirmed rounds began, and when the last round ended. No lease can be
    /// granted in a round that fails, so silence counts only within such a run.
    run: Mutex<(Moment, Moment)>,
    /// When each node last asked for a lease. Confirming uses only connections that the leader made.
    askers: Mutex<BTreeMap<NodeId, Moment>>,
}

impl Quorum {
    pub fn new() -> Self {
        let now = clock::now();
        Self {
            wanted: Notify::new(),
            started: Mutex::new(0),
            confirmed: watch::Sender::new(0),
            run: Mutex::new((now, now)),
            askers: Mutex::default(),
        }
    }

    pub async fn confirm(&self) -> Result<(), NotLeading> {
        let started = *self.started.lock();
        self.wanted.notify_one();
        let mut confirmed = self.confirmed.subscribe();
        timeout(MAX_GAP, confirmed.wait_for(|round| *round > started))
            .await
            .map(drop)
            .map_err(|_| NotLeading)
    }
}

/// What this leader has seen of one member since that member last came up or went down.
pub(super) struct Vigil {
    since: u64,
    began: Moment,
    /// When it was last granted a lease or, while it is down, last asked for one.
    heard: Option<Moment>,
    /// Its fall has been proposed and may yet be committed, so it gets no more leases.
    condemned: bool,
    /// A version that it lacked, and since when.
    lag: Option<(u64, Moment)>,
    /// When it was last found to be slow at applying the log.
    slow_at: Option<Moment>,
    /// When it last asked for a lease while it was leaving.
    asked_leaving: Option<Moment>,
}

#[derive(Default)]
pub(super) struct Vigils(BTreeMap<NodeId, Vigil>);

impl Vigils {
    fn over(&mut self, node: NodeId, since: u64) -> &mut Vigil {
        let fresh = || Vigil {
            since,
            began: clock::now(),
            heard: None,
            condemned: false,
            lag: None,
            slow_at: None,
            asked_leaving: None,
        };
        let vigil = self.0.entry(node).or_insert_with(fresh);
        if vigil.since != since {
            *vigil = fresh();
        }
        vigil
    }

    fn of(&self, node: NodeId, member: &Member) -> Option<&Vigil> {
        self.0
            .get(&node)
            .filter(|vigil| vigil.since == member.since)
    }

    fn is_slow(&self, node: NodeId) -> bool {
        self.0
            .get(&node)
            .and_then(|vigil| vigil.slow_at)
            .is_some_and(|slow_at| slow_at.elapsed() < STREAM_PATIENCE)
    }

    /// Whether no lease is anywhere near running out.
    fn have_all_renewed(&self, state: &ClusterState) -> bool {
        state
            .members
            .iter()
            .filter(|(_, member)| member.up)
            .all(|(id, member)| {
                let heard = self.of(*id, member).and_then(|vigil| vigil.heard);
                heard.is_some_and(|heard| heard.elapsed() < 2 * RENEWAL)
            })
    }

    /// Whether a member that is down is asking to come up.
    pub fn is_starting(&self, node: NodeId, member: &Member) -> bool {
        let heard = self.of(node, member).and_then(|vigil| vigil.heard);
        !member.up && heard.is_some_and(|heard| heard.elapsed() < LEASE)
    }

    /// Whether a member is on its way up or down.
    pub fn expect_change(&self, state: &ClusterState) -> bool {
        state.members.iter().any(|(id, member)| {
            self.is_starting(*id, member)
                || self.of(*id, member).is_some_and(|vigil| vigil.condemned)
        })
    }
}

impl Leader {
    pub(super) async fn confirm_quorum(&self) -> Infallible {
        loop {
            let round = {
                let mut started = self.quorum.started.lock();
                *started += 1;
                *started
            };
            let is_confirmed = self.consensus.confirm().await.is_ok();
            let (now, (steady_since, last)) = (clock::now(), *self.quorum.run.lock());
            let steady_since = if is_confirmed && now - last <= MAX_GAP {
                steady_since
            } else {
                now
            };
            *self.quorum.run.lock() = (steady_since, now);
            if is_confirmed {
                self.quorum.confirmed.send_replace(round);
            }
            if is_confirmed {
                let _ = timeout(RENEWAL, self.quorum.wanted.notified()).await;
            }
            sleep(if is_confirmed { GATHERING } else { CHECK }).await;
            // The next round answers all who have asked so far.
            self.quorum.wanted.notified().now_or_never();
        }
    }

    pub async fn grant(&self, request: LeaseRequest) -> Result<Grant, NotLeading> {
        let asked = clock::now();
        self.quorum.askers.lock().insert(request.node, asked);
        self.quorum.confirm().await?;
        let (state, node) = (self.consensus.state(), request.node);
        let change = match state.members.get(&node) {
            None if !request.is_new => return Ok(Grant::Removed),
            Some(member) if is_superseded(member, request.boot, request.last_boot) => {
                return Ok(Grant::Never(SUPERSEDED.to_owned()));
            }
            Some(member) if member.boot == request.boot => {
                let mut vigils = self.vigils.lock();
                let vigil = vigils.over(node, member.since);
                if request.is_unreached {
                    let addr = &member.profile.addr;
                    return Ok(Grant::NotYet(format!(
                        "the leader cannot connect to {addr} (--advertise)"
                    )));
                }
                if member.up {
                    let is_needed = member.intent != Intent::Stay
                        && self.is_needed(&state, node, vigil.asked_leaving.replace(asked));
                    return Ok(renew(vigil, &request, state.version, is_needed));
                }
                vigil.heard = Some(clock::now());
                if request.applied < member.since {
                    return Ok(Grant::CatchUp(member.since));
                }
                Change::Up {
                    node,
                    since: member.since,
                    take: request.take,
                }
            }
            // It may be a copy of a node that is still running, and still has a lease.
            Some(member) if member.up && member.profile.addr != request.profile.addr => {
                return Ok(Grant::NotYet(format!(
                    "this member is still up at {}",
                    member.profile.addr
                )));
            }
            _ => match request
                .take
                .iter()
                .try_for_each(|bucket| state.known(*bucket).map(drop))
            {
                Ok(()) => Change::Enrol {
                    node,
                    boot: request.boot,
                    profile: request.profile,
                    returning: !request.is_new,
                },
                Err(reason) => return Ok(Grant::Never(format!("--take: {reason}"))),
            },
        };
        if let Err(reason) = state.check(&change) {
            return Ok(Grant::NotYet(reason));
        }
        let verdict = self.consensus.commit(change).await?;
        let state = self.consensus.state();
        if let Some(member) = state.members.get(&node).filter(|_| verdict.is_ok()) {
            tracing::info!(
                node = member.profile.addr,
                "a node is {}",
                if member.up { "up" } else { "starting" }
            );
            self.vigils.lock().over(node, member.since).heard = Some(clock::now());
        }
        Ok(verdict.map_or_else(Grant::NotYet, |()| Grant::CatchUp(state.version)))
    }

    /// Whether a leaving node's exit could cost the quorum. Only voters that have asked for a lease since that node
    /// last did count as alive.
    fn is_needed(&self, state: &ClusterState, node: NodeId, since: Option<Moment>) -> bool {
        !can_spare(state, &self.consensus.roster(), node, |voter| {
            self.has_asked_since(voter, since)
        })
    }

    /// Whether `node` is known to have been alive after `since`.
    pub(super) fn has_asked_since(&self, node: NodeId, since: Option<Moment>) -> bool {
        let askers = self.quorum.askers.lock();
        node == self.id
            || since
                .zip(askers.get(&node))
                .is_some_and(|(since, asked)| *asked > since)
    }

    /// Commits what a member says of itself.
    pub async fn accept(&self, change: Change) -> Result<Verdict, NotLeading> {
        match change {
            // One that is about to lose its buckets must not first drop their backups.
            Change::Progress {
                node, incarnation, ..
            } if self
                .vigils
                .lock()
                .0
                .get(&node)
                .is_some_and(|vigil| vigil.since == incarnation && vigil.condemned) =>
            {
                Err(NotLeading)
            }
            Change::Progress {
                node,
                incarnation,
                mut events,
            } => {
                events.retain(|event| !matches!(event, Progress::Unreachable(peer) if self.vigils.lock().is_slow(*peer)));
                if events.is_empty() {
                    return Ok(Ok(()));
                }
                self.consensus
                    .commit(Change::Progress {
                        node,
                        incarnation,
                        events,
                    })
                    .await
            }
            Change::Stop { .. } | Change::Down { .. } => self.consensus.commit(change).await,
            _ => Ok(Err("a member cannot propose that".to_owned())),
        }
    }

    pub(super) async fn detect_failures(&self) -> Infallible {
        loop {
            let is_calm = self.vigils.lock().have_all_renewed(&self.consensus.state());
            sleep(if is_calm { RENEWAL } else { CHECK }).await;
            if !self.is_reached() {
                self.make_way().await;
            } else if let Some(change) = self.judge() {
                if let Change::Down { node, .. } = change {
                    tracing::warn!(
                        node = self.consensus.state().addr(node),
                        "a node's lease ran out; promoting its backups"
                    );
                }
                let _ = self.consensus.commit(change).await;
            }
        }
    }

    fn is_reached(&self) -> bool {
        let (voters, mut askers) = (self.consensus.voters(), self.quorum.askers.lock());
        askers.retain(|_, asked| asked.elapsed() < ASKED_LATELY);
        2 * voters
            .iter()
            .filter(|voter| **voter == self.id || askers.contains_key(voter))
            .count()
            > voters.len()
    }

    /// For a leader that voters follow, but cannot ask for leases.
    async fn make_way(&self) {
        let (steady_since, last_round) = *self.quorum.run.lock();
        if last_round - steady_since > ASKED_LATELY
            && let (state, roster) = (self.consensus.state(), self.consensus.roster())
            && let Some(heir) = heir(&state, &roster, self.id)
        {
            tracing::warn!("most voters cannot connect to this node; passing on the lead");
            self.consensus.abdicate_to(heir, state.addr(heir)).await;
            sleep(RENEWAL).await;
        }
    }

    /// One change at a time, since each alters what the next would cost.
    fn judge(&self) -> Option<Change> {
        let (state, now, (steady_since, last_round)) = (
            self.consensus.state(),
            clock::now(),
            *self.quorum.run.lock(),
        );
        let mut vigils = self.vigils.lock();
        vigils.0.retain(|node, _| state.members.contains_key(node));
        state
            .members
            .iter()
            .filter(|(_, member)| member.up)
            .find_map(|(&node, member)| {
                let (vigil, incarnation) = (vigils.over(node, member.since), member.since);
                let silence = now - vigil.heard.unwrap_or(vigil.began).max(steady_since);
                let has_last_copy = state.backups > 0 && state.tally().of(node).only_copies > 0;
                vigil.condemned |= now - last_round < MAX_GAP
                    && silence > LEASE + MARGIN
                    && (silence > LEASE + LAST_COPY_GRACE || !has_last_copy);
                let has_proved_itself =
                    member.on_probation && (now - vigil.began).as_secs() >= member.probation();
                if vigil.condemned {
                    Some(Change::Down { node, incarnation })
                } else {
                    has_proved_itself.then_some(Change::EndProbation { node, incarnation })
                }
            })
    }
}

fn renew(vigil: &mut Vigil, request: &LeaseRequest, version: u64, is_needed: bool) -> Grant {
    let (now, applied) = (clock::now(), request.applied);
    vigil.lag = vigil
        .lag
        .filter(|(lacked, _)| applied < *lacked)
        .or((applied < version).then_some((version, now)));
    if request.is_applying
        && vigil
            .lag
            .is_some_and(|(_, since)| now - since > SLOW_APPLYING)
    {
        vigil.slow_at = Some(now);
    }
    let max_lag = if request.is_applying {
        MAX_APPLYING_LAG
    } else {
        MAX_LAG
    };
    if vigil.condemned {
        Grant::NotYet("its lease ran out, and its buckets are going to their backups".to_owned())
    } else if vigil.lag.is_some_and(|(_, since)| now - since > max_lag) {
        Grant::CatchUp(version)
    } else {
        vigil.heard = Some(now);
        Grant::Lease {
            incarnation: vigil.since,
            version,
            is_needed,
        }
    }
}
