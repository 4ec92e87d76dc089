//! Keeps a cluster's map current, from the control thread. A long poll to one node brings each
//! change as it happens. Other nodes are asked whenever a worker thinks that the map is out of
//! date.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::map::{ClusterMap, NewerMap, RefreshRequest};
use crate::cluster::rpc::{Call, MapReply};
use crate::cluster::{CallError, ControlClient, item_size_mismatch};
use crate::config::value::NodeSeed;
use crate::net::auth::Credentials;
use crate::net::peer::handshake::Hello;
use crate::placement::Map;
use crate::proxy::pool::monitored::{Monitored, PoolObserver};
use crate::runtime;
use crate::runtime::clock::{self, Moment};
use crate::stock::discovery::NodeList;

/// For a long poll, and for the first map.
const POLL_TIMEOUT: Duration = Duration::from_millis(2500);
const FETCH_TIMEOUT: Duration = Duration::from_millis(500);
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(2);
/// While no node that has a lease answers, each known node is polled about this often.
const POLL_RETRY_INTERVAL: Duration = Duration::from_millis(100);
const SEED_CHECK_INTERVAL: Duration = Duration::from_millis(20);
const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(20);
const NODES_ASKED_AT_ONCE: usize = 3;
/// The table for a map of more buckets is built on another thread. Under `hashmask local`, the
/// control thread also renews leases.
const MAX_BUCKETS_BUILT_IN_PLACE: usize = 1024;
/// How long a cluster that may still exist must be without a quorum before another is followed.
const LOST_QUORUM_TIMEOUT: Duration = Duration::from_secs(4);

/// Starts to follow the cluster that `seeds` belong to. With no seeds, nothing is fetched.
pub fn watch(
    seeds: &[NodeSeed],
    observer: &Arc<dyn PoolObserver>,
    credentials: &Credentials,
) -> Monitored<ClusterMap> {
    let map = Arc::new(ClusterMap::new(observer.clone()));
    if seeds.is_empty() {
        return Monitored::without_task(map);
    }
    let watcher = MapWatcher {
        map: map.clone(),
        observer: observer.clone(),
        seeds: NodeList::follow(&Vec::from_iter(seeds.iter().map(NodeSeed::to_string))),
        control: ControlClient::new(credentials.clone()),
        leased_at: Mutex::default(),
        item_limits: Mutex::default(),
        publishing: Arc::default(),
    };
    Monitored::spawn(map, watcher.run())
}

struct MapWatcher {
    map: Arc<ClusterMap>,
    observer: Arc<dyn PoolObserver>,
    seeds: NodeList,
    control: ControlClient,
    /// When a node of the followed cluster last said that it had a lease.
    leased_at: Mutex<Moment>,
    /// This proxy's limit on an item, and that of the node that last answered.
    item_limits: Mutex<Option<(u64, u64)>>,
    /// Held until a table is published, which may be on another thread.
    publishing: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FetchMode {
    /// The node holds its answer back for a while, unless it has a newer map.
    LongPoll,
    Immediate,
}

enum FetchedMap {
    /// The node is in the followed cluster, and its map has been published if it was newer.
    SameCluster {
        leased: bool,
    },
    OtherCluster(MapReply),
}

impl MapWatcher {
    async fn run(self) {
        tokio::select! {
            biased;
            never = self.long_poll() => match never {},
            never = self.serve_refresh_requests() => match never {},
        }
    }

    async fn long_poll(&self) -> Infallible {
        let mut position = 0;
        let mut failures = 0;
        loop {
            let known = self.known_nodes();
            let Some(addr) = known.get(position % known.len().max(1)) else {
                // DNS has yet to list a node.
                sleep(SEED_CHECK_INTERVAL).await;
                continue;
            };
            let asked = clock::now();
            match self.fetch(addr, FetchMode::LongPoll).await {
                Ok(FetchedMap::SameCluster { leased: true }) => {
                    // Stay with this node, even if the new map lists it in another place.
                    let nodes = self.known_nodes();
                    let moved_to = nodes.iter().position(|other| other == addr);
                    position = moved_to.unwrap_or(position);
                    failures = 0;
                    sleep(MIN_POLL_INTERVAL.saturating_sub(asked.elapsed())).await;
                    continue;
                }
                Ok(FetchedMap::SameCluster { leased: false }) => {}
                Ok(FetchedMap::OtherCluster(reply)) => self.consider_switching(addr, reply).await,
                Err(error) => {
                    failures += 1;
                    if failures >= known.len() {
                        self.seeds.refresh();
                    }
                    if failures == known.len() {
                        tracing::warn!(last = addr, error = %error.with_hint(), "no node gives a map; still trying");
                    }
                }
            }
            position += 1;
            sleep(POLL_RETRY_INTERVAL / known.len() as u32).await;
        }
    }

    async fn serve_refresh_requests(&self) -> Infallible {
        let mut next = None;
        loop {
            let request = match next.take() {
                Some(request) => request,
                None => self.map.next_refresh_request().await,
            };
            let is_served = match &request.newer {
                Some(newer) => self.fetch_newer(newer).await,
                None => false,
            };
            if !is_served {
                // One of those nodes may be frozen, and word of its failover must not wait for it.
                tokio::select! {
                    biased;
                    () = self.fetch_from_random_nodes() => {}
                    request = self.news_of_newer_map() => next = Some(request),
                }
            }
            sleep(MIN_REFRESH_INTERVAL).await;
        }
    }

    /// Requests that name no map are served by the fetch that is under way.
    async fn news_of_newer_map(&self) -> RefreshRequest {
        loop {
            let request = self.map.next_refresh_request().await;
            if request.newer.is_some() {
                return request;
            }
        }
    }

    /// Returns whether the table is now at least as new as `newer`.
    async fn fetch_newer(&self, newer: &NewerMap) -> bool {
        self.fetch(&newer.node, FetchMode::Immediate).await.is_ok()
            && self.map.table().version() >= newer.version
    }

    async fn fetch_from_random_nodes(&self) {
        let mut nodes = self.known_nodes();
        let start = runtime::random() as usize % nodes.len().max(1);
        nodes.rotate_left(start);
        nodes.truncate(NODES_ASKED_AT_ONCE);
        for (addr, fetched) in nodes.iter().zip(self.fetch_from_each(&nodes).await) {
            if let Ok(FetchedMap::OtherCluster(reply)) = fetched {
                self.consider_switching(addr, reply).await;
            }
        }
    }

    /// The map's nodes, so that the proxy outlives its seeds. Then the seeds, in case the whole
    /// cluster is replaced.
    fn known_nodes(&self) -> Vec<String> {
        let table = self.map.table();
        let members = table.nodes();
        let mut other_seeds = self.seeds.addrs();
        other_seeds.retain(|seed| !members.contains(seed));
        [members, &other_seeds].concat()
    }

    async fn fetch_from_each(&self, nodes: &[String]) -> Vec<Result<FetchedMap, CallError>> {
        let fetches = nodes
            .iter()
            .map(|addr| self.fetch(addr, FetchMode::Immediate));
        join_all(fetches).await
    }

    async fn fetch(&self, addr: &str, mode: FetchMode) -> Result<FetchedMap, CallError> {
        let table = self.map.table();
        let max_item = self.observer.max_item_size().map(|limit| limit as u64);
        let call = Call::FetchMap {
            have: table.cluster().map(|cluster| (cluster, table.version())),
            wait: mode == FetchMode::LongPoll,
            max_item,
        };
        let timeout = if mode == FetchMode::LongPoll || table.cluster().is_none() {
            POLL_TIMEOUT
        } else {
            FETCH_TIMEOUT
        };
        let hello = Hello::to(None, None);
        let reply: MapReply = self.control.call(addr, hello, &call, timeout).await?;
        // The followed cluster may have changed during the call.
        let followed = self.map.table().cluster();
        if followed.is_some_and(|cluster| cluster != reply.cluster) {
            return Ok(FetchedMap::OtherCluster(reply));
        }
        if let Some((own, nodes)) = max_item.zip(reply.max_item) {
            self.compare_item_limits(own, nodes);
        }
        if reply.leased {
            *self.leased_at.lock() = clock::now();
        }
        if let Some(map) = reply.map {
            self.publish(map).await;
        }
        Ok(FetchedMap::SameCluster {
            leased: reply.leased,
        })
    }

    /// Warns of a mismatch once, and again whenever either limit changes.
    fn compare_item_limits(&self, own: u64, nodes: u64) {
        let previous = self.item_limits.lock().replace((own, nodes));
        if own != nodes && previous != Some((own, nodes)) {
            tracing::warn!("{}", item_size_mismatch("This proxy", own, nodes));
        }
    }

    async fn publish(&self, map: Map) {
        let publishing = self.publishing.clone().lock_owned().await;
        let cluster = self.map.clone();
        let is_large = map.buckets.len() > MAX_BUCKETS_BUILT_IN_PLACE;
        let build = move || {
            cluster.publish(map);
            drop(publishing);
        };
        runtime::offload::run_if(is_large, build).await;
    }

    /// Follows another cluster that has turned up at a known address, but only once the followed
    /// cluster is plainly gone, or has been without a quorum for longer than an election takes.
    async fn consider_switching(&self, addr: &str, other: MapReply) {
        let Some(map) = other.map.filter(|_| other.leased) else {
            return;
        };
        let answers = self.fetch_from_each(&self.known_nodes()).await;
        let is_gone = answers.iter().all(|answer| {
            matches!(
                answer,
                Ok(FetchedMap::OtherCluster(_)) | Err(CallError::Absent(_))
            )
        });
        if is_gone || self.leased_at.lock().elapsed() > LOST_QUORUM_TIMEOUT {
            *self.leased_at.lock() = clock::now();
            self.publish(map).await;
        } else {
            self.control.other_cluster_warning().raise(format!(
                "{addr} belongs to a second cluster, {}; this proxy stays with the first",
                other.cluster
            ));
        }
    }
}
