//! A configured pool with its running parts, which all workers share.
//!
//! A reload keeps every part whose settings it leaves alone. So maps, links and the knowledge of
//! which servers are down all carry over.

use std::collections::HashMap;
use std::sync::Arc;

use super::cluster::{self, ClusterMap};
use super::kind::PoolKind;
use super::monitored::{Monitored, PoolObserver};
use super::stock::StockServers;
use crate::config::{Backend, PoolConfig, StockConfig};
use crate::net::Address;
use crate::net::auth::Credentials;
use crate::placement::ring::{self, Ring};
use crate::runtime::offload;
use crate::stock::build_ring;

pub struct SharedPool {
    settings: PoolConfig,
    kind: PoolKind<Monitored<ClusterMap>, Arc<StockServers>>,
}

impl SharedPool {
    /// `old` is the pool that had this name before a reload.
    pub fn start(
        settings: &PoolConfig,
        old: Option<&Arc<Self>>,
        rings: &PrebuiltRings,
        observer: &Arc<dyn PoolObserver>,
        credentials: &Credentials,
    ) -> Arc<Self> {
        if let Some(old) = old.filter(|old| old.settings == *settings) {
            return old.clone();
        }
        let same_backends = old.filter(|old| old.settings.backend == settings.backend);
        if same_backends.is_none() {
            log_backends(settings);
        }
        let kind = match &settings.backend {
            Backend::Cluster(seeds) => match same_backends.map(|old| &old.kind) {
                Some(PoolKind::Cluster(map)) => PoolKind::Cluster(map.clone()),
                _ => PoolKind::Cluster(cluster::watch(seeds, observer, credentials)),
            },
            Backend::Servers(servers) => {
                let ring = rings.get_or_build(&settings.name, servers);
                let old = old.and_then(|old| old.stock_servers());
                let servers = StockServers::start(&settings.name, servers, ring, old, observer);
                PoolKind::Stock(Arc::new(servers))
            }
            Backend::Discovered(pool) => PoolKind::Stock(Arc::new(StockServers::unknown(pool))),
        };
        Arc::new(Self {
            settings: settings.clone(),
            kind,
        })
    }

    pub fn settings(&self) -> &PoolConfig {
        &self.settings
    }

    pub fn backends(&self) -> PoolKind<&Arc<ClusterMap>, &Arc<StockServers>> {
        match &self.kind {
            PoolKind::Cluster(map) => PoolKind::Cluster(map.state()),
            PoolKind::Stock(servers) => PoolKind::Stock(servers),
        }
    }

    pub fn cluster_map(&self) -> Option<&ClusterMap> {
        match &self.kind {
            PoolKind::Cluster(map) => Some(map.state()),
            PoolKind::Stock(_) => None,
        }
    }

    fn stock_servers(&self) -> Option<&StockServers> {
        match &self.kind {
            PoolKind::Cluster(_) => None,
            PoolKind::Stock(servers) => Some(servers),
        }
    }

    /// False until a pool's stock servers have been looked up.
    pub fn has_backends(&self) -> bool {
        self.stock_servers().is_none_or(StockServers::is_known)
    }

    /// Brings the routes into line with the backends' health. A cluster's map already is.
    pub fn update_routes(&self) {
        if let Some(servers) = self.stock_servers() {
            servers.update_ring();
        }
    }
}

/// Rings for the stock pools that a reload changes, by the pool's name.
#[derive(Default)]
pub struct PrebuiltRings(HashMap<String, Ring>);

impl PrebuiltRings {
    /// Builds on another thread, because a large ring would hold up the control thread.
    pub async fn for_reload(new: &[PoolConfig], old: &[Arc<SharedPool>]) -> Self {
        let mut rings = HashMap::new();
        for pool in new {
            let is_unchanged = old.iter().any(|old| old.settings == *pool);
            if !is_unchanged && let Backend::Servers(servers) = &pool.backend {
                let servers = servers.clone();
                let ring = offload::run(move || build_ring(&servers)).await;
                rings.insert(pool.name.clone(), ring);
            }
        }
        Self(rings)
    }

    /// A proxy that is starting has no prebuilt rings, and no clients to hold up yet.
    fn get_or_build(&self, pool: &str, servers: &StockConfig) -> Ring {
        match self.0.get(pool) {
            Some(ring) => ring.clone(),
            None => build_ring(servers),
        }
    }
}

/// Shows the operator how a list of addresses was read.
fn log_backends(settings: &PoolConfig) {
    let pool = &settings.name;
    match &settings.backend {
        Backend::Cluster(seeds) => {
            let nodes: Vec<_> = seeds.iter().map(ToString::to_string).collect();
            tracing::info!(pool, nodes = nodes.join(", "), "the pool is a cluster");
        }
        Backend::Discovered(_) => {
            tracing::warn!(
                pool,
                "the pool's requests fail until its servers have been looked up"
            );
        }
        Backend::Servers(servers) => {
            let members = servers.addresses.iter().zip(servers.members());
            let list: Vec<_> = members
                .map(|(address, server)| describe_server(address, server))
                .collect();
            let placement = servers.placement();
            tracing::info!(
                pool,
                servers = list.join(", "),
                distribution = placement.distribution.name(),
                hash = placement.hash.name(),
                "the pool has {} stock {}",
                list.len(),
                if list.len() == 1 { "server" } else { "servers" }
            );
        }
    }
}

fn describe_server(address: &Address, server: &ring::Server) -> String {
    let mut text = address.to_string();
    if server.weight != 1 {
        text += &format!(" weight {}", server.weight);
    }
    if let Some(name) = &server.name {
        text += &format!(" named {name}");
    }
    text
}
