//! The hashmask table with all that must agree with it, for one cluster.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::topology::Herald;
use crate::cluster::addresses::{self, Sockets};
use crate::placement::{Bucket, ClusterId, KeyHash, Map, Table};

/// Empty until the first map arrives.
#[derive(Default)]
pub struct Routes {
    pub cluster: Option<ClusterId>,
    pub version: u64,
    pub nodes: Vec<String>,
    pub sockets: Sockets,
    pub buckets: Vec<Bucket>,
    table: Option<Table<Option<u32>>>,
}

impl Routes {
    fn new(map: Map) -> Result<Self, String> {
        let primary =
            |index: Option<u32>| index.filter(|index| (*index as usize) < map.nodes.len());
        let table = Table::new(
            map.buckets
                .iter()
                .map(|owners| (owners.bucket, primary(owners.primary))),
        )
        .map_err(|error| error.to_string())?;
        let buckets = map.buckets.iter().map(|owners| owners.bucket).collect();
        Ok(Self {
            cluster: Some(map.cluster),
            version: map.version,
            nodes: map.nodes,
            sockets: map.sockets,
            buckets,
            table: Some(table),
        })
    }

    /// An index into `nodes`.
    #[inline]
    pub fn primary(&self, hash: KeyHash) -> Option<u32> {
        *self.table.as_ref()?.get(hash)
    }
}

/// The current routes, and the way to ask for newer ones.
#[derive(Default)]
pub struct Atlas {
    pub routes: ArcSwap<Routes>,
    pub reloads: AtomicU64,
    doubt: Mutex<Option<Doubt>>,
    doubted: Notify,
    pub herald: Herald,
}

/// A reason to think that the routes are out of date.
#[derive(Default)]
pub struct Doubt {
    /// A version that a node has, and a node that is likely to have it too.
    pub newer: Option<(u64, String)>,
}

impl Atlas {
    pub fn new(herald: Herald) -> Self {
        Self {
            herald,
            ..Self::default()
        }
    }

    /// An older map never replaces a newer one. A map of another cluster does: whether to follow that
    /// cluster is the caller's decision. Only one task may publish.
    pub fn publish(&self, map: Map) {
        let old = self.routes.load();
        if old.cluster == Some(map.cluster) && old.version >= map.version {
            return;
        }
        match Routes::new(map) {
            Ok(routes) => {
                if old.cluster != routes.cluster {
                    tracing::info!(
                        cluster = routes.cluster.map(|cluster| cluster.to_string()),
                        "following a cluster"
                    );
                }
                addresses::learn(&routes.nodes, &routes.sockets);
                self.routes.store(Arc::new(routes));
                self.herald.announce();
                self.reloads.fetch_add(1, Relaxed);
            }
            Err(error) => tracing::error!(error, "a node sent a map that cannot be used"),
        }
    }

    /// However many doubts are raised before the next reload, there is one reload.
    pub fn doubt(&self, newer: Option<(u64, String)>) {
        let mut doubt = self.doubt.lock();
        let doubt = doubt.get_or_insert_default();
        doubt.newer = doubt.newer.take().max(newer);
        self.doubted.notify_one();
    }

    pub async fn next_doubt(&self) -> Doubt {
        loop {
            self.doubted.notified().await;
            let doubt = self.doubt.lock().take();
            if let Some(doubt) = doubt.filter(|doubt| {
                doubt
                    .newer
                    .as_ref()
                    .is_none_or(|(version, _)| *version > self.routes.load().version)
            }) {
                return doubt;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::placement::Owners;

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
            buckets,
        }
    }

    #[test]
    fn an_older_or_broken_map_never_replaces_a_newer_one() {
        let atlas = Atlas::default();
        atlas.publish(map(5, "new:1"));
        atlas.publish(map(4, "old:1"));
        atlas.publish(Map {
            buckets: vec![],
            ..map(6, "broken:1")
        });
        assert_eq!(atlas.routes.load().nodes, ["new:1"]);
    }

    #[test]
    fn many_redirects_make_one_reload() {
        let atlas = Atlas::default();
        (0..100).for_each(|_| atlas.doubt(Some((7, "node:1".to_owned()))));
        assert!(atlas.next_doubt().now_or_never().is_some());
        atlas.doubt(Some((7, "node:1".to_owned())));
        atlas.publish(map(7, "node:1"));
        assert!(atlas.next_doubt().now_or_never().is_none());
    }
}
