//! The settings themselves, and their defaults.

use std::collections::HashSet;
use std::str::FromStr;
use std::time::Duration;

use super::server_list::{self, FoundServers, ServerEntry};
use super::value::{self, NodeSeed, ServerSource, ValueError};
use crate::net::Address;
use crate::net::accept::AccessPolicy;
use crate::net::auth::ServerLogin;
use crate::net::tls::Connector;
use crate::placement::ring::{Distribution, Placement, RingError, RingSpec, Server};

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
pub const DEFAULT_MAX_ITEM_SIZE: usize = 1 << 20;
pub const DEFAULT_MAX_CONNECTIONS: usize = 65_536;
const DEFAULT_BUSY_POLL: Duration = Duration::from_micros(50);
const DEFAULT_HEDGE_AFTER: Duration = Duration::from_millis(25);
const DEFAULT_FAILURE_LIMIT: u32 = 2;
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(1);

/// Two configs are equal when they mean the same, whatever their files' layout, order or format.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// Not empty, and sorted by address.
    pub listeners: Vec<ListenerConfig>,
    /// Not empty, and sorted by name.
    pub pools: Vec<PoolConfig>,
    pub max_item_size: usize,
    /// Of all listeners together.
    pub max_connections: usize,
    pub disable_flush_all: bool,
    /// Refuse the requests that list keys.
    pub disable_dump: bool,
    /// What the proxy tells clients that use ElastiCache's auto discovery to connect to.
    pub discovery_address: Option<Address>,
    /// The longest that a worker polls before it sleeps.
    pub busy_poll: Duration,
    /// How long a node may be silent before its reads go to backups. Zero for never.
    pub hedge_after: Duration,
    /// Reads go first to a copy in this zone.
    pub zone: Option<String>,
    /// For how long a key whose `delete` or `set` has failed waits to be deleted. Zero for not at
    /// all.
    pub replay_deletes: Duration,
}

impl Config {
    /// One listener and one pool, as flags give them. The other flags then set the public fields.
    pub fn single(listen: Address, backend: Backend) -> Self {
        let pool = PoolConfig {
            name: "default".to_owned(),
            backend,
            timeout: DEFAULT_TIMEOUT,
            on_read_error: OnReadError::Miss,
        };
        Self::new(vec![ListenerConfig::new(listen, 0)], vec![pool])
    }

    pub(super) fn new(listeners: Vec<ListenerConfig>, pools: Vec<PoolConfig>) -> Self {
        debug_assert!(!listeners.is_empty());
        debug_assert!(listeners.iter().all(|listener| listener.pool < pools.len()));
        debug_assert!(pools.is_sorted_by_key(|pool| &pool.name));
        Self {
            listeners,
            pools,
            max_item_size: DEFAULT_MAX_ITEM_SIZE,
            max_connections: DEFAULT_MAX_CONNECTIONS,
            disable_flush_all: false,
            disable_dump: false,
            discovery_address: None,
            busy_poll: DEFAULT_BUSY_POLL,
            hedge_after: DEFAULT_HEDGE_AFTER,
            zone: None,
            replay_deletes: Duration::ZERO,
        }
    }

    /// Says why, if `zone` or `hedge-after` is set and has no effect.
    pub fn unused_read_setting(&self) -> Option<&'static str> {
        let is_cluster = |pool: &&PoolConfig| matches!(pool.backend, Backend::Cluster(_));
        let timeouts = self
            .pools
            .iter()
            .filter(is_cluster)
            .map(|pool| pool.timeout);
        let sets_hedge = self.hedge_after != DEFAULT_HEDGE_AFTER && !self.hedge_after.is_zero();
        match timeouts.max() {
            None if sets_hedge || self.zone.is_some() => {
                Some("zone and hedge-after have no effect, since stock servers have no backups")
            }
            Some(timeout) if sets_hedge && self.hedge_after >= timeout => {
                Some("hedge-after has no effect, since it is not under the timeout")
            }
            _ => None,
        }
    }

    /// Of each pool of stock servers, whether or not its servers are known yet.
    pub fn stock_settings_mut(&mut self) -> impl Iterator<Item = &mut StockConfig> {
        let pools = self.pools.iter_mut();
        pools.filter_map(|pool| pool.backend.stock_settings_mut())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListenerConfig {
    pub address: Address,
    /// The pool for a key that no route takes, as an index into [`Config::pools`].
    pub pool: usize,
    /// Longest prefix first.
    pub routes: Vec<PrefixRoute>,
    pub max_connections: Option<usize>,
    /// The permissions of a Unix socket.
    pub socket_mode: Option<u32>,
    /// Share a TCP port with other processes that ask the same (`SO_REUSEPORT`).
    pub reuse_port: bool,
    pub access: AccessPolicy,
}

/// Sends the keys that start with `prefix` to a pool, given as an index into [`Config::pools`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrefixRoute {
    pub prefix: String,
    pub pool: usize,
}

impl ListenerConfig {
    pub(super) fn new(address: Address, pool: usize) -> Self {
        Self {
            address,
            pool,
            routes: Vec::new(),
            max_connections: None,
            socket_mode: None,
            reuse_port: false,
            access: AccessPolicy::default(),
        }
    }

    /// The index of the pool that serves a key.
    pub fn pool_for(&self, key: &[u8]) -> usize {
        self.routes
            .iter()
            .find(|route| key.starts_with(route.prefix.as_bytes()))
            .map_or(self.pool, |route| route.pool)
    }

    /// Whether any key can reach the pool of this index through this listener.
    pub(super) fn leads_to(&self, pool: usize) -> bool {
        self.pool == pool || self.routes.iter().any(|route| route.pool == pool)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolConfig {
    pub name: String,
    pub backend: Backend,
    pub timeout: Duration,
    pub on_read_error: OnReadError,
}

#[derive(Debug, thiserror::Error)]
#[error("scrub would delete the keys of the pool {other_pool:?}, which also uses {server}")]
pub struct SharedServerError {
    pub other_pool: String,
    pub server: Address,
}

/// Why a pool whose servers have been looked up cannot be scrubbed.
#[derive(Debug, thiserror::Error)]
pub enum UnsafeScrub {
    #[error(transparent)]
    Shared(#[from] SharedServerError),
    #[error("scrub could delete the keys of the pool {0:?}, whose servers could not be looked up")]
    UnknownPool(String),
}

impl PoolConfig {
    /// A pool can be scrubbed only if it has its servers to itself, since another pool's keys would
    /// look like strays.
    pub fn check_scrub<'a>(
        &self,
        pools: impl IntoIterator<Item = &'a Self>,
    ) -> Result<(), SharedServerError> {
        let others = pools.into_iter().filter(|other| other.name != self.name);
        match self
            .backend
            .stock()
            .and_then(|own| own.shared_server(others))
        {
            Some(shared) => Err(shared),
            None => Ok(()),
        }
    }

    fn stock_addresses(&self) -> &[Address] {
        self.backend
            .stock()
            .map_or(&[], |servers| &servers.addresses)
    }
}

/// What a client gets for a read that cannot be served in time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnReadError {
    #[default]
    Miss,
    Error,
}

impl FromStr for OnReadError {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        value::one_of(text, [("miss", Self::Miss), ("error", Self::Error)])
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Backend {
    /// Nodes through which to reach a hashmask cluster.
    Cluster(Vec<NodeSeed>),
    Servers(StockConfig),
    /// Stock servers that have yet to be looked up, which makes this `Servers`.
    Discovered(DiscoveredPool),
}

impl Backend {
    /// Reads the value of `--cluster`.
    pub fn cluster(nodes: &[impl AsRef<str>]) -> Result<Self, ValueError> {
        if nodes.is_empty() {
            return Err(ValueError::NoNodes);
        }
        let seeds = nodes.iter().map(|node| value::node_seed(node.as_ref()));
        Ok(Self::Cluster(seeds.collect::<Result<_, _>>()?))
    }

    /// Reads the value of `--servers`. With no placement, the list has its default.
    pub fn servers(
        placement: Option<Placement>,
        list: &[impl AsRef<str>],
    ) -> Result<Self, ValueError> {
        let list = value::rejoin_ensembles(list);
        let entries = list.iter().map(|entry| ServerEntry::parse(entry));
        let entries: Vec<_> = entries.collect::<Result<_, _>>()?;
        let default = || server_list::default_distribution(&entries).into();
        Ok(Self::from_entries(
            placement.unwrap_or_else(default),
            entries,
        )?)
    }

    /// In an error, a server's index is that of its entry.
    pub(super) fn from_entries(
        placement: Placement,
        entries: Vec<ServerEntry>,
    ) -> Result<Self, RingError> {
        let servers = entries.iter().enumerate();
        let servers = servers.map(|(index, entry)| entry.server_or_stand_in(index));
        let stand_in = StockConfig::new(placement, servers.collect())?;
        if entries.iter().all(|entry| entry.source().is_none()) {
            return Ok(Self::Servers(stand_in));
        }
        Ok(Self::Discovered(DiscoveredPool { entries, stand_in }))
    }

    /// For changing the settings of stock servers, whether or not the servers are known yet.
    pub fn stock_settings_mut(&mut self) -> Option<&mut StockConfig> {
        match self {
            Self::Servers(servers) => Some(servers),
            Self::Discovered(pool) => Some(&mut pool.stand_in),
            Self::Cluster(_) => None,
        }
    }

    /// The stock servers, if they are known.
    pub fn stock(&self) -> Option<&StockConfig> {
        match self {
            Self::Servers(servers) => Some(servers),
            Self::Cluster(_) | Self::Discovered(_) => None,
        }
    }
}

/// A pool of stock servers whose list has a source in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiscoveredPool {
    entries: Vec<ServerEntry>,
    stand_in: StockConfig,
}

impl DiscoveredPool {
    pub fn entries(&self) -> &[ServerEntry] {
        &self.entries
    }

    pub fn sources(&self) -> impl Iterator<Item = &ServerSource> {
        self.entries.iter().filter_map(ServerEntry::source)
    }

    /// The pool's settings, with a made-up server in place of each source. Nothing may connect to
    /// its addresses.
    pub fn stand_in(&self) -> &StockConfig {
        &self.stand_in
    }

    pub fn access(&self) -> ServerAccess {
        self.stand_in.access()
    }

    /// `answers` has one list for each of [`Self::sources`].
    pub fn resolve(&self, answers: &[FoundServers]) -> Result<StockConfig, RingError> {
        let placement = *self.stand_in.placement();
        let uses_tls = self.stand_in.tls.is_some();
        let servers = server_list::expand(&self.entries, answers, placement.distribution, uses_tls);
        Ok(StockConfig {
            discovered_from: Some(self.entries.iter().map(ToString::to_string).collect()),
            ..self.stand_in.with_servers(placement, servers)?
        })
    }
}

/// What it takes to connect to a pool's stock servers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ServerAccess {
    pub tls: Option<Connector>,
    pub login: Option<ServerLogin>,
}

/// A pool of stock memcached servers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StockConfig {
    /// In the order of `members`, and so indexed by what the pool's ring answers.
    pub addresses: Vec<Address>,
    ring_spec: RingSpec,
    /// Give a down server's keys to the others.
    pub rehash: bool,
    /// Scrub the servers after their list changes.
    pub scrub: bool,
    /// The failures in a row that mark a server down.
    pub failure_limit: u32,
    /// How long a down server is left alone before it is probed.
    pub retry_after: Duration,
    pub tls: Option<Connector>,
    pub login: Option<ServerLogin>,
    /// The list as it was written, if some of the servers were looked up.
    pub discovered_from: Option<Vec<String>>,
}

impl StockConfig {
    /// Reads a list of servers, each `ADDRESS[:WEIGHT] [NAME]`. Keys are placed as twemproxy's
    /// default.
    pub fn from_list(servers: &[impl AsRef<str>]) -> Result<Self, ValueError> {
        Self::from_placed_list(Distribution::Ketama.into(), servers)
    }

    pub fn from_placed_list(
        placement: Placement,
        servers: &[impl AsRef<str>],
    ) -> Result<Self, ValueError> {
        let servers = servers.iter().map(|server| value::server(server.as_ref()));
        let servers = servers.collect::<Result<_, _>>()?;
        Ok(Self::new(placement, servers)?)
    }

    pub(super) fn new(
        placement: Placement,
        servers: Vec<(Address, Server)>,
    ) -> Result<Self, RingError> {
        let (addresses, members) = servers.into_iter().unzip();
        let ring_spec = RingSpec::new(placement, members)?;
        Ok(Self {
            addresses,
            ring_spec,
            rehash: false,
            scrub: false,
            failure_limit: DEFAULT_FAILURE_LIMIT,
            retry_after: DEFAULT_RETRY_AFTER,
            tls: None,
            login: None,
            discovered_from: None,
        })
    }

    /// A pool with these settings, and another placement or other servers.
    pub fn with_servers(
        &self,
        placement: Placement,
        servers: Vec<(Address, Server)>,
    ) -> Result<Self, RingError> {
        let (addresses, members) = servers.into_iter().unzip();
        Ok(Self {
            addresses,
            ring_spec: RingSpec::new(placement, members)?,
            discovered_from: None,
            ..self.clone()
        })
    }

    pub fn access(&self) -> ServerAccess {
        ServerAccess {
            tls: self.tls.clone(),
            login: self.login.clone(),
        }
    }

    /// All that the pool's ring is built from. Pools with equal specs and addresses place every key
    /// alike.
    pub fn ring_spec(&self) -> &RingSpec {
        &self.ring_spec
    }

    pub fn placement(&self) -> &Placement {
        self.ring_spec.placement()
    }

    /// Each address's name and weight.
    pub fn members(&self) -> &[Server] {
        self.ring_spec.servers()
    }

    /// Whether these servers are known to have none of the keys of the `others`.
    pub fn check_exclusive<'a>(
        &self,
        others: impl IntoIterator<Item = &'a PoolConfig> + Clone,
    ) -> Result<(), UnsafeScrub> {
        if let Some(shared) = self.shared_server(others.clone()) {
            return Err(shared.into());
        }
        let is_unknown = |other: &&PoolConfig| matches!(other.backend, Backend::Discovered(_));
        match others.into_iter().find(is_unknown) {
            Some(unknown) => Err(UnsafeScrub::UnknownPool(unknown.name.clone())),
            None => Ok(()),
        }
    }

    /// The first of these servers that one of the `others` uses too.
    pub fn shared_server<'a>(
        &self,
        others: impl IntoIterator<Item = &'a PoolConfig>,
    ) -> Option<SharedServerError> {
        let own: HashSet<_> = self.addresses.iter().collect();
        others.into_iter().find_map(|other| {
            let mut addresses = other.stock_addresses().iter();
            Some(SharedServerError {
                server: addresses.find(|address| own.contains(address))?.clone(),
                other_pool: other.name.clone(),
            })
        })
    }
}
