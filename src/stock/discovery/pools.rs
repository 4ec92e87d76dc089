//! A proxy's config as it is written, with a follower for each source of its pools. From these it
//! makes the config to run, in which the pools have their servers.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::follower::Follower;
use crate::config::value::ServerSource;
use crate::config::{Backend, Config, DiscoveredPool, PoolConfig, ServerAccess, StockConfig};
use crate::metrics::Scrape;

/// How long a start or a reload waits for sources that are new.
const FIRST_LOOKUP_WAIT: Duration = Duration::from_secs(5);

struct PoolFollower {
    pool: String,
    source: ServerSource,
    /// The default, unless the source is asked through one of the pool's servers.
    access: ServerAccess,
    follower: Follower,
}

/// What carries over from one config to the next.
#[derive(Default)]
struct DiscoveryEvents {
    changed: Notify,
    refused_lists: AtomicU64,
}

pub struct PoolDiscovery {
    config: Config,
    followers: Vec<Arc<PoolFollower>>,
    events: Arc<DiscoveryEvents>,
}

impl PoolDiscovery {
    /// Takes over the followers of `old` that `config` still needs, and waits a while for the first
    /// lookups of the others. `old` goes on working.
    pub async fn start(config: Config, old: Option<&Self>) -> Self {
        let mut discovery = Self {
            config,
            followers: Vec::new(),
            events: old.map(|old| old.events.clone()).unwrap_or_default(),
        };
        for pool in &discovery.config.pools {
            let Backend::Discovered(discovered) = &pool.backend else {
                continue;
            };
            for source in discovered.sources() {
                if discovery.find(&pool.name, source).is_none() {
                    let follower = discovery.follow(&pool.name, discovered, source, old);
                    discovery.followers.push(follower);
                }
            }
        }
        let followers = discovery.followers.iter();
        let lookups = join_all(followers.map(|it| it.follower.first_lookup()));
        let _ = timeout(FIRST_LOOKUP_WAIT, lookups).await;
        discovery
    }

    fn find(&self, pool: &str, source: &ServerSource) -> Option<&Arc<PoolFollower>> {
        let mut followers = self.followers.iter();
        followers.find(|it| it.pool == pool && it.source == *source)
    }

    fn follow(
        &self,
        name: &str,
        pool: &DiscoveredPool,
        source: &ServerSource,
        old: Option<&Self>,
    ) -> Arc<PoolFollower> {
        let access = match source {
            ServerSource::ElastiCache { .. } => pool.access(),
            _ => ServerAccess::default(),
        };
        let running = old.and_then(|old| old.find(name, source));
        if let Some(running) = running.filter(|running| running.access == access) {
            return running.clone();
        }
        let events = self.events.clone();
        Arc::new(PoolFollower {
            follower: Follower::start(source, &access, move || events.changed.notify_one()),
            pool: name.to_owned(),
            source: source.clone(),
            access,
        })
    }

    /// Waits until a source's list has changed since the last call. It can be cancelled.
    pub async fn changed(&self) {
        self.events.changed.notified().await;
    }

    /// Has every source looked up now.
    pub fn refresh(&self) {
        for followed in &self.followers {
            followed.follower.refresh();
        }
    }

    /// The config to run. A pool whose servers are not known keeps the backend that it has among
    /// the `running` pools, and stays [`Backend::Discovered`] if it is new.
    pub fn resolve(&self, running: &[PoolConfig]) -> Config {
        let mut config = self.config.clone();
        for pool in &mut config.pools {
            let Backend::Discovered(discovered) = &pool.backend else {
                continue;
            };
            let is_serving = |old: &&PoolConfig| {
                old.name == pool.name && !matches!(old.backend, Backend::Discovered(_))
            };
            if let Some(servers) = self.servers_of(&pool.name, discovered) {
                pool.backend = Backend::Servers(servers);
            } else if let Some(old) = running.iter().find(is_serving) {
                let note = "a pool keeps what it had, until its sources give a list";
                tracing::warn!(pool = pool.name, "{note}");
                pool.backend = old.backend.clone();
            }
        }
        forbid_unsafe_scrubs(&mut config.pools);
        config
    }

    /// `None` while any source has not answered, since part of a list would place keys unlike the
    /// other proxies.
    fn servers_of(&self, name: &str, pool: &DiscoveredPool) -> Option<StockConfig> {
        let list_of = |source| self.find(name, source)?.follower.list();
        let answers: Vec<_> = pool.sources().map(list_of).collect::<Option<_>>()?;
        let has_fixed_server = pool.entries().len() > answers.len();
        if !has_fixed_server && answers.iter().all(|list| list.is_empty()) {
            return None;
        }
        let refuse = |error: &_| {
            self.events.refused_lists.fetch_add(1, Relaxed);
            tracing::error!(
                pool = name,
                "cannot use the servers that were looked up: {error}"
            );
        };
        pool.resolve(&answers).inspect_err(refuse).ok()
    }

    pub fn measure(&self, scrape: &Scrape) {
        for followed in &self.followers {
            followed.follower.measure(&followed.pool, scrape);
        }
        if !self.followers.is_empty() {
            scrape.counter(
                "proxy_discovery_refused_lists_total",
                "Times that the servers that were looked up did not fit their pool's settings.",
                &[],
                self.events.refused_lists.load(Relaxed),
            );
        }
    }
}

/// Reading the file has shown only that no two pools share a server that is written in it.
fn forbid_unsafe_scrubs(pools: &mut [PoolConfig]) {
    for index in 0..pools.len() {
        let pool = &pools[index];
        let others = pools.iter().filter(|other| other.name != pool.name);
        if let Some(servers) = pool.backend.stock().filter(|servers| servers.scrub)
            && let Err(reason) = servers.check_exclusive(others)
        {
            tracing::warn!(pool = pool.name, "not scrubbing: {reason}");
            if let Backend::Servers(servers) = &mut pools[index].backend {
                servers.scrub = false;
            }
        }
    }
}
