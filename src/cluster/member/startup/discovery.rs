//! Decides which cluster a starting node belongs to: the one in its state directory, the one that
//! `--join` leads to, or a new one that it founds.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::founder_vote::{FounderVote, SearchRound, Searcher};
use crate::cluster::consensus::DiskError;
use crate::cluster::member::applied::AppliedState;
use crate::cluster::member::lease::Lease;
use crate::cluster::member::local::LocalMember;
use crate::cluster::member::session::ClusterSession;
use crate::cluster::rpc::{CallError, ControlClient, NodeInfo, OtherClusterSighting};
use crate::cluster::state::{self, Change, ChangeError, ClusterState, Proposal};
use crate::net::peer::features::Features;
use crate::net::peer::handshake::Refusal;
use crate::placement::ClusterId;
use crate::runtime;
use crate::runtime::clock;

const DEFAULT_BUCKETS: u32 = 256;
const DEFAULT_BACKUPS: usize = 1;
const CALL_TIMEOUT: Duration = Duration::from_secs(1);
/// How often the `--join` list is asked while this node has no cluster.
const SEARCH_INTERVAL: Duration = Duration::from_millis(100);
/// How often the `--join` list is asked while this node waits for its cluster's log.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How long a starting node waits for DNS to list the `--join` nodes.
const LOOKUP_WAIT: Duration = Duration::from_secs(1);
const FIRST_WARNING_DELAY: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);
/// How long a node's own cluster has to grant it a lease, when `--join` leads to another cluster.
const OWN_CLUSTER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum DiscoveryError {
    #[error("cannot join {addr}: {refusal}")]
    Refused { addr: String, refusal: Refusal },
    #[error(
        "this node's state directory is of cluster {own}, but {addr} (--join) belongs to another \
         cluster, {other}; to move the node there, delete its state directory"
    )]
    OtherCluster {
        own: ClusterId,
        addr: String,
        other: ClusterId,
    },
    #[error(transparent)]
    Founding(#[from] ChangeError),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

enum SearchOutcome {
    Found(ClusterId),
    NoCluster {
        round: SearchRound,
        /// Each entry that gave no answer, with the reason.
        silent: Vec<String>,
    },
}

pub struct ClusterDiscovery<'a> {
    local: &'a LocalMember,
    client: &'a ControlClient,
}

impl<'a> ClusterDiscovery<'a> {
    pub fn new(local: &'a LocalMember, client: &'a ControlClient) -> Self {
        Self { local, client }
    }

    pub async fn await_join_list(&self) {
        let _ = timeout(LOOKUP_WAIT, self.local.join_list().first_lookups()).await;
    }

    /// Also records this process in the state directory, so that the cluster can tell it from
    /// earlier processes.
    pub async fn find_or_found(&self) -> Result<ClusterId, DiscoveryError> {
        let existing = if self.local.settings().join.is_empty() {
            self.local.cluster()
        } else if let Some(cluster) = self.local.joined_cluster() {
            Some(cluster)
        } else {
            self.search().await?
        };
        let Some(cluster) = existing else {
            return self.found().await;
        };
        let identity = self.local.identity(cluster);
        self.local.disk().set_identity(identity).await?;
        Ok(cluster)
    }

    async fn found(&self) -> Result<ClusterId, DiscoveryError> {
        let local = self.local;
        let cluster = ClusterId(runtime::random());
        let buckets = local.settings().buckets.unwrap_or(DEFAULT_BUCKETS);
        let backups = local.settings().backups.unwrap_or(DEFAULT_BACKUPS);
        tracing::info!(%cluster, buckets, backups, "founding a cluster");
        let mut first = ClusterState::new(cluster, buckets, backups);
        if let Some(millis) = local.settings().lease {
            first.start_with_lease(millis);
        }
        let register = Proposal {
            stamp: clock::now().0,
            change: Change::Register {
                node: local.id(),
                boot: local.boot(),
                profile: local.settings().profile.clone(),
                returning: false,
                features: Features::KNOWN,
            },
        };
        state::apply(&mut first, register)?;
        let identity = local.identity(cluster);
        local
            .disk()
            .found_cluster(identity, local.addr(), first)
            .await?;
        Ok(cluster)
    }

    /// The cluster of any node on the `--join` list, or `None` if this node is to found one.
    ///
    /// It founds one only when every node on the list says that it has no cluster, and this node
    /// has the lowest address among them. A node that does not answer may be the last member of a
    /// living cluster. A list from DNS may lack some nodes, and so also takes a [`FounderVote`].
    async fn search(&self) -> Result<Option<ClusterId>, DiscoveryError> {
        let (own_id, list) = (self.local.id(), self.local.join_list());
        let min_founders = self.local.settings().min_founders;
        let mut vote = FounderVote::new(own_id, min_founders);
        let mut next_warning = clock::now() + FIRST_WARNING_DELAY;
        loop {
            self.local.set_founder(vote.vote());
            let (round, silent) = match self.search_once(vote.candidate_addr()).await? {
                SearchOutcome::Found(cluster) => {
                    self.local.set_founder(None);
                    return Ok(Some(cluster));
                }
                SearchOutcome::NoCluster { round, silent } => (round, silent),
            };
            let is_elected = vote.take_round(&round);
            let is_lowest = round.is_complete && round.lowest().is_some_and(|it| it.node == own_id);
            if is_elected || (is_lowest && !list.is_discovered()) {
                return Ok(None);
            }
            if clock::now() >= next_warning {
                let reason = match round.node_count() {
                    _ if !silent.is_empty() => format!("no answer from: {}", silent.join(", ")),
                    count if count < min_founders => format!(
                        "--join lists {count} of the {min_founders} nodes that founding one takes \
                         (--min-founders)"
                    ),
                    _ => "no listed node has founded one yet".to_owned(),
                };
                let node = self.local.addr();
                tracing::warn!(node, "waiting for a cluster to join; {reason}");
                next_warning = clock::now() + WARNING_INTERVAL;
            }
            list.refresh();
            sleep(SEARCH_INTERVAL).await;
        }
    }

    /// Asks the `--join` list, and the `candidate` of this node's vote.
    async fn search_once(&self, candidate: Option<&str>) -> Result<SearchOutcome, DiscoveryError> {
        let list = self.local.join_list();
        let mut silent: Vec<_> = list.unanswered().map(str::to_owned).collect();
        let mut round = SearchRound {
            listed: Vec::new(),
            is_complete: silent.is_empty(),
            candidate: None,
        };
        let mut addrs = list.addrs();
        let listed_count = addrs.len();
        addrs.extend(
            candidate
                .map(str::to_owned)
                .filter(|it| !addrs.contains(it)),
        );
        for (index, (addr, answer)) in self.ask(addrs).await.into_iter().enumerate() {
            let is_listed = index < listed_count;
            match answer {
                Ok(NodeInfo {
                    cluster: Some(cluster),
                    node,
                    ..
                }) if node != self.local.id() => {
                    list.keep(&addr);
                    return Ok(SearchOutcome::Found(cluster));
                }
                Ok(info) => {
                    let searcher = Searcher {
                        node: info.node,
                        advertised: info.addr,
                        vote: info.founder,
                        reached_at: addr,
                    };
                    if candidate == Some(&searcher.reached_at) {
                        round.candidate = Some(searcher.clone());
                    }
                    round.listed.extend(is_listed.then_some(searcher));
                }
                Err(CallError::HelloRefused(
                    refusal @ (Refusal::Version(_) | Refusal::Denied(_) | Refusal::Other(_)),
                )) => return Err(DiscoveryError::Refused { addr, refusal }),
                Err(error) => {
                    round.is_complete &= !is_listed;
                    silent.push(format!("{addr} ({})", error.with_hint()));
                }
            }
        }
        Ok(SearchOutcome::NoCluster { round, silent })
    }

    /// Returns if `cluster` has sent this node none of its log, and the nodes on the `--join` list
    /// have left that cluster. Otherwise it never returns.
    pub async fn cluster_gone(&self, cluster: ClusterId) {
        let disk = self.local.disk();
        loop {
            sleep(RECHECK_INTERVAL).await;
            if disk.has_log() {
                return std::future::pending().await;
            }
            let peers = self.clusters_of_join_list().await;
            let have_all_left = peers.iter().all(|(_, theirs)| *theirs != Some(cluster));
            if !disk.has_log() && !peers.is_empty() && have_all_left {
                tracing::warn!(%cluster, "the cluster that this node was joining is gone");
                return;
            }
        }
    }

    /// Returns if this is a restart, `--join` leads only to another cluster, and this node's own
    /// cluster has no other node or gives it no lease. A node whose own cluster lives stays with
    /// that cluster, and only warns.
    pub async fn conflict_with_join_list(
        &self,
        session: &ClusterSession,
        applied: &AppliedState,
        lease: &Lease,
    ) -> DiscoveryError {
        let own = session.cluster();
        if self.local.previous().is_some()
            && applied.incarnation().is_none()
            && let Some((addr, other)) = self.find_other_cluster(own).await
        {
            let sighting = OtherClusterSighting::AtJoinAddress { addr: &addr, other };
            self.client.other_cluster_warning().raise(sighting);
            let is_alone = session.consensus().membership().addrs.len() <= 1;
            if !is_alone {
                sleep(OWN_CLUSTER_TIMEOUT).await;
            }
            if is_alone || !lease.is_valid() {
                return DiscoveryError::OtherCluster { own, addr, other };
            }
        }
        std::future::pending().await
    }

    /// The first node on the `--join` list that has a cluster, unless any node there is in `own`.
    async fn find_other_cluster(&self, own: ClusterId) -> Option<(String, ClusterId)> {
        let peers = self.clusters_of_join_list().await;
        if peers.iter().any(|(_, cluster)| *cluster == Some(own)) {
            return None;
        }
        let mut peers = peers.into_iter();
        peers.find_map(|(addr, cluster)| Some((addr, cluster?)))
    }

    /// The cluster of each node on the `--join` list that answers, apart from this node.
    async fn clusters_of_join_list(&self) -> Vec<(String, Option<ClusterId>)> {
        let mut clusters = Vec::new();
        for (addr, answer) in self.ask(self.local.join_list().addrs()).await {
            if let Ok(info) = answer
                && info.node != self.local.id()
            {
                clusters.push((addr, info.cluster));
            }
        }
        clusters
    }

    async fn ask(&self, addrs: Vec<String>) -> Vec<(String, Result<NodeInfo, CallError>)> {
        let calls = addrs
            .iter()
            .map(|addr| self.client.identify(addr, CALL_TIMEOUT));
        let answers = join_all(calls).await;
        addrs.into_iter().zip(answers).collect()
    }
}
