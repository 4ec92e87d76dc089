//! A stock pool's servers with their health checks, and the ring that places keys on them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use crate::config::{DiscoveredPool, StockConfig};
use crate::net::Address;
use crate::placement::ring::Ring;
use crate::proxy::pool::monitored::{Monitored, PoolObserver};
use crate::stock::{self, Health, MonitoredServer};

pub struct StockServers {
    settings: StockConfig,
    /// Indexed by what a ring answers. An address that is listed twice has one health check.
    servers: Vec<Monitored<MonitoredServer>>,
    /// The ring of all the servers, whatever their health.
    whole_ring: Ring,
    live_ring: ArcSwap<LiveRing>,
    /// Held while the live ring is rebuilt, so that an older ring never replaces a newer one.
    updating: Mutex<()>,
    /// How many keys the automatic scrub has deleted.
    scrubbed: Monitored<AtomicU64>,
}

/// Where a stock pool's keys go at one moment.
pub struct LiveRing {
    /// Without the servers that are down, if the pool rehashes.
    pub ring: Ring,
    /// One for each server.
    pub health: Vec<Health>,
}

impl LiveRing {
    fn new(whole: &Ring, health: Vec<Health>, rehash: bool) -> Arc<Self> {
        let ring = if rehash && health.iter().any(|health| health.is_down) {
            whole.without(|server| health[server].is_down)
        } else {
            whole.clone()
        };
        Arc::new(Self { ring, health })
    }
}

impl StockServers {
    /// `ring` is built from `settings`. `old` is what the pool of this name had before a reload.
    pub fn start(
        pool: &str,
        settings: &StockConfig,
        ring: Ring,
        old: Option<&Self>,
        observer: &Arc<dyn PoolObserver>,
    ) -> Self {
        let old = old.filter(|old| old.is_known());
        let servers = monitor_servers(settings, old, observer);
        let scrubbed = match old {
            Some(old) => old.scrub_after_reload(pool, settings, &ring),
            None => Monitored::without_task(Arc::default()),
        };
        Self {
            settings: settings.clone(),
            live_ring: LiveRing::new(&ring, health_of(&servers), settings.rehash).into(),
            whole_ring: ring,
            servers,
            updating: Mutex::default(),
            scrubbed,
        }
    }

    /// A pool with no servers, for as long as they have not been looked up. Its ring only hashes
    /// keys, and leads to no server.
    pub fn unknown(pool: &DiscoveredPool) -> Self {
        let ring = stock::build_ring(pool.stand_in());
        Self {
            settings: pool.stand_in().clone(),
            live_ring: LiveRing::new(&ring, Vec::new(), false).into(),
            whole_ring: ring,
            servers: Vec::new(),
            updating: Mutex::default(),
            scrubbed: Monitored::without_task(Arc::default()),
        }
    }

    pub fn is_known(&self) -> bool {
        !self.servers.is_empty()
    }

    /// In the order of the config.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<MonitoredServer>> {
        self.servers.iter().map(Monitored::state)
    }

    pub(super) fn whole_ring(&self) -> &Ring {
        &self.whole_ring
    }

    pub fn scrubbed_keys(&self) -> u64 {
        self.scrubbed.state().load(Relaxed)
    }

    /// The same `Arc` until [`StockServers::update_ring`] finds a change.
    pub fn live_ring(&self) -> Arc<LiveRing> {
        self.live_ring.load_full()
    }

    /// Rebuilds the live ring if any server's health has changed.
    pub fn update_ring(&self) {
        let _updating = self.updating.lock();
        let health = health_of(&self.servers);
        if health != self.live_ring.load().health {
            let ring = LiveRing::new(&self.whole_ring, health, self.settings.rehash);
            self.live_ring.store(ring);
        }
    }

    /// The scrub of the pool that replaces this one. A scrub that is under way goes on only while
    /// its ring is still the pool's. The count of deleted keys always carries over.
    fn scrub_after_reload(
        &self,
        pool: &str,
        settings: &StockConfig,
        ring: &Ring,
    ) -> Monitored<AtomicU64> {
        let count = self.scrubbed.state().clone();
        let is_unchanged =
            self.whole_ring == *ring && self.settings.addresses == settings.addresses;
        if settings.scrub && is_unchanged {
            return self.scrubbed.clone();
        }
        // A listing of keys can keep this pool for minutes.
        self.scrubbed.cancel();
        if !settings.scrub {
            return Monitored::without_task(count);
        }
        let scrub = stock::scrub_after_change(pool.to_owned(), settings.clone(), count.clone());
        Monitored::spawn(count, scrub)
    }
}

fn health_of(servers: &[Monitored<MonitoredServer>]) -> Vec<Health> {
    servers
        .iter()
        .map(|server| server.state().health())
        .collect()
}

/// Starts a health check for each server, unless `old` has one with the same settings.
fn monitor_servers(
    settings: &StockConfig,
    old: Option<&StockServers>,
    observer: &Arc<dyn PoolObserver>,
) -> Vec<Monitored<MonitoredServer>> {
    let mut running: HashMap<&Address, Monitored<MonitoredServer>> = HashMap::new();
    if let Some(old) = old.filter(|old| checks_health_alike(&old.settings, settings)) {
        let addresses = old.settings.addresses.iter();
        running.extend(addresses.zip(old.servers.iter().cloned()));
    }
    let mut servers = Vec::new();
    for address in &settings.addresses {
        let server = running.entry(address).or_insert_with(|| {
            let observer = observer.clone();
            let on_change = move || observer.routes_changed();
            let server = Arc::new(MonitoredServer::new(address.clone(), settings, on_change));
            Monitored::spawn(server.clone(), stock::monitor(server))
        });
        servers.push(server.clone());
    }
    servers
}

fn checks_health_alike(one: &StockConfig, other: &StockConfig) -> bool {
    one.failure_limit == other.failure_limit
        && one.retry_after == other.retry_after
        && one.access() == other.access()
}

#[cfg(test)]
mod tests {
    use super::*;

    struct NoProxy;

    impl PoolObserver for NoProxy {
        fn routes_changed(&self) {}

        fn max_item_size(&self) -> Option<usize> {
            None
        }
    }

    #[tokio::test]
    async fn an_outdated_scrub_stops_although_its_pool_is_still_in_use() {
        let observer: Arc<dyn PoolObserver> = Arc::new(NoProxy);
        let start = |list: &[&str], scrub, old: Option<&StockServers>| {
            let mut settings = StockConfig::from_list(list).unwrap();
            settings.scrub = scrub;
            let ring = stock::build_ring(&settings);
            StockServers::start("pool", &settings, ring, old, &observer)
        };
        let first = start(&["/no/such/a"], true, None);
        let grown = start(&["/no/such/a", "/no/such/b"], true, Some(&first));
        let _last = start(&["/no/such/a"], false, Some(&grown));
        // Each of the three pools holds the count, and so does a scrub while it runs.
        let holders = || Arc::strong_count(first.scrubbed.state());
        assert_eq!(holders(), 4);
        tokio::task::yield_now().await;
        assert_eq!(holders(), 3);
    }
}
