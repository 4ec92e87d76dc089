//! A configured pool with its running parts. A reload keeps every part whose settings it leaves alone, so
//! that maps, connections and knowledge of which servers are down all carry over.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use super::routes::{Atlas, Routes};
use super::topology::Herald;
use super::watcher::Watcher;
use crate::config::{self, Backend};
use crate::net::Address;
use crate::net::auth::Credentials;
use crate::placement::ring::{self, Ring};
use crate::runtime;
use crate::runtime::Task;
use crate::stock::health::{Health, MonitoredServer};
use crate::stock::scrub;

pub struct Pool {
    pub settings: config::PoolConfig,
    pub members: Members,
}

#[expect(
    clippy::large_enum_variant,
    reason = "there is one for each pool, behind an Arc"
)]
pub enum Members {
    Cluster(Tended<Atlas>),
    Servers(Stock),
}

/// Shared state, and the task that keeps it current for as long as any pool has it.
pub struct Tended<T> {
    pub state: Arc<T>,
    _task: Option<Arc<Task>>,
}

impl<T> Clone for Tended<T> {
    fn clone(&self) -> Self {
        Self {
            state: self.state.clone(),
            _task: self._task.clone(),
        }
    }
}

pub struct Stock {
    settings: config::StockConfig,
    /// Indexed by what the ring answers.
    pub servers: Vec<Tended<MonitoredServer>>,
    /// How many keys the automatic scrub has deleted.
    pub scrubbed: Tended<AtomicU64>,
    latest: Mutex<Arc<Roster>>,
}

/// Where a pool's keys go at one moment.
#[derive(Clone)]
pub enum View {
    Cluster(Arc<Routes>),
    Servers(Arc<Roster>),
}

pub struct Roster {
    /// Without the servers that are down, if the pool rehashes.
    pub ring: Ring,
    pub servers: Vec<(Arc<MonitoredServer>, Health)>,
}

impl Pool {
    /// `old` is the pool that had this name before a reload.
    pub fn start(
        settings: &config::PoolConfig,
        old: Option<&Arc<Self>>,
        herald: &Herald,
        credentials: &Credentials,
    ) -> Arc<Self> {
        if let Some(old) = old.filter(|old| old.settings == *settings) {
            return old.clone();
        }
        if old.is_none_or(|old| old.settings.backend != settings.backend) {
            log_members(settings);
        }
        let members = match (
            &settings.backend,
            old.map(|old| (&old.settings.backend, &old.members)),
        ) {
            (backend, Some((before, Members::Cluster(atlas)))) if backend == before => {
                Members::Cluster(atlas.clone())
            }
            (Backend::Cluster(seeds), _) => Members::Cluster(follow(seeds, herald, credentials)),
            (Backend::Servers(servers), _) => Members::Servers(Stock::start(
                &settings.name,
                servers,
                old.and_then(|old| old.stock()),
                herald,
            )),
        };
        Arc::new(Self {
            settings: settings.clone(),
            members,
        })
    }

    pub fn atlas(&self) -> Option<&Arc<Atlas>> {
        if let Members::Cluster(atlas) = &self.members {
            Some(&atlas.state)
        } else {
            None
        }
    }

    pub fn stock(&self) -> Option<&Stock> {
        if let Members::Servers(stock) = &self.members {
            Some(stock)
        } else {
            None
        }
    }

    /// The same `Arc` for as long as nothing changes.
    pub fn view(&self) -> View {
        match &self.members {
            Members::Cluster(atlas) => View::Cluster(atlas.state.routes.load_full()),
            Members::Servers(stock) => View::Servers(stock.roster()),
        }
    }
}

/// Shows the operator how a list of addresses was read.
fn log_members(settings: &config::PoolConfig) {
    let pool = &settings.name;
    match &settings.backend {
        Backend::Cluster(seeds) => {
            let nodes: Vec<_> = seeds.iter().map(Address::to_string).collect();
            tracing::info!(pool, nodes = nodes.join(", "), "the pool is a cluster");
        }
        Backend::Servers(servers) => {
            let describe = |(address, server): (&Address, &ring::Server)| {
                let name = server
                    .name
                    .as_ref()
                    .map(|name| format!(" named {name}"))
                    .unwrap_or_default();
                let weight = if server.weight == 1 {
                    String::new()
                } else {
                    format!(" weight {}", server.weight)
                };
                format!("{address}{weight}{name}")
            };
            let list: Vec<_> = servers
                .addresses
                .iter()
                .zip(servers.members())
                .map(describe)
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

fn follow(seeds: &[Address], herald: &Herald, credentials: &Credentials) -> Tended<Atlas> {
    let atlas = Arc::new(Atlas::new(herald.clone()));
    let watcher = Watcher::new(
        atlas.clone(),
        seeds.iter().map(Address::to_string).collect(),
        credentials.clone(),
    );
    Tended {
        state: atlas,
        _task: (!seeds.is_empty()).then(|| Arc::new(runtime::spawn(watcher.run()))),
    }
}

impl Stock {
    fn start(
        name: &str,
        settings: &config::StockConfig,
        old: Option<&Self>,
        herald: &Herald,
    ) -> Self {
        let policy = |settings: &config::StockConfig| {
            (
                settings.failure_limit,
                settings.retry_after,
                settings.tls.clone(),
            )
        };
        let mut known: HashMap<&Address, Tended<MonitoredServer>> = old
            .filter(|old| policy(&old.settings) == policy(settings))
            .map(|old| {
                old.settings
                    .addresses
                    .iter()
                    .zip(old.servers.iter().cloned())
                    .collect()
            })
            .unwrap_or_default();
        let tend = |address: &Address| {
            let herald = herald.clone();
            let server = Arc::new(MonitoredServer::new(address.clone(), settings, move || {
                herald.announce()
            }));
            Tended {
                state: server.clone(),
                _task: Some(Arc::new(runtime::spawn(server.watch()))),
            }
        };
        let servers = (settings.addresses.iter())
            .map(|address| {
                known
                    .entry(address)
                    .or_insert_with(|| tend(address))
                    .clone()
            })
            .collect();
        let latest = Arc::new(Roster {
            ring: crate::stock::build_ring(settings),
            servers: Vec::new(),
        })
        .into();
        Self {
            settings: settings.clone(),
            servers,
            scrubbed: scrub_if_due(name, settings, old),
            latest,
        }
    }

    fn roster(&self) -> Arc<Roster> {
        let mut latest = self.latest.lock();
        let health: Vec<Health> = self
            .servers
            .iter()
            .map(|server| server.state.health())
            .collect();
        if !latest.servers.iter().map(|(_, health)| health).eq(&health) {
            let whole = &self.settings.ring;
            let rehashes = self.settings.rehash && health.iter().any(|health| health.is_down);
            let ring = if rehashes {
                whole.without(|index| health[index].is_down)
            } else {
                whole.clone()
            };
            let servers = self
                .servers
                .iter()
                .map(|server| server.state.clone())
                .zip(health)
                .collect();
            *latest = Arc::new(Roster { ring, servers });
        }
        latest.clone()
    }
}

/// A scrub that is under way goes on only while its ring is still the pool's.
fn scrub_if_due(
    name: &str,
    settings: &config::StockConfig,
    old: Option<&Stock>,
) -> Tended<AtomicU64> {
    let Some(old) = old else {
        return Tended {
            state: Arc::default(),
            _task: None,
        };
    };
    let count = old.scrubbed.state.clone();
    if !settings.scrub {
        Tended {
            state: count,
            _task: None,
        }
    } else if old.settings.ring == settings.ring && old.settings.addresses == settings.addresses {
        old.scrubbed.clone()
    } else {
        let task = runtime::spawn(scrub::after_change(
            name.to_owned(),
            settings.clone(),
            count.clone(),
        ));
        Tended {
            state: count,
            _task: Some(Arc::new(task)),
        }
    }
}
