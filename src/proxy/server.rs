//! Starts a proxy, and deals its connections out to the workers.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::coop::unconstrained;

use super::counters::Counters;
use super::routes::Atlas;
use super::watcher::Watcher;
use super::worker;
use crate::net::clock::{self, Moment};
use crate::net::{self, Admission, Detached, Listener, Permit, Task, Workers};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnReadError {
    Miss,
    Error,
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// Nodes to learn the map from. With none, the map is only what `publish` is given.
    pub cluster: Vec<String>,
    pub timeout: Duration,
    pub on_read_error: OnReadError,
    pub max_item: usize,
    pub max_connections: usize,
}

pub struct Shared {
    pub settings: Settings,
    pub atlas: Arc<Atlas>,
    pub admission: Arc<Admission>,
    /// One for each worker.
    pub counters: Vec<Arc<Counters>>,
    pub started: Moment,
}

/// A running proxy. Dropping it stops the proxy and closes its connections.
pub struct Proxy {
    pub(super) shared: Arc<Shared>,
    _tasks: Vec<Task>,
}

impl Proxy {
    /// The calling thread takes connections and follows the map; `workers` carry requests.
    pub fn start(listener: Listener, settings: Settings, workers: &Workers) -> Self {
        let shared = Arc::new(Shared {
            atlas: Arc::default(),
            admission: Admission::new(settings.max_connections),
            counters: (0..workers.count()).map(|_| Arc::default()).collect(),
            started: clock::now(),
            settings,
        });
        let (mut tasks, mut doors) = (Vec::new(), Vec::new());
        for index in 0..workers.count() {
            let (door, arrivals) = mpsc::unbounded_channel();
            doors.push(door);
            tasks.push(workers.spawn_on(index, unconstrained(worker::run(shared.clone(), index, arrivals))));
        }
        tasks.push(net::spawn(take_connections(listener, shared.admission.clone(), doors)));
        if !shared.settings.cluster.is_empty() {
            tasks.push(net::spawn(Watcher::new(shared.atlas.clone(), shared.settings.cluster.clone()).run()));
        }
        Self { shared, _tasks: tasks }
    }

    #[cfg(feature = "internals")]
    pub fn publish(&self, map: crate::placement::Map) {
        self.shared.atlas.publish(map);
    }
}

async fn take_connections(
    listener: Listener,
    admission: Arc<Admission>,
    doors: Vec<mpsc::UnboundedSender<(Detached, Permit)>>,
) {
    for door in doors.iter().cycle() {
        let mut stream = listener.accept().await;
        if let Some(permit) = admission.admit(&mut stream).await
            && let Ok(stream) = stream.detach()
        {
            let _ = door.send((stream, permit));
        }
    }
}
