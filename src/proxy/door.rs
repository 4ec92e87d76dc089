//! A listener in service: it admits connections within their limits, and hands them to the workers in turn.

use std::fs::{Permissions, set_permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc::UnboundedSender;

use super::server::Shared;
use crate::config;
use crate::net::{
    self, Address, Admission, Detached, Gate, Listener, Permit, Stream, Task, Workers,
};

pub enum Arrival {
    Client(Detached, Pass),
    /// The config has changed, or the proxy is finishing.
    News,
}

/// Which listener a client came through, and its place under that one's limit and the proxy's.
pub struct Pass {
    pub listener: u64,
    _permits: [Permit; 2],
}

pub struct Door {
    pub id: u64,
    admission: Arc<Admission>,
    _task: Task,
}

/// The workers, as doors reach them.
#[derive(Clone)]
pub struct Crew {
    pub senders: Arc<[UnboundedSender<Arrival>]>,
    pub threads: Workers,
}

/// What lies behind one door.
struct Hall {
    id: u64,
    admission: Arc<Admission>,
    shared: Arc<Shared>,
    workers: Crew,
}

pub async fn bind(settings: &config::Listener) -> io::Result<Listener> {
    settings.bind().await
}

pub fn set_mode(settings: &config::Listener) -> io::Result<()> {
    match (&settings.address, settings.socket_mode) {
        (Address::Unix(path), Some(mode)) => set_permissions(path, Permissions::from_mode(mode)),
        _ => Ok(()),
    }
}

impl Door {
    pub fn open(
        id: u64,
        listener: Listener,
        settings: &config::Listener,
        shared: &Arc<Shared>,
        workers: &Crew,
    ) -> Self {
        let admission = Admission::without_list(settings.max_connections.unwrap_or(usize::MAX));
        let hall = Hall {
            id,
            admission: admission.clone(),
            shared: shared.clone(),
            workers: workers.clone(),
        };
        Self {
            id,
            admission,
            _task: net::spawn(take_connections(listener, hall.into())),
        }
    }

    pub fn set_limit(&self, settings: &config::Listener) {
        self.admission
            .set_limit(settings.max_connections.unwrap_or(usize::MAX));
    }
}

async fn take_connections(listener: Listener, hall: Arc<Hall>) {
    for worker in (0..hall.workers.senders.len()).cycle() {
        let stream = listener.accept().await;
        match hall
            .shared
            .board
            .setup()
            .listener(hall.id)
            .map(|settings| settings.gate.clone())
        {
            Some(gate) if gate.is_open() => hall.admit(stream, worker).await,
            Some(gate) => net::spawn(hall.clone().question(stream, gate, worker)).detach(),
            None => {}
        }
    }
}

impl Hall {
    /// A stranger takes no client's place until it has passed the gate.
    async fn question(self: Arc<Self>, stream: Stream, gate: Gate, worker: usize) {
        let pass = |stream| {
            self.workers
                .threads
                .lend(stream, |stream| async move { gate.pass(stream).await })
        };
        if let Some(stream) = self.shared.admission.lobby.receive(stream, pass).await {
            self.admit(stream, worker).await;
        }
    }

    async fn admit(&self, mut stream: Stream, worker: usize) {
        let overall = &self.shared.admission;
        let Some(first) = self.admission.admit(&mut stream).await else {
            overall.rejected.fetch_add(1, Relaxed);
            return;
        };
        if let Some(second) = overall.admit(&mut stream).await
            && let Ok(stream) = stream.detach()
        {
            let pass = Pass {
                listener: self.id,
                _permits: [first, second],
            };
            let _ = self.workers.senders[worker].send(Arrival::Client(stream, pass));
        }
    }
}
