//! A running proxy, as the control thread has it: starting, reloading and draining.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::mpsc;

use super::broadcast::ProxyStats;
use super::client::DRAIN_GRACE;
use super::counters::WorkerCounters;
use super::ids::ListenerId;
use super::listener::{ActiveListener, WorkerChannels, bind_listener};
use super::metrics::ProxyMetrics;
use super::pool::PrebuiltRings;
use super::replay::PendingDeletes;
use super::topology::{Publisher, Topology};
use super::worker::{self, WorkerSetup};
use crate::config::{Backend, Config, ListenerConfig, OnReadError, PoolConfig, value};
use crate::metrics::Measured;
use crate::net::accept::Admission;
use crate::net::auth::Credentials;
use crate::net::buffer::Budget;
use crate::net::{Address, Listener, Security};
use crate::runtime::clock::{self, Moment};
use crate::runtime::{Task, Workers};
use crate::stock::discovery::PoolDiscovery;

const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// For a proxy with one listener and one cluster.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Nodes to learn the map from. With none, the map is only what `publish` is given.
    pub cluster: Vec<String>,
    pub timeout: Duration,
    pub on_read_error: OnReadError,
    pub max_item: usize,
    pub max_connections: usize,
    pub busy_poll: Duration,
}

/// Why a new config was not taken up.
#[derive(Debug, thiserror::Error)]
pub enum ReloadError {
    #[error("cannot listen on {address}: {error}")]
    Listen { address: Address, error: io::Error },
}

/// Dropping this stops the proxy and closes its connections.
pub struct Proxy {
    publisher: Arc<Publisher>,
    /// The limit on the clients of all listeners together.
    admission: Arc<Admission>,
    credentials: Credentials,
    metrics: Arc<ProxyMetrics>,
    draining_since: Arc<OnceLock<Moment>>,
    listeners: Vec<ActiveListener>,
    last_listener_id: ListenerId,
    workers: WorkerChannels,
    _worker_tasks: Vec<Task>,
}

impl Proxy {
    #[cfg_attr(not(feature = "internals"), expect(dead_code))]
    pub fn start(listener: Listener, settings: Settings, workers: &Workers) -> Self {
        let nodes = settings.cluster.iter();
        let seeds = nodes
            .filter_map(|node| value::node_seed(node).ok())
            .collect();
        let address = listener
            .address()
            .unwrap_or_else(|_| Address::Unix(Default::default()));
        let mut config = Config::single(address, Backend::Cluster(seeds));
        config.max_item_size = settings.max_item;
        config.max_connections = settings.max_connections;
        config.busy_poll = settings.busy_poll;
        config.pools[0].timeout = settings.timeout;
        config.pools[0].on_read_error = settings.on_read_error;
        Self::serve(config, vec![listener], &Security::default(), workers)
    }

    /// `sockets` are the config's listeners, bound. The calling thread becomes the control thread,
    /// which accepts connections and watches the pools. `workers` carry the requests.
    pub fn serve(
        config: Config,
        sockets: Vec<Listener>,
        security: &Security,
        workers: &Workers,
    ) -> Self {
        let credentials = security.credentials.clone();
        let admission = Admission::new(config.max_connections, security.timeouts);
        let mut last_listener_id = ListenerId::default();
        let mut listener_ids = Vec::new();
        for _ in &config.listeners {
            last_listener_id = last_listener_id.next();
            listener_ids.push(last_listener_id);
        }
        let publisher = Publisher::new(|observer| {
            let rings = PrebuiltRings::default();
            Topology::start(config, listener_ids, &[], &rings, observer, &credentials)
        });
        let counters: Vec<Arc<WorkerCounters>> =
            (0..workers.count()).map(|_| Arc::default()).collect();
        let stats = ProxyStats::new(counters.clone(), admission.clone(), publisher.clone());
        let stats = Arc::new(stats);
        let budget = Arc::new(Budget::default());
        let draining_since = Arc::new(OnceLock::new());

        let mut senders = Vec::new();
        let mut worker_tasks = Vec::new();
        for (index, counters) in counters.iter().enumerate() {
            let (sender, messages) = mpsc::unbounded_channel();
            let setup = WorkerSetup {
                messages,
                publisher: publisher.clone(),
                budget: budget.clone(),
                credentials: credentials.clone(),
                timeouts: security.timeouts,
                counters: counters.clone(),
                stats: stats.clone(),
                draining_since: draining_since.clone(),
                replays_deletes: index == 0,
            };
            senders.push(sender);
            worker_tasks.push(workers.spawn_on(index, worker::run(setup)));
        }

        let metrics = ProxyMetrics::new(counters, admission.clone(), budget, publisher.clone());
        let topology = publisher.topology();
        let mut proxy = Self {
            publisher,
            admission,
            credentials,
            metrics: Arc::new(metrics),
            draining_since,
            listeners: Vec::new(),
            last_listener_id,
            workers: WorkerChannels::new(senders, workers.clone()),
            _worker_tasks: worker_tasks,
        };
        for ((id, settings), socket) in topology.listeners().zip(sockets) {
            proxy.listen(id, socket, settings);
        }
        proxy
    }

    fn listen(&mut self, id: ListenerId, socket: Listener, settings: &ListenerConfig) {
        self.listeners.push(ActiveListener::start(
            id,
            socket,
            settings,
            &self.admission,
            &self.publisher,
            &self.workers,
        ));
    }

    /// Takes up a new config, and returns the addresses on which the proxy has begun to listen.
    /// After an error the old config is still the one in use.
    pub async fn reload(&mut self, config: Config) -> Result<Vec<Address>, ReloadError> {
        let opened = self.install(config).await?;
        self.metrics.count_applied_reload();
        Ok(opened)
    }

    /// The pools as they are running.
    pub fn pools(&self) -> Vec<PoolConfig> {
        self.publisher.topology().config().pools.clone()
    }

    /// As a reload that changes nothing but the pools' backends, after a lookup.
    pub async fn replace_pools(&mut self, pools: Vec<PoolConfig>) -> Result<(), ReloadError> {
        let mut config = self.publisher.topology().config().clone();
        debug_assert_eq!(config.pools.len(), pools.len());
        if config.pools != pools {
            config.pools = pools;
            self.install(config).await?;
        }
        Ok(())
    }

    async fn install(&mut self, config: Config) -> Result<Vec<Address>, ReloadError> {
        // Everything that takes long or can fail comes before the first change.
        let old = self.publisher.topology();
        let rings = PrebuiltRings::for_reload(&config.pools, old.pools()).await;
        let (ids, sockets) = self.bind_new_listeners(&config, &old).await?;

        self.admission.set_limit(config.max_connections);
        let observer = self.publisher.observer();
        let credentials = &self.credentials;
        let new = Topology::start(config, ids, old.pools(), &rings, &observer, credentials);
        self.publisher.install(new);
        let opened = self.update_listeners(sockets);
        // An idle worker has links and clients to close too.
        self.workers.wake_all();
        Ok(opened)
    }

    /// Returns an id for each of the config's listeners, and a socket for each that is new. A
    /// listener whose address is in the `old` config keeps its id and its socket.
    async fn bind_new_listeners(
        &mut self,
        config: &Config,
        old: &Topology,
    ) -> Result<(Vec<ListenerId>, HashMap<ListenerId, Listener>), ReloadError> {
        let mut ids = Vec::new();
        let mut sockets = HashMap::new();
        for settings in &config.listeners {
            let kept = old
                .listeners()
                .find(|(id, old)| old.address == settings.address && !ids.contains(id));
            if let Some((id, _)) = kept {
                ids.push(id);
                continue;
            }
            let socket = bind_listener(settings)
                .await
                .map_err(|error| ReloadError::Listen {
                    address: settings.address.clone(),
                    error,
                })?;
            self.last_listener_id = self.last_listener_id.next();
            ids.push(self.last_listener_id);
            sockets.insert(self.last_listener_id, socket);
        }
        Ok((ids, sockets))
    }

    /// Makes the listeners those of the current topology. Returns the addresses of the new
    /// `sockets`.
    fn update_listeners(&mut self, mut sockets: HashMap<ListenerId, Listener>) -> Vec<Address> {
        let topology = self.publisher.topology();
        self.listeners
            .retain(|listener| topology.listener(listener.id()).is_some());
        let mut opened = Vec::new();
        for (id, settings) in topology.listeners() {
            if let Some(socket) = sockets.remove(&id) {
                if let Ok(address) = socket.address() {
                    opened.push(address);
                }
                self.listen(id, socket, settings);
            } else if let Some(kept) = self.listeners.iter().find(|kept| kept.id() == id) {
                kept.reconfigure(settings);
            }
        }
        opened
    }

    /// Drains the proxy: stops listening, and waits until every client has been answered and
    /// closed. The caller bounds the time.
    pub async fn finish(&mut self) {
        self.listeners.clear();
        let since = *self.draining_since.get_or_init(clock::now);
        loop {
            self.workers.wake_all();
            tokio::time::sleep(DRAIN_POLL_INTERVAL).await;
            // A connection that is still logging in gets the same grace as a new client.
            if self.clients() == 0
                && (self.admission.handshakes().is_empty() || since.elapsed() > DRAIN_GRACE)
            {
                return;
            }
        }
    }

    pub fn clients(&self) -> usize {
        self.admission.open()
    }

    pub fn pending_deletes(&self) -> Arc<PendingDeletes> {
        self.publisher.pending_deletes().clone()
    }

    pub fn metrics(&self) -> Arc<dyn Measured> {
        self.metrics.clone()
    }

    /// Has the metrics include these lookups.
    pub fn show_discovery(&self, discovery: Arc<PoolDiscovery>) {
        self.metrics.show_discovery(discovery);
    }

    pub fn count_refused_reload(&self) {
        self.metrics.count_refused_reload();
    }

    /// Gives the first cluster pool a map, as if a node had sent it.
    #[cfg(feature = "internals")]
    pub fn publish(&self, map: crate::placement::Map) {
        let topology = self.publisher.topology();
        if let Some(cluster) = topology.pools().iter().find_map(|pool| pool.cluster_map()) {
            cluster.publish(map);
        }
    }
}
