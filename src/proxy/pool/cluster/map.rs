//! What a proxy knows of one cluster's map: the current routing table, and whether a worker has
//! asked for a newer one.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::table::RoutingTable;
use crate::placement::Map;
use crate::proxy::pool::monitored::PoolObserver;

pub struct ClusterMap {
    table: ArcSwap<RoutingTable>,
    tables_published: AtomicU64,
    refresh: Mutex<Option<RefreshRequest>>,
    refresh_requested: Notify,
    observer: Arc<dyn PoolObserver>,
}

/// A worker has reason to think that the table is out of date.
#[derive(Default)]
pub struct RefreshRequest {
    pub newer: Option<NewerMap>,
}

/// A map version that is known to exist, and a node that is likely to have it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct NewerMap {
    pub version: u64,
    pub node: String,
}

impl ClusterMap {
    pub(super) fn new(observer: Arc<dyn PoolObserver>) -> Self {
        Self {
            table: ArcSwap::default(),
            tables_published: AtomicU64::new(0),
            refresh: Mutex::default(),
            refresh_requested: Notify::new(),
            observer,
        }
    }

    pub fn table(&self) -> Arc<RoutingTable> {
        self.table.load_full()
    }

    /// Whether any node has sent the map yet.
    pub fn is_known(&self) -> bool {
        self.table.load().cluster().is_some()
    }

    pub fn tables_published(&self) -> u64 {
        self.tables_published.load(Relaxed)
    }

    /// Gives the workers a new table. An older map never replaces a newer one. A map of another
    /// cluster does, so the caller decides whether to follow that cluster. Calls must not overlap.
    pub fn publish(&self, map: Map) {
        let old = self.table.load();
        if old.cluster() == Some(map.cluster) && old.version() >= map.version {
            return;
        }
        let table = match RoutingTable::new(map) {
            Ok(table) => table,
            Err(error) => {
                let error = error.to_string();
                return tracing::error!(error, "a node sent a map that cannot be used");
            }
        };
        if old.cluster() != table.cluster() {
            let cluster = table.cluster().map(|cluster| cluster.to_string());
            tracing::info!(cluster, "following a cluster");
        }
        table.share_addresses();
        self.table.store(Arc::new(table));
        self.observer.routes_changed();
        self.tables_published.fetch_add(1, Relaxed);
    }

    /// Has the watcher fetch the map. All requests that come before it does so make one fetch.
    pub fn request_refresh(&self, newer: Option<NewerMap>) {
        let mut pending = self.refresh.lock();
        let request = pending.get_or_insert_default();
        if newer > request.newer {
            request.newer = newer;
        }
        self.refresh_requested.notify_one();
    }

    /// Waits for a request, but skips one for a map version that has arrived meanwhile.
    pub(super) async fn next_refresh_request(&self) -> RefreshRequest {
        loop {
            self.refresh_requested.notified().await;
            let Some(request) = self.refresh.lock().take() else {
                continue;
            };
            match &request.newer {
                Some(newer) if newer.version <= self.table.load().version() => {}
                _ => return request,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::cluster::Sockets;
    use crate::placement::{Bucket, ClusterId, Owners};

    struct NoProxy;

    impl PoolObserver for NoProxy {
        fn routes_changed(&self) {}

        fn max_item_size(&self) -> Option<usize> {
            None
        }
    }

    fn map(version: u64, node: &str) -> Map {
        let buckets = Bucket::all(16)
            .map(|bucket| Owners {
                bucket,
                primary: Some(0),
                backups: vec![],
            })
            .collect();
        Map {
            cluster: ClusterId(1),
            version,
            nodes: vec![node.to_owned()],
            sockets: Sockets::new(),
            zones: Default::default(),
            buckets,
        }
    }

    #[test]
    fn an_older_or_broken_map_never_replaces_a_newer_one() {
        let cluster = ClusterMap::new(Arc::new(NoProxy));
        cluster.publish(map(5, "new:1"));
        cluster.publish(map(4, "old:1"));
        cluster.publish(Map {
            buckets: vec![],
            ..map(6, "broken:1")
        });
        assert_eq!(cluster.table().nodes(), ["new:1"]);
    }

    #[test]
    fn many_redirects_make_one_fetch() {
        let cluster = ClusterMap::new(Arc::new(NoProxy));
        let redirect = || {
            cluster.request_refresh(Some(NewerMap {
                version: 7,
                node: "node:1".to_owned(),
            }));
        };
        for _ in 0..100 {
            redirect();
        }
        assert!(cluster.next_refresh_request().now_or_never().is_some());
        redirect();
        cluster.publish(map(7, "node:1"));
        assert!(cluster.next_refresh_request().now_or_never().is_none());
    }
}
