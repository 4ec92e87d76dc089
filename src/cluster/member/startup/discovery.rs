//! Decides which cluster a starting node belongs to: the one in its state directory, the one that
//! `--join` leads to, or a new one that it founds.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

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

pub struct ClusterDiscovery<'a> {
    local: &'a LocalMember,
    client: &'a ControlClient,
}

impl<'a> ClusterDiscovery<'a> {
    pub fn new(local: &'a LocalMember, client: &'a ControlClient) -> Self {
        Self { local, client }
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
    /// living cluster.
    async fn search(&self) -> Result<Option<ClusterId>, DiscoveryError> {
        let own_id = self.local.id();
        let mut next_warning = clock::now() + FIRST_WARNING_DELAY;
        loop {
            let mut without_cluster = Vec::new();
            let mut silent = Vec::new();
            for (addr, answer) in self.ask_join_list().await {
                match answer {
                    Ok(info) if info.cluster.is_some() && info.node != own_id => {
                        return Ok(info.cluster);
                    }
                    Ok(info) => without_cluster.push((info.addr, info.node)),
                    Err(CallError::HelloRefused(
                        refusal @ (Refusal::Version(_) | Refusal::Denied(_) | Refusal::Other(_)),
                    )) => {
                        let addr = addr.to_owned();
                        return Err(DiscoveryError::Refused { addr, refusal });
                    }
                    Err(error) => silent.push(format!("{addr} ({})", error.with_hint())),
                }
            }
            let lowest = without_cluster.iter().min();
            if silent.is_empty() && lowest.is_some_and(|(_, node)| *node == own_id) {
                return Ok(None);
            }
            if clock::now() >= next_warning {
                tracing::warn!(
                    node = self.local.addr(),
                    "waiting for a cluster to join; no answer from: {}",
                    silent.join(", ")
                );
                next_warning = clock::now() + WARNING_INTERVAL;
            }
            sleep(SEARCH_INTERVAL).await;
        }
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
            let sighting = OtherClusterSighting::AtJoinAddress { addr, other };
            self.client.other_cluster_warning().raise(sighting);
            let is_alone = session.consensus().membership().addrs.len() <= 1;
            if !is_alone {
                sleep(OWN_CLUSTER_TIMEOUT).await;
            }
            if is_alone || !lease.is_valid() {
                let addr = addr.to_owned();
                return DiscoveryError::OtherCluster { own, addr, other };
            }
        }
        std::future::pending().await
    }

    /// The first node on the `--join` list that has a cluster, unless any node there is in `own`.
    async fn find_other_cluster(&self, own: ClusterId) -> Option<(&'a str, ClusterId)> {
        let peers = self.clusters_of_join_list().await;
        if peers.iter().any(|(_, cluster)| *cluster == Some(own)) {
            return None;
        }
        let mut peers = peers.into_iter();
        peers.find_map(|(addr, cluster)| Some((addr, cluster?)))
    }

    /// The cluster of each node on the `--join` list that answers, apart from this node.
    async fn clusters_of_join_list(&self) -> Vec<(&'a str, Option<ClusterId>)> {
        let mut clusters = Vec::new();
        for (addr, answer) in self.ask_join_list().await {
            if let Ok(info) = answer
                && info.node != self.local.id()
            {
                clusters.push((addr, info.cluster));
            }
        }
        clusters
    }

    async fn ask_join_list(&self) -> Vec<(&'a str, Result<NodeInfo, CallError>)> {
        let addrs = &self.local.settings().join;
        let calls = addrs
            .iter()
            .map(|addr| self.client.identify(addr, CALL_TIMEOUT));
        let answers = join_all(calls).await;
        addrs.iter().map(String::as_str).zip(answers).collect()
    }
}
