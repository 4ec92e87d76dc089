//! Sends an operator's command through any node, and waits until its effect is complete.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::net::lookup_host;
use tokio::time::sleep;

use super::error::{AdminError, StallCause};
use crate::cluster::rpc::{
    AdminCommand, Call, CallError, CallFailure, ControlClient, MissingFeature, NodeReport,
};
use crate::cluster::status::{ClusterStatus, MapView, NodeState, PlannedStep};
use crate::hot::{HotKey, HotKeys, hottest};
use crate::net::auth::Credentials;
use crate::net::peer::features::Feature;
use crate::net::peer::handshake::Hello;
use crate::placement::{Bucket, KeyHash, digest};
use crate::runtime::{clock, offload};

/// For a command, which a node may have to forward to the leader.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(15);
/// For a call that a node answers by itself.
const NODE_CALL_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long to wait while the cluster makes no progress at all.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Where a key is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Location {
    pub hash: String,
    pub bucket: Bucket,
    pub primary: Option<String>,
    pub backups: Vec<String>,
}

/// The status once a command has had its effect, and the steps of a split or a rebalance.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AdminOutcome {
    #[serde(flatten)]
    pub status: ClusterStatus,
    pub steps: Vec<PlannedStep>,
}

pub struct AdminClient {
    client: ControlClient,
    /// Tried in order. Each status adds its members, since a command can take a node away.
    addrs: Vec<String>,
}

impl AdminClient {
    pub fn new(addrs: Vec<String>, credentials: Credentials) -> Self {
        Self {
            client: ControlClient::new(credentials),
            addrs,
        }
    }

    pub async fn status(&mut self) -> Result<ClusterStatus, AdminError> {
        let mut status: ClusterStatus = self.send(AdminCommand::Status).await?;
        status.fill_in_totals();
        for node in &status.nodes {
            if node.state == NodeState::Up && !self.addrs.contains(&node.addr) {
                self.addrs.push(node.addr.clone());
            }
        }
        Ok(status)
    }

    pub async fn map(&mut self) -> Result<MapView, AdminError> {
        self.send(AdminCommand::Map).await
    }

    pub async fn locate(&mut self, key: &[u8]) -> Result<Location, AdminError> {
        let hash = KeyHash::of(key);
        let views = self.map().await?.buckets;
        let view = offload::run(move || views.into_iter().find(|view| view.bucket.holds(hash)))
            .await
            .ok_or(AdminError::NoBucket)?;
        Ok(Location {
            hash: format!("{:032x}", digest(key)),
            bucket: view.bucket,
            primary: view.primary,
            backups: view.backups,
        })
    }

    /// The hottest keys of all the nodes that are not down.
    pub async fn hot(&mut self) -> Result<HotKeys, AdminError> {
        let mut nodes = self.status().await?.nodes;
        nodes.retain(|node| node.state != NodeState::Down);
        let hello = Hello::to(None, None);
        let ask = |addr| {
            self.client
                .call::<Vec<HotKey>>(addr, hello, &Call::Hot, NODE_CALL_TIMEOUT)
        };
        let calls: Vec<_> = nodes.iter().map(|node| ask(&node.addr)).collect();
        let mut keys = Vec::new();
        let mut unanswered = Vec::new();
        for (answer, node) in join_all(calls).await.into_iter().zip(&nodes) {
            match answer {
                Ok(node_keys) => keys.extend(node_keys.into_iter().map(|key| HotKey {
                    node: Some(node.addr.clone()),
                    ..key
                })),
                Err(_) => unanswered.push(node.addr.clone()),
            }
        }
        Ok(HotKeys {
            keys: hottest(keys),
            unanswered,
        })
    }

    /// The advertised address of the member that `addr` means, which may be another name for the
    /// same host. If no member matches, `addr` is returned as it is.
    pub async fn member(&mut self, addr: &str) -> Result<String, AdminError> {
        let nodes = self.status().await?.nodes;
        if nodes.iter().any(|node| node.addr == addr) {
            return Ok(addr.to_owned());
        }
        let wanted = resolve(addr).await;
        for node in nodes {
            let sockets = resolve(&node.addr).await;
            if sockets.iter().any(|socket| wanted.contains(socket)) {
                return Ok(node.addr);
            }
        }
        Ok(addr.to_owned())
    }

    /// The first running node among this client's addresses that `status` does not list, as while
    /// a cluster is forming.
    pub async fn node_outside(&self, status: &ClusterStatus) -> Option<String> {
        let is_member = |addr: &String| status.nodes.iter().any(|node| node.addr == *addr);
        let others = self.addrs.iter().filter(|addr| !is_member(addr));
        let calls = others.map(|addr| self.client.identify(addr, NODE_CALL_TIMEOUT));
        let running = join_all(calls).await.into_iter().flatten();
        running.map(|node| node.addr).find(|addr| !is_member(addr))
    }

    /// Sends a command that changes something, and waits for its effect. `on_status` is shown each
    /// status meanwhile.
    pub async fn execute(
        &mut self,
        command: AdminCommand,
        on_status: impl FnMut(&ClusterStatus),
    ) -> Result<AdminOutcome, AdminError> {
        if command != AdminCommand::Recover {
            // Finds a node that answers, and learns the others' addresses.
            let status = self.status().await?;
            // A node of an earlier release could not even read the command.
            if let AdminCommand::SetLease { .. } = command {
                self.require_feature(Feature::LeaseSetting, &status).await?;
            }
        }
        let steps = self.send(command.clone()).await?;
        let is_dry_run = command == AdminCommand::Rebalance { dry_run: true };
        let is_done = |status: &ClusterStatus| status.settled || status.idle || is_dry_run;
        let status = self.wait(is_done, on_status).await?;
        if let AdminCommand::Move { bucket, node } = command
            && !self.is_primary_of(&node, bucket).await?
        {
            return Err(AdminError::MoveCancelled {
                bucket,
                node,
                warnings: status.warnings,
            });
        }
        Ok(AdminOutcome { status, steps })
    }

    /// Polls the status until `is_done`, showing each earlier status to `on_status`.
    pub async fn wait(
        &mut self,
        is_done: impl Fn(&ClusterStatus) -> bool,
        mut on_status: impl FnMut(&ClusterStatus),
    ) -> Result<ClusterStatus, AdminError> {
        let mut last_progress = None;
        let mut progressed_at = clock::now();
        loop {
            let cause = match self.status().await {
                Ok(status) if is_done(&status) => return Ok(status),
                Ok(status) => {
                    on_status(&status);
                    let mebibytes_left = status.moving.bytes >> 20;
                    let progress = Some((status.totals, mebibytes_left));
                    if progress != last_progress {
                        last_progress = progress;
                        progressed_at = clock::now();
                    }
                    StallCause::Warnings(status.warnings)
                }
                Err(error) => StallCause::NoStatus(Box::new(error)),
            };
            if progressed_at.elapsed() > STALL_TIMEOUT {
                return Err(AdminError::Stalled(cause));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Whether `node` is the primary of `bucket`, or of all its parts if it has been split.
    async fn is_primary_of(&mut self, node: &str, bucket: Bucket) -> Result<bool, AdminError> {
        let map = self.map().await?;
        let mut parts = map.buckets.iter().filter(|view| bucket.covers(view.bucket));
        Ok(parts.all(|view| view.primary.as_deref() == Some(node)))
    }

    /// Fails if a node that answers lacks a feature. Each is asked, since a status that release 0.1.0
    /// made lists no node's features.
    pub(super) async fn require_feature(
        &self,
        feature: Feature,
        status: &ClusterStatus,
    ) -> Result<(), MissingFeature> {
        let call = &Call::Report {
            with_buckets: false,
        };
        let mut calls = Vec::new();
        for node in status.nodes.iter().filter(|node| node.has_answered()) {
            let hello = Hello::to(None, None);
            calls.push(async move {
                let answer = self.client.call(&node.addr, hello, call, NODE_CALL_TIMEOUT);
                let report: NodeReport = answer.await.ok()?;
                (!report.has_feature(feature)).then(|| node.addr.clone())
            });
        }
        let older: Vec<String> = join_all(calls).await.into_iter().flatten().collect();
        if older.is_empty() {
            Ok(())
        } else {
            Err(MissingFeature::NeedsUpgrade(feature, older))
        }
    }

    /// Makes a call that changes nothing, to the node that last answered.
    pub(super) async fn call<T: DeserializeOwned + Send + 'static>(
        &self,
        call: &Call,
        timeout: Duration,
    ) -> Result<T, AdminError> {
        let addr = &self.addrs[0];
        let answer = self.client.call(addr, Hello::to(None, None), call, timeout);
        answer.await.map_err(|error| match error {
            CallError::Refused(failure) => AdminError::Refused(failure),
            error => AdminError::NoNode(vec![(addr.clone(), error)]),
        })
    }

    /// Tries each address in turn. A command that changes something goes on to the next address
    /// only if it was certainly not sent.
    pub(super) async fn send<T: DeserializeOwned + Send + 'static>(
        &mut self,
        command: AdminCommand,
    ) -> Result<T, AdminError> {
        let is_read_only = command.is_read_only();
        let max_attempts = match command {
            // `recover` must act on the node that the operator named.
            AdminCommand::Recover => 1,
            _ => self.addrs.len(),
        };
        let call = Call::Admin {
            order: command,
            forwarded: false,
        };
        let hello = Hello::to(None, None);
        let mut attempts = Vec::new();
        for _ in 0..max_attempts {
            let addr = self.addrs[0].clone();
            match self.client.call(&addr, hello, &call, COMMAND_TIMEOUT).await {
                Ok(answer) => return Ok(answer),
                Err(CallError::Refused(failure))
                    if !is_read_only || matches!(failure, CallFailure::NotLeader(_)) =>
                {
                    return Err(AdminError::Refused(failure));
                }
                Err(CallError::OutcomeUnknown(reason)) if !is_read_only => {
                    return Err(AdminError::OutcomeUnknown { addr, reason });
                }
                Err(error) => attempts.push((addr, error)),
            }
            self.addrs.rotate_left(1);
        }
        Err(AdminError::NoNode(attempts))
    }
}

/// Empty if the name does not resolve.
async fn resolve(addr: &str) -> Vec<SocketAddr> {
    let sockets = lookup_host(addr.to_owned()).await;
    sockets.map(Vec::from_iter).unwrap_or_default()
}
