//! Which cluster a starting node belongs to: the one in its state directory, one it is told to join, or a new one.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::agent::{Agent, Seat};
use super::call::{Call, NodeInfo};
use super::change::{Change, Proposal};
use super::consensus::Consensus;
use super::peers::CallError;
use super::state::ClusterState;
use crate::net::peer::handshake::{Hello, Refusal};
use crate::placement::ClusterId;
use crate::runtime;
use crate::runtime::clock;

const DEFAULT_BUCKETS: u32 = 256;
const DEFAULT_BACKUPS: usize = 1;
const CALL_LIMIT: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(100);
const COMPLAINT: Duration = Duration::from_secs(5);
/// How long a node's own cluster has to show itself when `--join` leads to another.
const BENEFIT_OF_DOUBT: Duration = Duration::from_secs(5);

impl Agent {
    /// Also records this start, so that the cluster can tell this process from earlier ones.
    pub(super) async fn find_cluster(&self) -> Result<ClusterId, String> {
        let is_bound = self.disk.has_log() || self.settings.join.is_empty();
        let known = match self.cluster().filter(|_| is_bound) {
            Some(cluster) => Some(cluster),
            None if self.settings.join.is_empty() => None,
            None => self.seek().await?,
        };
        let cluster = known.unwrap_or_else(|| ClusterId(runtime::random()));
        let written = if known.is_some() {
            self.disk.set_identity(self.identity(cluster)).await
        } else {
            let buckets = self.settings.buckets.unwrap_or(DEFAULT_BUCKETS);
            let backups = self.settings.backups.unwrap_or(DEFAULT_BACKUPS);
            tracing::info!(%cluster, buckets, backups, "founding a cluster");
            let mut state = ClusterState::new(cluster, buckets, backups);
            let change = Change::Enrol {
                node: self.id,
                boot: self.boot,
                profile: self.settings.profile.clone(),
                returning: false,
            };
            state.apply(Proposal {
                stamp: clock::now().0,
                change,
            })?;
            Consensus::found(&self.disk, self.identity(cluster), self.addr(), state).await
        };
        written.map(|()| cluster).map_err(|error| error.to_string())
    }

    async fn introductions(&self) -> Vec<(&String, Result<NodeInfo, CallError>)> {
        let introduce = |addr| async move {
            (
                addr,
                self.peers
                    .call(
                        String::as_str(addr),
                        Hello::to(None, None),
                        &Call::Introduce,
                        CALL_LIMIT,
                    )
                    .await,
            )
        };
        join_all(self.settings.join.iter().map(introduce)).await
    }

    /// The cluster of any node on the `--join` list, or `None` if this node is to found one. It is, only
    /// when every node on the list says that it has no cluster and this one has the lowest address among
    /// them: a node that does not answer may be the last member of a living cluster.
    async fn seek(&self) -> Result<Option<ClusterId>, String> {
        let mut complain_at = clock::now() + PAUSE * 10;
        loop {
            let (mut blank, mut silent) = (Vec::new(), Vec::new());
            for (addr, answer) in self.introductions().await {
                match answer {
                    Ok(NodeInfo {
                        cluster: Some(cluster),
                        node,
                        ..
                    }) if node != self.id => {
                        return Ok(Some(cluster));
                    }
                    Ok(introduction) => blank.push((introduction.addr, introduction.node)),
                    Err(CallError::Turned(
                        refusal @ (Refusal::Version(_) | Refusal::Denied(_) | Refusal::Other(_)),
                    )) => {
                        return Err(format!("cannot join {addr}: {refusal}"));
                    }
                    Err(error) => silent.push(format!("{addr} ({})", error.with_hint())),
                }
            }
            if silent.is_empty() && blank.iter().min().is_some_and(|(_, node)| *node == self.id) {
                return Ok(None);
            }
            if clock::now() >= complain_at {
                tracing::warn!(
                    node = self.addr(),
                    "waiting for a cluster to join; no answer from: {}",
                    silent.join(", ")
                );
                complain_at = clock::now() + COMPLAINT;
            }
            sleep(PAUSE).await;
        }
    }

    /// Ends if the cluster has sent this node nothing, and the nodes on the `--join` list have left it.
    pub(super) async fn outlive_cluster(&self, seat: &Seat) {
        loop {
            sleep(CALL_LIMIT).await;
            if self.disk.has_log() {
                return std::future::pending().await;
            }
            let answers = self.introductions().await;
            let met = || {
                answers
                    .iter()
                    .flat_map(|(_, answer)| answer)
                    .filter(|met| met.node != self.id)
            };
            if !self.disk.has_log()
                && met().next().is_some()
                && met().all(|met| met.cluster != Some(seat.cluster))
            {
                return tracing::warn!(cluster = %seat.cluster, "the cluster that this node was joining is gone");
            }
        }
    }

    /// Ends, with the reason, if `--join` names only another cluster and this node's own has no one else in
    /// it or cannot be found. A node whose own cluster lives stays with it, and warns.
    pub(super) async fn refuse_other_cluster(&self, seat: &Seat) -> String {
        if self.boot > 1
            && self
                .state()
                .is_none_or(|state| self.incarnation_in(&state).is_none())
        {
            let answers = self.introductions().await;
            let met = || {
                answers.iter().filter_map(|(addr, answer)| {
                    Some((
                        addr,
                        answer
                            .as_ref()
                            .ok()
                            .filter(|met| met.node != self.id)?
                            .cluster?,
                    ))
                })
            };
            if let Some((addr, other)) = met()
                .next()
                .filter(|_| met().all(|(_, cluster)| cluster != seat.cluster))
            {
                self.peers.note_stranger(format!(
                    "{addr} (--join) belongs to a second cluster, {other}"
                ));
                let is_alone = seat.consensus.roster().addrs.len() <= 1;
                if !is_alone {
                    sleep(BENEFIT_OF_DOUBT).await;
                }
                if is_alone || !self.lease.covers(clock::now()) {
                    return format!(
                        "this node's state directory is of cluster {}, but {addr} (--join) belongs to another cluster, {other}; \
                         to move the node there, delete its state directory",
                        seat.cluster
                    );
                }
            }
        }
        std::future::pending().await
    }
}
