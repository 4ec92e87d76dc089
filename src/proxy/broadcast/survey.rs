//! Asks every node and server behind a listener for its `stats`.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::time::sleep;

use super::scope::BroadcastScope;
use crate::cluster::ControlClient;
use crate::cluster::rpc::Call;
use crate::net::peer::handshake::Hello;
use crate::protocol::reply::stat;
use crate::protocol::stats::{self, Group, MemberStats};
use crate::proxy::pool::{PoolKind, SharedPool};
use crate::stock::MonitoredServer;

const MAP_POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct BackendStats {
    /// One for each backend that answered.
    pub readings: Vec<MemberStats>,
    /// How many backends there are, including those that did not answer.
    pub backends: usize,
}

/// Asks each backend once, however many pools have it. A server that is marked down is not asked.
pub async fn survey(scope: &BroadcastScope, group: Group) -> BackendStats {
    join_all(scope.pools.iter().map(|pool| await_first_map(pool))).await;
    let mut seen = BTreeSet::new();
    let mut questions = Vec::new();
    for pool in &scope.pools {
        let timeout = pool.settings().timeout;
        match pool.backends() {
            PoolKind::Cluster(map) => {
                let table = map.table();
                let hello = Hello::to(table.cluster(), None);
                for node in table.nodes() {
                    if seen.insert(node.clone()) {
                        let asking = ask_node(&scope.control, node.clone(), hello, group, timeout);
                        questions.push(asking.boxed());
                    }
                }
            }
            PoolKind::Stock(servers) => {
                for server in servers.iter() {
                    if seen.insert(server.address().to_string()) && !server.health().is_down {
                        questions.push(ask_server(server, group, timeout).boxed());
                    }
                }
            }
        }
    }
    BackendStats {
        readings: join_all(questions).await.into_iter().flatten().collect(),
        backends: seen.len(),
    }
}

/// A proxy that has just started would otherwise report an empty cluster.
pub async fn await_first_map(pool: &SharedPool) {
    let Some(map) = pool.cluster_map() else {
        return;
    };
    let first_map = async {
        while !map.is_known() {
            sleep(MAP_POLL_INTERVAL).await;
        }
    };
    let _ = tokio::time::timeout(pool.settings().timeout, first_map).await;
}

async fn ask_node(
    control: &ControlClient,
    address: String,
    hello: Hello,
    group: Group,
    timeout: Duration,
) -> Option<MemberStats> {
    let answer = control.call(&address, hello, &Call::Stats, timeout).await;
    let figures: Vec<(String, u64)> = answer.ok()?;
    let mut general = Vec::new();
    for (name, value) in &figures {
        stat(&mut general, name, value);
    }
    let group = match group {
        Group::General => Vec::new(),
        group => stats::of_node(group, &general),
    };
    Some(MemberStats {
        address,
        general,
        group,
    })
}

/// Plain `stats` are asked for with every group, because they show whether the server has
/// restarted.
async fn ask_server(
    server: &MonitoredServer,
    group: Group,
    timeout: Duration,
) -> Option<MemberStats> {
    let mut connection = server.open_connection(timeout).await.ok()?;
    let general = connection.stats("").await.ok()?;
    let group = match group {
        Group::Items => connection.stats("items").await.ok()?,
        Group::Slabs => connection.stats("slabs").await.ok()?,
        Group::Settings => connection.stats("settings").await.ok()?,
        Group::Sizes => connection.stats("sizes").await.ok()?,
        _ => Vec::new(),
    };
    Some(MemberStats {
        address: server.address().to_string(),
        general,
        group,
    })
}
