//! `flush_all`, on every node and server behind a listener.
//!
//! In a cluster the flush names buckets, and each node says which of them it flushed. So every
//! bucket is flushed once, even while buckets move or split.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::scope::BroadcastScope;
use crate::cluster::rpc::{Call, NodeInfo};
use crate::cluster::{CallError, ControlClient};
use crate::net::peer::handshake::Hello;
use crate::placement::Bucket;
use crate::protocol::reply;
use crate::proxy::pool::{ClusterMap, PoolKind, RoutingTable, SharedPool};
use crate::runtime::clock::{self, Moment};
use crate::stock::MonitoredServer;

const RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// Returns the client's reply.
pub async fn flush_all(scope: &BroadcastScope, delay: i32) -> &'static [u8] {
    if scope.topology.config().disable_flush_all {
        return reply::FLUSH_DISABLED;
    }
    let pools = scope.pools.iter();
    let flushes = pools.map(|pool| flush_pool(pool, &scope.control, delay));
    combine(&join_all(flushes).await)
}

async fn flush_pool(pool: &SharedPool, control: &ControlClient, delay: i32) -> &'static [u8] {
    let timeout = pool.settings().timeout;
    match pool.backends() {
        PoolKind::Cluster(map) => {
            let flush = ClusterFlush {
                control,
                delay,
                deadline: clock::now() + timeout,
            };
            flush.run(map).await
        }
        PoolKind::Stock(servers) => {
            let flushes = servers
                .iter()
                .map(|server| flush_server(server, delay, timeout));
            combine(&join_all(flushes).await)
        }
    }
}

/// Unless all parts give the same reply, some may have been flushed and some not.
fn combine(replies: &[&'static [u8]]) -> &'static [u8] {
    match replies {
        [] => reply::UNAVAILABLE,
        [first, rest @ ..] if rest.iter().all(|reply| reply == first) => first,
        _ => reply::OUTCOME_UNKNOWN,
    }
}

/// A server that is marked down is tried too, because it may come back with its items.
async fn flush_server(server: &MonitoredServer, delay: i32, timeout: Duration) -> &'static [u8] {
    let Ok(mut connection) = server.open_connection(timeout).await else {
        return reply::UNAVAILABLE;
    };
    let request = if delay > 0 {
        format!("flush_all {delay}\r\n")
    } else {
        "flush_all\r\n".to_owned()
    };
    let line = connection.ask(request.as_bytes()).await.unwrap_or_default();
    if line == reply::TOO_MANY_CONNECTIONS {
        return reply::UNAVAILABLE;
    }
    [reply::OK, reply::FLUSH_DISABLED]
        .into_iter()
        .find(|known| **known == line)
        .unwrap_or(reply::OUTCOME_UNKNOWN)
}

struct ClusterFlush<'a> {
    control: &'a ControlClient,
    delay: i32,
    deadline: Moment,
}

/// What came of asking one node to flush some buckets.
enum NodeFlush {
    /// The node flushed these, and is not the primary of the rest.
    Flushed(Vec<Bucket>),
    NotRun,
    OutcomeUnknown,
}

impl ClusterFlush<'_> {
    async fn run(&self, map: &ClusterMap) -> &'static [u8] {
        let mut remaining = UnflushedBuckets(Bucket::all(1).collect());
        let mut may_have_flushed = false;
        let mut final_reply = reply::OK;
        while clock::now() < self.deadline {
            let table = map.table();
            if !may_have_flushed && !table.buckets().is_empty() {
                remaining = UnflushedBuckets(table.buckets().iter().copied().collect());
            }
            let by_node = remaining.by_primary(&table);
            let flushes = by_node
                .iter()
                .map(|(node, buckets)| self.flush_node(&table, *node, buckets));
            let outcomes = join_all(flushes).await;
            for (asked, outcome) in by_node.into_values().zip(outcomes) {
                let settled = match outcome {
                    NodeFlush::Flushed(buckets) => buckets,
                    NodeFlush::NotRun => continue,
                    // A second flush could remove items that were written after the first.
                    NodeFlush::OutcomeUnknown => {
                        final_reply = reply::OUTCOME_UNKNOWN;
                        asked
                    }
                };
                for bucket in settled {
                    remaining.remove(bucket);
                    may_have_flushed = true;
                }
            }
            if remaining.0.is_empty() {
                return final_reply;
            }
            map.request_refresh(None);
            sleep(RETRY_INTERVAL).await;
        }
        if may_have_flushed {
            reply::OUTCOME_UNKNOWN
        } else {
            reply::UNAVAILABLE
        }
    }

    /// The node is first asked for its clock, so that it can be told not to flush after the
    /// deadline.
    async fn flush_node(&self, table: &RoutingTable, node: usize, buckets: &[Bucket]) -> NodeFlush {
        let addr = &table.nodes()[node];
        let hello = Hello::to(table.cluster(), None);
        let time_left = self.deadline - clock::now();
        let introduction = self.control.call(addr, hello, &Call::Introduce, time_left);
        let Ok(NodeInfo {
            clock: node_clock, ..
        }) = introduction.await
        else {
            return NodeFlush::NotRun;
        };
        let time_left = self.deadline - clock::now();
        let flush = Call::Flush {
            buckets: buckets.to_vec(),
            delay: self.delay,
            not_after: (Moment(node_clock) + time_left).0,
        };
        match self.control.call(addr, hello, &flush, time_left).await {
            Ok(flushed) => NodeFlush::Flushed(flushed),
            Err(CallError::OutcomeUnknown(_) | CallError::Refused(_)) => NodeFlush::OutcomeUnknown,
            Err(_) => NodeFlush::NotRun,
        }
    }
}

/// The keys that a flush has yet to reach, as buckets that do not overlap.
struct UnflushedBuckets(BTreeSet<Bucket>);

impl UnflushedBuckets {
    /// If `flushed` is part of a wider bucket, that bucket is replaced by its other parts.
    fn remove(&mut self, flushed: Bucket) {
        let Some(mut ancestor) = flushed.lineage().find(|bucket| self.0.contains(bucket)) else {
            return;
        };
        self.0.remove(&ancestor);
        while ancestor != flushed
            && let Some(children) = ancestor.children()
        {
            for child in children {
                if child.covers(flushed) {
                    ancestor = child;
                } else {
                    self.0.insert(child);
                }
            }
        }
    }

    /// Groups the buckets by their primary. A bucket that the table has split is listed as its
    /// parts.
    fn by_primary(&self, table: &RoutingTable) -> BTreeMap<usize, Vec<Bucket>> {
        let ancestors = |bucket: Bucket| bucket.lineage().skip(1);
        let is_part = |bucket: &Bucket| ancestors(*bucket).any(|wider| self.0.contains(&wider));
        let parts: Vec<Bucket> = table.buckets().iter().copied().filter(is_part).collect();
        let split: BTreeSet<Bucket> = parts.iter().copied().flat_map(ancestors).collect();
        let mut by_node: BTreeMap<usize, Vec<Bucket>> = BTreeMap::new();
        for &bucket in self.0.difference(&split).chain(&parts) {
            if let Some(node) = table.primary_of_bucket(bucket) {
                by_node.entry(node).or_default().push(bucket);
            }
        }
        by_node
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::KeyHash;

    #[test]
    fn flushing_a_grandchild_leaves_exactly_its_relatives() {
        let mut remaining = UnflushedBuckets(Bucket::all(16).collect());
        let flushed: Bucket = "0FFF/0214".parse().unwrap();
        remaining.remove(flushed);
        assert_eq!(remaining.0.len(), 45);
        for hash in (0..4096).map(KeyHash) {
            let holders = remaining.0.iter().filter(|bucket| bucket.holds(hash));
            assert_eq!(holders.count(), usize::from(!flushed.holds(hash)));
        }
    }
}
