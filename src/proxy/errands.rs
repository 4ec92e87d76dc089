//! Requests for the whole cluster, `flush_all` and `stats`. They are rare, so they go over control
//! connections as ordinary futures, which the client's worker polls.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use tokio::time::sleep;

use super::routes::Routes;
use super::server::Shared;
use super::worker::Core;
use crate::cluster::call::{Call, Introduction};
use crate::cluster::{CallError, Peers};
use crate::net::clock::{self, Moment};
use crate::net::handshake::Hello;
use crate::net::process_stats;
use crate::placement::{Bucket, KeyHash};
use crate::protocol::reply;

const RETRY: Duration = Duration::from_millis(5);

pub struct Errand {
    shared: Arc<Shared>,
    peers: Arc<Peers>,
}

/// The keys that a flush has yet to reach. Each is flushed once, wherever its bucket moves meanwhile.
struct Remaining(BTreeSet<Bucket>);

impl Remaining {
    fn subtract(&mut self, flushed: Bucket) {
        let Some(mut ancestor) = flushed.lineage().find(|ancestor| self.0.remove(ancestor)) else { return };
        while let Some(children) = ancestor.children().filter(|_| ancestor != flushed) {
            for child in children {
                if child.covers(flushed) { ancestor = child } else { self.0.extend([child]) }
            }
        }
    }

    /// By primary, at the width of the map or of what is left, whichever is narrower.
    fn by_node(&self, routes: &Routes) -> BTreeMap<u32, Vec<Bucket>> {
        let split: Vec<Bucket> = routes
            .buckets
            .iter()
            .copied()
            .filter(|bucket| bucket.lineage().skip(1).any(|ancestor| self.0.contains(&ancestor)))
            .collect();
        let parents: BTreeSet<Bucket> = split.iter().flat_map(|bucket| bucket.lineage().skip(1)).collect();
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
    pub fn new(core: &Core) -> Self {
        Self { shared: core.shared.clone(), peers: core.peers.clone() }
    }

    pub fn flush(self, delay: i32, silent: bool) -> BoxFuture<'static, Vec<u8>> {
        async move { Some(self.flush_everywhere(delay).await).filter(|_| !silent).unwrap_or_default().to_vec() }.boxed()
    }

    async fn flush_everywhere(&self, delay: i32) -> &'static [u8] {
        let deadline = clock::now() + self.shared.settings.timeout;
        let (mut remaining, mut answer, mut is_untouched) =
            (Remaining(Bucket::all(1).collect()), reply::OK, true);
        while clock::now() < deadline {
            let routes = self.shared.atlas.routes.load_full();
            if is_untouched && !routes.buckets.is_empty() {
                remaining = Remaining(routes.buckets.iter().copied().collect());
            }
            let by_node = remaining.by_node(&routes);
            let outcomes = join_all(
                by_node
                    .iter()
                    .map(|(node, buckets)| self.flush_node(&routes, *node, buckets, delay, deadline)),
            )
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
            self.shared.atlas.doubt(None);
            sleep(RETRY).await;
        }
        if is_untouched { reply::UNAVAILABLE } else { reply::OUTCOME_UNKNOWN }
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
        let (addr, hello) = (&routes.nodes[node as usize], Hello::to(routes.cluster, None));
        let Ok(Introduction { clock: theirs, .. }) =
            self.peers.call(addr, hello, &Call::Introduce, deadline - clock::now()).await
        else {
            return Some(Vec::new());
        };
        let left = deadline - clock::now();
        match self
            .peers
            .call(
                addr,
                hello,
                &Call::Flush { buckets: buckets.to_vec(), delay, not_after: (Moment(theirs) + left).0 },
                left,
            )
            .await
        {
            Ok(flushed) => Some(flushed),
            Err(CallError::Unknown(_) | CallError::Refused(_)) => None,
            Err(_) => Some(Vec::new()),
        }
    }

    pub fn stats(self, group: &[u8]) -> BoxFuture<'static, Vec<u8>> {
        let group = group.to_vec();
        async move {
            let (shared, mut out) = (&self.shared, Vec::new());
            match &group[..] {
                b"" => {
                    process_stats(
                        &mut out,
                        shared.started,
                        &shared.admission,
                        &shared.counters.iter().map(|counters| &counters.traffic).collect::<Vec<_>>(),
                    );
                    self.sums()
                        .await
                        .into_iter()
                        .for_each(|(name, value)| reply::stat(&mut out, &name, value));
                }
                b"settings" => {
                    reply::stat(&mut out, "maxconns", shared.admission.limit);
                    reply::stat(&mut out, "item_size_max", shared.settings.max_item);
                }
                b"items" | b"slabs" => {}
                _ => return reply::ERROR.to_vec(),
            }
            [&out[..], reply::END].concat()
        }
        .boxed()
    }

    /// The statistics of the nodes that answer, added up.
    async fn sums(&self) -> BTreeMap<String, u64> {
        let (routes, mut sums) = (self.shared.atlas.routes.load_full(), BTreeMap::new());
        let (hello, limit) = (Hello::to(routes.cluster, None), self.shared.settings.timeout);
        let answers = join_all(
            routes
                .nodes
                .iter()
                .map(|addr| self.peers.call::<Vec<(String, u64)>>(addr, hello, &Call::Stats, limit)),
        )
        .await;
        for (name, value) in answers.into_iter().flatten().flatten() {
            let sum: &mut u64 = sums.entry(name).or_default();
            *sum = sum.saturating_add(value);
        }
        sums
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
                remaining.0.iter().filter(|bucket| bucket.holds(hash)).count(),
                usize::from(!flushed.holds(hash))
            );
        }
    }
}
