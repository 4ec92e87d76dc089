//! Starts a proxy, deals its connections out to the workers, and gives it a new config.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::mpsc;

use super::counters::Counters;
use super::door::{Arrival, Crew, Door, bind, set_mode};
use super::parting::GRACE;
use super::pool::Pool;
use super::stats::Baselines;
use super::topology::{Board, Herald, Setup};
use super::worker;
use crate::config::{Backend, Config, OnReadError};
use crate::net::Security;
use crate::net::accept::Admission;
use crate::net::auth::Credentials;
use crate::net::buffer::Budget;
use crate::net::{Address, Listener};
use crate::runtime::clock::Moment;
use crate::runtime::{Task, Workers, clock};

const FINISH_POLL: Duration = Duration::from_millis(20);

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

pub struct Shared {
    pub board: Arc<Board>,
    pub admission: Arc<Admission>,
    pub budget: Arc<Budget>,
    pub credentials: Credentials,
    /// One for each worker.
    pub counters: Vec<Arc<Counters>>,
    pub started: Moment,
    pub baselines: Baselines,
    pub reloads: AtomicU64,
    pub refused_reloads: AtomicU64,
    pub finishing_since: OnceLock<Moment>,
}

/// A running proxy. Dropping it stops the proxy and closes its connections.
pub struct Proxy {
    pub(super) shared: Arc<Shared>,
    /// One for each of the config's listeners.
    doors: Vec<Door>,
    next_door: u64,
    workers: Crew,
    _tasks: Vec<Task>,
}

impl Proxy {
    #[cfg_attr(not(feature = "internals"), expect(dead_code))]
    pub fn start(listener: Listener, settings: Settings, workers: &Workers) -> Self {
        let seeds = settings
            .cluster
            .iter()
            .filter_map(|node| node.parse().ok())
            .collect();
        let address = listener
            .address()
            .unwrap_or_else(|_| Address::Unix(Default::default()));
        let mut config = Config::single(address, Backend::Cluster(seeds));
        (config.max_item_size, config.max_connections) =
            (settings.max_item, settings.max_connections);
        (config.pools[0].timeout, config.pools[0].on_read_error) =
            (settings.timeout, settings.on_read_error);
        config.busy_poll = settings.busy_poll;
        Self::serve(config, vec![listener], &Security::default(), workers)
    }

    /// `listeners` are the config's, bound. The calling thread takes connections and watches the pools;
    /// `workers` carry requests.
    pub fn serve(
        config: Config,
        listeners: Vec<Listener>,
        security: &Security,
        workers: &Workers,
    ) -> Self {
        let next_door = listeners.len() as u64;
        let shared = Arc::new(Shared {
            admission: Admission::new(config.max_connections, security.timeouts),
            credentials: security.credentials.clone(),
            budget: Arc::default(),
            board: Board::new(|herald| {
                setup(
                    config,
                    (0..next_door).collect(),
                    &[],
                    herald,
                    &security.credentials,
                )
            }),
            counters: (0..workers.count()).map(|_| Arc::default()).collect(),
            started: clock::now(),
            baselines: Baselines::default(),
            reloads: AtomicU64::new(0),
            refused_reloads: AtomicU64::new(0),
            finishing_since: OnceLock::new(),
        });
        let (mut tasks, mut senders) = (Vec::new(), Vec::new());
        for index in 0..workers.count() {
            let (sender, arrivals) = mpsc::unbounded_channel();
            senders.push(sender);
            tasks.push(workers.spawn_on(index, worker::run(shared.clone(), index, arrivals)));
        }
        let workers = Crew {
            senders: senders.into(),
            threads: workers.clone(),
        };
        let doors = ((0..)
            .zip(listeners)
            .zip(&shared.board.setup().config.listeners))
        .map(|((id, listener), settings)| Door::open(id, listener, settings, &shared, &workers))
        .collect();
        Self {
            shared,
            doors,
            next_door,
            workers,
            _tasks: tasks,
        }
    }

    /// Returns where it has begun to listen. After an error the old config is still the one in use.
    pub async fn reload(&mut self, config: Config) -> Result<Vec<Address>, String> {
        let old = self.shared.board.setup();
        let mut unclaimed: Vec<_> = old.config.listeners.iter().zip(&old.listener_ids).collect();
        let (mut ids, mut bound) = (Vec::new(), HashMap::new());
        for settings in &config.listeners {
            let failed = |error| format!("cannot listen on {}: {error}", settings.address);
            if let Some(at) = unclaimed
                .iter()
                .position(|(known, _)| known.address == settings.address)
            {
                ids.push(*unclaimed.remove(at).1);
            } else {
                bound.insert(self.next_door, bind(settings).await.map_err(failed)?);
                ids.push(self.next_door);
                self.next_door += 1;
            }
        }
        self.shared.admission.set_limit(config.max_connections);
        self.shared.board.install(setup(
            config,
            ids,
            &old.pools,
            &self.shared.board.herald(),
            &self.shared.credentials,
        ));
        let (new, mut opened) = (self.shared.board.setup(), Vec::new());
        self.doors
            .retain(|door| new.listener_ids.contains(&door.id));
        for (settings, &id) in new.config.listeners.iter().zip(&new.listener_ids) {
            if let Some(listener) = bound.remove(&id) {
                opened.extend(listener.address());
                self.doors.push(Door::open(
                    id,
                    listener,
                    settings,
                    &self.shared,
                    &self.workers,
                ));
            } else if let Some(door) = self.doors.iter().find(|door| door.id == id) {
                door.set_limit(settings);
                if let Err(error) = set_mode(settings) {
                    tracing::error!(socket = %settings.address, %error, "cannot set a socket's permissions");
                }
            }
        }
        // An idle worker has connections to let go of too.
        self.wake_workers();
        self.shared.reloads.fetch_add(1, Relaxed);
        Ok(opened)
    }

    /// Stops listening, and waits until every client has been answered and closed. The caller bounds the time.
    pub async fn finish(&mut self) {
        self.doors.clear();
        let since = *self.shared.finishing_since.get_or_init(clock::now);
        loop {
            self.wake_workers();
            tokio::time::sleep(FINISH_POLL).await;
            if self.clients() == 0
                && (self.shared.admission.handshakes.is_empty() || since.elapsed() > GRACE)
            {
                return;
            }
        }
    }

    pub fn clients(&self) -> usize {
        self.shared.admission.open.load(Relaxed)
    }

    fn wake_workers(&self) {
        self.workers
            .senders
            .iter()
            .for_each(|worker| drop(worker.send(Arrival::News)));
    }

    pub fn count_refused_reload(&self) {
        self.shared.refused_reloads.fetch_add(1, Relaxed);
    }

    #[cfg(feature = "internals")]
    pub fn publish(&self, map: crate::placement::Map) {
        if let Some(atlas) = self
            .shared
            .board
            .setup()
            .pools
            .iter()
            .find_map(|pool| pool.atlas())
        {
            atlas.publish(map);
        }
    }
}

fn setup(
    config: Config,
    listener_ids: Vec<u64>,
    old: &[Arc<Pool>],
    herald: &Herald,
    credentials: &Credentials,
) -> Setup {
    let pools = (config.pools.iter())
        .map(|pool| {
            Pool::start(
                pool,
                old.iter().find(|old| old.settings.name == pool.name),
                herald,
                credentials,
            )
        })
        .collect();
    Setup {
        config,
        pools,
        listener_ids,
    }
}
