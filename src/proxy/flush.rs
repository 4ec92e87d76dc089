//! `flush_all`, on every node and server behind a listener.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::errands::Errand;
use super::pool::{Members, Pool};
use super::routes::{Atlas, Routes};
use crate::cluster::CallError;
use crate::cluster::call::{Call, NodeInfo};
use crate::net::peer::handshake::Hello;
use crate::placement::{Bucket, KeyHash};
use crate::protocol::reply;
use crate::runtime::clock;
use crate::runtime::clock::Moment;
use crate::stock::health::MonitoredServer;

const RETRY: Duration = Duration::from_millis(5);

/// The keys that a flush has yet to reach. Each is flushed once, wherever its bucket moves meanwhile.
struct Remaining(BTreeSet<Bucket>);

impl Remaining {
    fn subtract(&mut self, flushed: Bucket) {
        let Some(mut ancestor) = flushed.lineage().find(|ancestor| self.0.remove(ancestor)) else {
            return;
        };
        while let Some(children) = ancestor.children().filter(|_| ancestor != flushed) {
            for child in children {
                if child.covers(flushed) {
                    ancestor = child
                } else {
                    self.0.extend([child])
                }
            }
        }
    }

    /// By primary, at the width of the map or of what is left, whichever is narrower.
    fn by_node(&self, routes: &Routes) -> BTreeMap<u32, Vec<Bucket>> {
        let split: Vec<Bucket> = routes
            .buckets
            .iter()
            .copied()
            .filter(|bucket| {
                bucket
                    .lineage()
                    .skip(1)
                    .any(|ancestor| self.0.contains(&ancestor))
            })
            .collect();
        let parents: BTreeSet<Bucket> = split
            .iter()
            .flat_map(|bucket| bucket.lineage().skip(1))
            .collect();
        let mut by_node: BTreeMap<u32, Vec<Bucket>> = BTreeMap::new();
        for bucket in self.0.difference(&parents).chain(&split) {
            routes
                .primary(KeyHash(bucket.value().into()))
                .inspect(|node| by_node.entry(*node).or_default().push(*bucket));
        }
        by_node
    }
}

impl Errand {
    pub async fn flush_pools(&self, delay: i32) -> &'static [u8] {
        if self.setup.config.disable_flush_all {
            return reply::FLUSH_DISABLED;
        }
        together(&join_all(self.pools.iter().map(|pool| self.flush_pool(pool, delay))).await)
    }

    async fn flush_pool(&self, pool: &Pool, delay: i32) -> &'static [u8] {
        let limit = pool.settings.timeout;
        match &pool.members {
            Members::Cluster(atlas) => {
                self.flush_cluster(&atlas.state, delay, clock::now() + limit)
                    .await
            }
            Members::Servers(stock) => {
                let flush = stock
                    .servers
                    .iter()
                    .map(|server| flush_server(&server.state, delay, limit));
                together(&join_all(flush).await)
            }
        }
    }

    async fn flush_cluster(&self, atlas: &Atlas, delay: i32, deadline: Moment) -> &'static [u8] {
        let (mut remaining, mut answer, mut is_untouched) =
            (Remaining(Bucket::all(1).collect()), reply::OK, true);
        while clock::now() < deadline {
            let routes = atlas.routes.load_full();
            if is_untouched && !routes.buckets.is_empty() {
                remaining = Remaining(routes.buckets.iter().copied().collect());
            }
            let by_node = remaining.by_node(&routes);
            let outcomes =
                join_all(by_node.iter().map(|(node, buckets)| {
                    self.flush_node(&routes, *node, buckets, delay, deadline)
                }))
                .await;
            for (asked, flushed) in by_node.into_values().zip(outcomes) {
                if flushed.is_none() {
                    answer = reply::OUTCOME_UNKNOWN;
                }
                for bucket in flushed.unwrap_or(asked) {
                    remaining.subtract(bucket);
                    is_untouched = false;
                }
            }
            if remaining.0.is_empty() {
                return answer;
            }
            atlas.doubt(None);
            sleep(RETRY).await;
        }
        if is_untouched {
            reply::UNAVAILABLE
        } else {
            reply::OUTCOME_UNKNOWN
        }
    }

    /// The buckets that the node flushed, or `None` if that is not known.
    async fn flush_node(
        &self,
        routes: &Routes,
        node: u32,
        buckets: &[Bucket],
        delay: i32,
        deadline: Moment,
    ) -> Option<Vec<Bucket>> {
        let (addr, hello) = (
            &routes.nodes[node as usize],
            Hello::to(routes.cluster, None),
        );
        let Ok(NodeInfo { clock: theirs, .. }) = self
            .peers
            .call(addr, hello, &Call::Introduce, deadline - clock::now())
            .await
        else {
            return Some(Vec::new());
        };
        let left = deadline - clock::now();
        match self
            .peers
            .call(
                addr,
                hello,
                &Call::Flush {
                    buckets: buckets.to_vec(),
                    delay,
                    not_after: (Moment(theirs) + left).0,
                },
                left,
            )
            .await
        {
            Ok(flushed) => Some(flushed),
            Err(CallError::Unknown(_) | CallError::Refused(_)) => None,
            Err(_) => Some(Vec::new()),
        }
    }
}

/// A server that is marked down is tried too, since it may come back with its items.
async fn flush_server(server: &MonitoredServer, delay: i32, limit: Duration) -> &'static [u8] {
    let Ok(mut console) = server.console(limit).await else {
        return reply::UNAVAILABLE;
    };
    let request = if delay > 0 {
        format!("flush_all {delay}\r\n")
    } else {
        "flush_all\r\n".to_owned()
    };
    let line = console.ask(request.as_bytes()).await.unwrap_or_default();
    if line == reply::TOO_MANY_CONNECTIONS {
        return reply::UNAVAILABLE;
    }
    [reply::OK, reply::FLUSH_DISABLED]
        .into_iter()
        .find(|known| **known == line)
        .unwrap_or(reply::OUTCOME_UNKNOWN)
}

/// Unless all parts say the same, some may have been flushed and some not.
fn together(replies: &[&'static [u8]]) -> &'static [u8] {
    match replies {
        [] => reply::UNAVAILABLE,
        [first, rest @ ..] if rest.iter().all(|reply| reply == first) => first,
        _ => reply::OUTCOME_UNKNOWN,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flushing_a_grandchild_leaves_exactly_its_relatives() {
        let mut remaining = Remaining(Bucket::all(16).collect());
        let flushed: Bucket = "0FFF/0214".parse().unwrap();
        remaining.subtract(flushed);
        assert_eq!(remaining.0.len(), 45);
        for hash in (0..4096).map(KeyHash) {
            assert_eq!(
                remaining
                    .0
                    .iter()
                    .filter(|bucket| bucket.holds(hash))
                    .count(),
                usize::from(!flushed.holds(hash))
            );
        }
    }
}
