//! A node's agent in the cluster: it takes a seat in Raft, passes each new state to the node, keeps the
//! node's lease, reports its progress, and leads when elected.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{sleep, timeout};

use super::absence::Absences;
use super::addresses::Sockets;
use super::call::{Call, CallFailure, NodeReport};
use super::change::{Change, Progress, Verdict};
use super::chart::MapCache;
use super::consensus::{Consensus, Identity, StateDir};
use super::leader::Leader;
use super::lease::Lease;
use super::peers::{CallError, ControlClient};
use super::restore::{Outdated, next_boot};
use super::state::{ClusterState, NodeProfile};
use super::warnings::Warnings;
use crate::hot::HotKey;
use crate::net::auth::Credentials;
use crate::net::peer::handshake::Hello;
use crate::net::peer::message;
use crate::placement::{Bucket, ClusterId, NodeId};
use crate::runtime;
use crate::runtime::clock::Moment;
use crate::runtime::offload;

pub(super) const RETRY: Duration = Duration::from_millis(50);
pub(super) const PROPOSAL_LIMIT: Duration = Duration::from_secs(1);
/// How long a node that has given up its buckets goes on saying "not mine", for proxies that are behind.
pub(super) const FAREWELL: Duration = Duration::from_millis(400);

const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// Bounds the time that one proposal takes to encode and decode.
const MAX_EVENTS: usize = 2048;

/// The node, as its agent sees it. What goes through its buckets may be called on any thread.
pub trait LocalNode: Send + Sync {
    /// Brings the node's buckets in line with `state`. `incarnation` is `None` while this process is not up in it.
    fn apply(&self, state: &Arc<ClusterState>, incarnation: Option<u64>);
    /// The node is to be a new member. It holds nothing until the next `apply`.
    fn change_id(&self, id: NodeId);
    fn report(&self, with_buckets: bool) -> NodeReport;
    /// The buckets that were flushed, or `None` if that may not last. None is flushed after `not_after`.
    fn flush(
        &self,
        buckets: &[Bucket],
        delay: i32,
        not_after: Moment,
    ) -> BoxFuture<'static, Option<Vec<Bucket>>>;
    fn limits(&self) -> NodeLimits;
    fn stats(&self) -> Vec<(&'static str, u64)>;
    fn hot_keys(&self) -> Vec<HotKey>;
}

/// A node's limits, in bytes.
pub struct NodeLimits {
    pub memory: u64,
    pub max_item: u64,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub profile: NodeProfile,
    pub join: Vec<String>,
    /// These two count only if this node founds a cluster.
    pub backups: Option<usize>,
    pub buckets: Option<u32>,
    pub take: Vec<Bucket>,
    pub credentials: Credentials,
}

/// Why an agent stopped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StopReason {
    Drained,
    Failed(String),
}

/// How an agent's run ends.
pub enum AgentExit {
    Ended(StopReason),
    /// Its state directory was an old copy, so the node goes on as a new member, with this agent.
    Replaced(Arc<Agent>),
}

/// Why a node gives up its seat.
pub(super) enum Parting {
    Outdated(Outdated),
    Failed(String),
    /// With the reason, unless it was drained.
    Removed(Result<(), String>),
    Recover,
    /// The cluster that it was joining is gone.
    Orphaned,
}

/// A node's place in one cluster. `cluster recover` gives it another.
pub(super) struct Seat {
    pub cluster: ClusterId,
    pub consensus: Arc<Consensus>,
    pub leader: Mutex<Option<Arc<Leader>>>,
    pub absences: Arc<Mutex<Absences>>,
    /// The map version of the last lease, unless the leader said with it that the quorum needs this node.
    pub spared_in: Mutex<Option<u64>>,
    /// Where a leader last answered, or was last said to be.
    hint: Mutex<Option<String>>,
}

pub struct Agent {
    pub(super) id: NodeId,
    pub(super) boot: u64,
    /// What the state directory held when this process started.
    found: Option<Identity>,
    pub(super) settings: Settings,
    pub(super) disk: StateDir,
    pub(super) host: Arc<dyn LocalNode>,
    pub(super) lease: Arc<Lease>,
    pub(super) peers: Arc<ControlClient>,
    pub(super) seat: Mutex<Option<Arc<Seat>>>,
    /// The state that the node acts on.
    pub(super) applied: watch::Sender<Option<Arc<ClusterState>>>,
    pub(super) maps: MapCache,
    pub(super) queries: offload::Queue,
    pub(super) recover: Notify,
    pub(super) warnings: Warnings,
    pub(super) is_replaced: AtomicBool,
    /// Where members that asked for a lease were, until the state says where they are.
    pub(super) callers: Mutex<Sockets>,
}

impl Agent {
    /// The id that a node on this disk has, or a new one. It fits a JSON number exactly.
    pub fn id_on(disk: &StateDir) -> NodeId {
        disk.identity()
            .map_or_else(|| NodeId(runtime::random() >> 11), |identity| identity.node)
    }

    pub fn new(
        id: NodeId,
        settings: Settings,
        disk: StateDir,
        host: Arc<dyn LocalNode>,
        lease: Arc<Lease>,
    ) -> Arc<Self> {
        let found = disk.identity();
        let boot = found.map_or(1, |identity| next_boot(identity.boot));
        let peers = Arc::new(ControlClient::new(settings.credentials.clone()));
        let (seat, applied, maps, queries, recover, is_replaced, callers, warnings) =
            Default::default();
        Arc::new(Self {
            id,
            boot,
            found,
            settings,
            disk,
            host,
            lease,
            peers,
            seat,
            applied,
            maps,
            queries,
            recover,
            is_replaced,
            callers,
            warnings,
        })
    }

    pub fn addr(&self) -> &str {
        &self.settings.profile.addr
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.disk.identity().map(|identity| identity.cluster)
    }

    pub fn state(&self) -> Option<Arc<ClusterState>> {
        self.applied.borrow().clone()
    }

    pub(super) fn seat(&self) -> Option<Arc<Seat>> {
        self.seat.lock().clone()
    }

    pub(super) fn identity(&self, cluster: ClusterId) -> Identity {
        Identity {
            node: self.id,
            cluster,
            boot: self.boot,
        }
    }

    pub(super) fn last_boot(&self) -> Option<u64> {
        self.found.map(|identity| identity.boot)
    }

    /// This process's incarnation. One from before a restart does not count: its items are gone.
    pub(super) fn incarnation_in(&self, state: &ClusterState) -> Option<u64> {
        state
            .members
            .get(&self.id)
            .filter(|member| member.boot == self.boot)?
            .incarnation()
    }

    /// Waits until the node acts on a state that satisfies `wanted`.
    pub(super) async fn until(&self, mut wanted: impl FnMut(&ClusterState) -> bool) {
        let _ = self
            .applied
            .subscribe()
            .wait_for(|state| state.as_deref().is_some_and(&mut wanted))
            .await;
    }

    pub async fn run(&self, progress: &mut mpsc::UnboundedReceiver<(u64, Progress)>) -> AgentExit {
        let exit = self.serve_cluster(progress).await;
        self.lease.revoke();
        if matches!(exit, Ok(AgentExit::Ended(StopReason::Drained))) {
            sleep(FAREWELL).await;
        }
        exit.unwrap_or_else(|reason| AgentExit::Ended(StopReason::Failed(reason)))
    }

    async fn serve_cluster(
        &self,
        progress: &mut mpsc::UnboundedReceiver<(u64, Progress)>,
    ) -> Result<AgentExit, String> {
        let mut cluster = match self.cluster().filter(|_| self.disk.has_log()) {
            Some(cluster) => cluster,
            None => self.find_cluster().await?,
        };
        loop {
            let consensus = Arc::new(
                Consensus::start(
                    self.disk.clone(),
                    self.identity(cluster),
                    self.peers.clone(),
                )
                .await?,
            );
            let seat = Arc::new(Seat {
                cluster,
                consensus,
                leader: Mutex::default(),
                absences: Arc::default(),
                spared_in: Mutex::default(),
                hint: Mutex::default(),
            });
            *self.seat.lock() = Some(seat.clone());
            let outcome = tokio::select! {
                biased;
                never = self.follow(&seat) => match never {},
                never = self.follow_addresses(&seat) => match never {},
                never = self.watch_for_mistakes(&seat) => match never {},
                reason = seat.consensus.failure() => return Err(reason),
                reason = self.refuse_other_cluster(&seat) => return Err(reason),
                () = seat.consensus.foreign_leader() => {
                    Parting::Outdated(self.outdated(&seat, "the cluster has voters that this node does not know of"))
                }
                parting = self.take_part(&seat, progress) => parting,
                () = self.recover.notified() => Parting::Recover,
                () = self.outlive_cluster(&seat) => Parting::Orphaned,
            };
            *self.seat.lock() = None;
            seat.consensus.stop().await;
            match outcome {
                Parting::Failed(reason) => return Err(reason),
                Parting::Outdated(outdated) => {
                    return self.start_afresh(outdated).await.map(AgentExit::Replaced);
                }
                Parting::Removed(removed) => {
                    // The next start on this directory is that of a new node.
                    self.disk.erase().await.map_err(|error| error.to_string())?;
                    return removed.map(|()| AgentExit::Ended(StopReason::Drained));
                }
                Parting::Recover => {
                    cluster = ClusterId(runtime::random());
                    let founding = seat.consensus.state().recovered(cluster, self.id);
                    Consensus::found(&self.disk, self.identity(cluster), self.addr(), founding)
                        .await
                        .map_err(|error| error.to_string())?;
                    tracing::warn!(%cluster, "founded the cluster anew from this node");
                }
                Parting::Orphaned => cluster = self.find_cluster().await?,
            }
        }
    }

    async fn take_part(
        &self,
        seat: &Seat,
        progress: &mut mpsc::UnboundedReceiver<(u64, Progress)>,
    ) -> Parting {
        let found = self.found.filter(|found| found.cluster == seat.cluster);
        #[cfg(test)]
        let found = found.filter(|_| {
            !crate::simulation::has_fault(crate::simulation::PlantedFault::TrustDirectory)
        });
        if let Some(found) = found
            && let Err(outdated) = self.check_directory(seat, found.boot).await
        {
            return Parting::Outdated(outdated);
        }
        // This start is recorded only now, so that starts which reach no peer cannot make an old copy look recent.
        let identity = self.identity(seat.cluster);
        if self.disk.identity() != Some(identity)
            && let Err(error) = self.disk.set_identity(identity).await
        {
            return Parting::Failed(error.to_string());
        }
        seat.consensus.open();
        tokio::select! {
            biased;
            never = seat.consensus.hold_elections() => match never {},
            never = self.lead(seat) => match never {},
            never = self.report(seat, progress) => match never {},
            parting = self.keep_lease(seat) => parting,
        }
    }

    /// Erases an old copy of the state directory, and makes the agent of a new member.
    async fn start_afresh(&self, outdated: Outdated) -> Result<Arc<Self>, String> {
        self.lease.revoke();
        self.is_replaced.store(true, Relaxed);
        self.disk.erase().await.map_err(|error| error.to_string())?;
        let finding = format!(
            "this node's state directory is an old copy ({})",
            outdated.evidence
        );
        if outdated.peers.is_empty() {
            return Err(format!(
                "{finding}, and has now been erased; started once more, with --join, the node comes back as a new member"
            ));
        }
        tracing::warn!(
            node = self.addr(),
            "{finding}; erased it, and joining as a new member"
        );
        let id = Self::id_on(&self.disk);
        self.host.change_id(id);
        let settings = Settings {
            join: outdated.peers,
            take: Vec::new(),
            ..self.settings.clone()
        };
        Ok(Self::new(
            id,
            settings,
            self.disk.clone(),
            self.host.clone(),
            self.lease.clone(),
        ))
    }

    async fn follow(&self, seat: &Seat) -> Infallible {
        let mut states = seat.consensus.states();
        loop {
            let state = states.borrow_and_update().clone();
            if !state.buckets.is_empty() {
                seat.absences.lock().observe(&state);
                let incarnation = self.incarnation_in(&state);
                if incarnation != self.state().and_then(|old| self.incarnation_in(&old)) {
                    self.lease.revoke();
                }
                let (host, applied) = (self.host.clone(), state.clone());
                state
                    .compute(move |_| host.apply(&applied, incarnation))
                    .await;
                self.applied.send_replace(Some(state));
            }
            if states.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    async fn lead(&self, seat: &Seat) -> Infallible {
        let mut term = None;
        loop {
            let leading = async {
                if term.is_some() {
                    let leader = Leader::take_office(
                        self.id,
                        seat.consensus.clone(),
                        self.peers.clone(),
                        seat.absences.clone(),
                    )
                    .await;
                    *seat.leader.lock() = Some(leader.clone());
                    leader.run().await;
                }
                std::future::pending::<Infallible>().await
            };
            term = tokio::select! {
                biased;
                next = seat.consensus.term_other_than(term) => next,
                never = leading => match never {},
            };
            *seat.leader.lock() = None;
        }
    }

    /// Commits many buckets' progress at a time: all that came up while the last commit was under way.
    async fn report(
        &self,
        seat: &Seat,
        progress: &mut mpsc::UnboundedReceiver<(u64, Progress)>,
    ) -> Infallible {
        let mut pending = Vec::new();
        loop {
            if pending.is_empty() && progress.recv_many(&mut pending, usize::MAX).await == 0 {
                return std::future::pending().await;
            }
            pending.extend(std::iter::from_fn(|| progress.try_recv().ok()));
            let current = self.state().and_then(|state| self.incarnation_in(&state));
            pending.retain(|(incarnation, _)| Some(*incarnation) == current);
            let Some(&(incarnation, _)) = pending.first() else {
                continue;
            };
            let events: Vec<Progress> = pending
                .iter()
                .take(MAX_EVENTS)
                .map(|(_, event)| *event)
                .collect();
            let count = events.len();
            if self
                .propose(
                    seat,
                    Change::Progress {
                        node: self.id,
                        incarnation,
                        events,
                    },
                )
                .await
                .is_some()
            {
                pending.drain(..count);
            } else {
                // A stream that is still stuck will say so again.
                pending.retain(|(_, event)| !matches!(event, Progress::Unreachable(_)));
                sleep(RETRY).await;
                // The proposal may only be waiting to be applied, and repeating it now would lengthen that wait.
                let applied = async {
                    while seat.consensus.is_applying() {
                        sleep(RETRY).await;
                    }
                };
                let _ = timeout(MAX_BACKOFF, applied).await;
            }
        }
    }

    pub(super) async fn propose(&self, seat: &Seat, change: Change) -> Option<Verdict> {
        self.ask_leader(seat, Call::Propose(change), PROPOSAL_LIMIT)
            .await
            .ok()
    }

    /// Tries the likeliest leader once. After a failure the next try goes elsewhere.
    pub(super) async fn ask_leader<T: DeserializeOwned + Send + 'static>(
        &self,
        seat: &Seat,
        call: Call,
        limit: Duration,
    ) -> Result<T, CallError> {
        let roster = seat.consensus.roster();
        let believed = roster
            .leader
            .and_then(|leader| roster.addrs.get(&leader))
            .cloned();
        if roster.leader == Some(self.id) && seat.consensus.has_heard_lately() {
            let answer = timeout(limit, self.answer_as_leader(seat, call)).await;
            let answer = answer
                .map_err(|_| CallError::Unknown("no answer in time".to_owned()))?
                .map_err(CallError::Refused)?;
            let json = Box::<str>::from(answer).into_boxed_bytes().into_vec();
            return message::decode(json)
                .await
                .map_err(|error| CallError::Unknown(error.to_string()));
        }
        let hint = seat.hint.lock().clone();
        let addr = believed
            .filter(|_| seat.consensus.has_heard_lately())
            .or(hint)
            .unwrap_or_else(|| {
                let known: Vec<&String> =
                    roster.addrs.values().chain(&self.settings.join).collect();
                known
                    .get(runtime::random() as usize % known.len().max(1))
                    .map(|addr| (*addr).clone())
                    .unwrap_or_default()
            });
        let answer = tokio::select! {
            biased;
            answer = self.peers.call(&addr, Hello::to(Some(seat.cluster), None), &call, limit) => answer,
            () = seat.consensus.leader_other_than(roster.leader, &addr) => {
                Err(CallError::Unknown("the leader changed".to_owned()))
            }
        };
        *seat.hint.lock() = match &answer {
            Ok(_) | Err(CallError::Refused(CallFailure::Refused(_))) => Some(addr),
            Err(CallError::Refused(CallFailure::NotLeader(leader))) => {
                leader.clone().filter(|leader| *leader != addr)
            }
            Err(_) => None,
        };
        answer
    }
}
