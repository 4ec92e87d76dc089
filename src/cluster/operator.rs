//! The operator's side of an order: sends it through any node, and waits until its effect is complete.

use std::time::Duration;

use futures_util::future::join_all;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::net::lookup_host;
use tokio::time::sleep;

use super::call::{AdminCommand, Call, CallFailure, NodeInfo};
use super::peers::{CallError, ControlClient};
use super::status::{ClusterStatus, MapView, NodeState, NodeStatus, PlannedStep};
use crate::hot::{HotKey, HotKeys, hottest};
use crate::net::auth::Credentials;
use crate::net::peer::handshake::{Hello, Refusal};
use crate::placement::{Bucket, KeyHash, digest};
use crate::runtime::{clock, offload};

const CALL_LIMIT: Duration = Duration::from_secs(15);
const NODE_CALL_LIMIT: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(50);
/// How long to wait while nothing at all advances.
const MAX_STALL: Duration = Duration::from_secs(60);

pub struct AdminClient {
    peers: ControlClient,
    /// The first is tried first. Members are added as they are learned of, since a drained one goes away.
    addrs: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Location {
    pub hash: String,
    pub bucket: Bucket,
    pub primary: Option<String>,
    pub backups: Vec<String>,
}

/// The status once an order has had its effect, and the steps of a split or a rebalance.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AdminOutcome {
    #[serde(flatten)]
    pub status: ClusterStatus,
    pub steps: Vec<PlannedStep>,
}

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    #[error(transparent)]
    Refused(CallFailure),
    #[error("{addr} did not answer ({reason}), so the order may or may not have been taken")]
    OutcomeUnknown { addr: String, reason: String },
    /// Each address that was tried, and how it failed.
    #[error("{}", summarise(.0))]
    NoNode(Vec<(String, CallError)>),
}

impl SendError {
    /// Whether every node refused this caller's secret or certificate, which waiting will not mend.
    pub fn is_denied(&self) -> bool {
        let is_denial = |error: &CallError| matches!(error, CallError::Turned(Refusal::Denied(_)));
        matches!(self, Self::NoNode(attempts) if attempts.iter().all(|(_, error)| is_denial(error)))
    }
}

impl From<SendError> for String {
    fn from(error: SendError) -> Self {
        error.to_string()
    }
}

/// Gives each cause once, after all the addresses that share it.
fn summarise(attempts: &[(String, CallError)]) -> String {
    let mut groups: Vec<((&str, String), Vec<&str>)> = Vec::new();
    for (addr, error) in attempts {
        let reason = error.with_hint();
        // A node's refusal can open with its own address.
        let reason = reason
            .strip_prefix(&format!("{addr} "))
            .map_or(reason.clone(), |rest| format!("it {rest}"));
        let cause = match error {
            CallError::Turned(_) | CallError::Refused(_) => ("cannot use", reason),
            _ => ("no hashmask node answers at", reason),
        };
        match groups.iter_mut().find(|(other, _)| *other == cause) {
            Some((_, addrs)) => addrs.push(addr),
            None => groups.push((cause, vec![addr])),
        }
    }
    let sentences = groups.into_iter().map(|((opening, reason), addrs)| {
        format!("{opening} {} (--cluster): {reason}", addrs.join(", "))
    });
    sentences.collect::<Vec<_>>().join("; ")
}

impl NodeStatus {
    /// Whether its figures are its own. Every node has some memory, so only a missing report gives none.
    pub fn has_answered(&self) -> bool {
        self.memory > 0
    }
}

impl ClusterStatus {
    /// Works out the totals that a node of release 0.1.0 leaves out, as far as its rows allow.
    pub fn fill_in_totals(&mut self) {
        if self.nodes.iter().any(|node| node.serving.is_some()) {
            return;
        }
        let holders = || {
            self.nodes
                .iter()
                .filter(|node| node.primaries + node.backups > 0)
        };
        let copies = holders().count().clamp(1, 1 + self.backups);
        self.usable_memory = holders().map(|node| node.memory).sum::<u64>() / copies as u64;
        self.items = self.nodes.iter().map(|node| node.primary_items).sum();
    }
}

impl AdminClient {
    pub fn new(addrs: Vec<String>, credentials: Credentials) -> Self {
        Self {
            peers: ControlClient::new(credentials),
            addrs,
        }
    }

    async fn send<T: DeserializeOwned + Send + 'static>(
        &mut self,
        order: AdminCommand,
    ) -> Result<T, SendError> {
        let only_reads = matches!(order, AdminCommand::Status | AdminCommand::Map);
        // `recover` must act on the node that the operator named.
        let tries = if order == AdminCommand::Recover {
            1
        } else {
            self.addrs.len()
        };
        let (call, mut attempts) = (
            Call::Admin {
                order,
                forwarded: false,
            },
            Vec::new(),
        );
        for _ in 0..tries {
            let addr = self.addrs[0].clone();
            match self
                .peers
                .call(&addr, Hello::to(None, None), &call, CALL_LIMIT)
                .await
            {
                Ok(answer) => return Ok(answer),
                Err(CallError::Refused(failure))
                    if !only_reads || !matches!(failure, CallFailure::Refused(_)) =>
                {
                    return Err(SendError::Refused(failure));
                }
                Err(CallError::Unknown(reason)) if !only_reads => {
                    return Err(SendError::OutcomeUnknown { addr, reason });
                }
                Err(error) => attempts.push((addr, error)),
            }
            self.addrs.rotate_left(1);
        }
        Err(SendError::NoNode(attempts))
    }

    pub async fn status(&mut self) -> Result<ClusterStatus, String> {
        Ok(self.try_status().await?)
    }

    /// As [`Self::status`], for a caller that must know whether to try again.
    pub async fn try_status(&mut self) -> Result<ClusterStatus, SendError> {
        let mut status: ClusterStatus = self.send(AdminCommand::Status).await?;
        status.fill_in_totals();
        for node in status
            .nodes
            .iter()
            .filter(|node| node.state == NodeState::Up)
        {
            if !self.addrs.contains(&node.addr) {
                self.addrs.push(node.addr.clone());
            }
        }
        Ok(status)
    }

    /// The first of the addresses at which a node is running that `status` does not list, as while a cluster is forming.
    pub async fn node_outside(&self, status: &ClusterStatus) -> Option<String> {
        let is_member = |addr: &String| status.nodes.iter().any(|node| node.addr == *addr);
        let others = self.addrs.iter().filter(|addr| !is_member(addr));
        let ask = |addr| {
            self.peers.call::<NodeInfo>(
                addr,
                Hello::to(None, None),
                &Call::Introduce,
                NODE_CALL_LIMIT,
            )
        };
        let met = join_all(others.map(String::as_str).map(ask)).await;
        met.into_iter()
            .flatten()
            .map(|met| met.addr)
            .find(|addr| !is_member(addr))
    }

    pub async fn map(&mut self) -> Result<MapView, String> {
        Ok(self.send(AdminCommand::Map).await?)
    }

    pub async fn locate(&mut self, key: &[u8]) -> Result<Location, String> {
        let hash = KeyHash::of(key);
        let views = self.map().await?.buckets;
        let view =
            offload::run(move || views.into_iter().find(|view| view.bucket.holds(hash))).await;
        let view = view.ok_or("the map has no bucket for this key")?;
        Ok(Location {
            hash: format!("{:032x}", digest(key)),
            bucket: view.bucket,
            primary: view.primary,
            backups: view.backups,
        })
    }

    /// The hottest keys of all the nodes that are not down.
    pub async fn hot(&mut self) -> Result<HotKeys, String> {
        let (mut nodes, mut keys, mut unanswered) =
            (self.status().await?.nodes, Vec::new(), Vec::new());
        nodes.retain(|node| node.state != NodeState::Down);
        let ask = |addr| {
            self.peers
                .call::<Vec<HotKey>>(addr, Hello::to(None, None), &Call::Hot, NODE_CALL_LIMIT)
        };
        let asks: Vec<_> = nodes.iter().map(|node| ask(&node.addr)).collect();
        for (answer, node) in join_all(asks).await.into_iter().zip(&nodes) {
            match answer {
                Ok(own) => keys.extend(own.into_iter().map(|hot| HotKey {
                    node: Some(node.addr.clone()),
                    ..hot
                })),
                Err(_) => unanswered.push(node.addr.clone()),
            }
        }
        Ok(HotKeys {
            keys: hottest(keys),
            unanswered,
        })
    }

    /// The member that `addr` names, even if the cluster knows it by another name for the same host.
    pub async fn member(&mut self, addr: &str) -> Result<String, String> {
        let members: Vec<String> = self
            .status()
            .await?
            .nodes
            .into_iter()
            .map(|node| node.addr)
            .collect();
        let resolve = async |addr: &str| {
            lookup_host(addr.to_owned())
                .await
                .map(Vec::from_iter)
                .unwrap_or_default()
        };
        if !members.iter().any(|member| member == addr) {
            let wanted = resolve(addr).await;
            for member in members {
                if resolve(&member)
                    .await
                    .iter()
                    .any(|resolved| wanted.contains(resolved))
                {
                    return Ok(member);
                }
            }
        }
        Ok(addr.to_owned())
    }

    /// Waits until `is_done`, showing each status to `watch`.
    pub async fn wait(
        &mut self,
        is_done: impl Fn(&ClusterStatus) -> bool,
        mut watch: impl FnMut(&ClusterStatus),
    ) -> Result<ClusterStatus, String> {
        let (mut advanced, mut mark) = (clock::now(), None);
        loop {
            let trouble = match self.status().await {
                Ok(status) if is_done(&status) => return Ok(status),
                Ok(status) => {
                    watch(&status);
                    let position = Some((status.totals, status.moving.bytes >> 20));
                    if std::mem::replace(&mut mark, position) != position {
                        advanced = clock::now();
                    }
                    status.warnings.join(" ")
                }
                Err(reason) => reason,
            };
            if advanced.elapsed() > MAX_STALL {
                return Err(format!(
                    "the order was taken, but the cluster has made no progress for a minute. {trouble}"
                ));
            }
            sleep(POLL).await;
        }
    }

    /// Gives an order that changes something.
    pub async fn carry_out(
        &mut self,
        order: AdminCommand,
        watch: impl FnMut(&ClusterStatus),
    ) -> Result<AdminOutcome, String> {
        if order != AdminCommand::Recover {
            self.status().await?;
        }
        let steps = self.send(order.clone()).await?;
        let status = self
            .wait(
                |status| {
                    status.settled
                        || status.idle
                        || order == AdminCommand::Rebalance { dry_run: true }
                },
                watch,
            )
            .await?;
        if let AdminCommand::Move { bucket, node } = &order {
            let map = self.map().await?;
            if map
                .buckets
                .iter()
                .any(|view| bucket.covers(view.bucket) && view.primary.as_ref() != Some(node))
            {
                return Err(format!(
                    "the move of {bucket} to {node} was broken off. {}",
                    status.warnings.join(" ")
                ));
            }
        }
        Ok(AdminOutcome { status, steps })
    }
}
