//! A listener in service: it admits connections within their limits, and hands them to the workers in turn.

use std::fs::{Permissions, set_permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc::UnboundedSender;

use super::server::Shared;
use crate::net::accept::{AccessPolicy, Admission, ConnectionPermit};
use crate::net::{Address, DetachedSocket, Listener, Socket};
use crate::runtime::{Task, Workers};
use crate::{config, runtime};

pub enum Arrival {
    Client(DetachedSocket, Pass),
    /// The config has changed, or the proxy is finishing.
    News,
}

/// Which listener a client came through, and its place under that one's limit and the proxy's.
pub struct Pass {
    pub listener: u64,
    _permits: [ConnectionPermit; 2],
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

pub async fn bind(settings: &config::ListenerConfig) -> io::Result<Listener> {
    settings.bind().await
}

pub fn set_mode(settings: &config::ListenerConfig) -> io::Result<()> {
    match (&settings.address, settings.socket_mode) {
        (Address::Unix(path), Some(mode)) => set_permissions(path, Permissions::from_mode(mode)),
        _ => Ok(()),
    }
}

impl Door {
    pub fn open(
        id: u64,
        listener: Listener,
        settings: &config::ListenerConfig,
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
            _task: runtime::spawn(take_connections(listener, hall.into())),
        }
    }

    pub fn set_limit(&self, settings: &config::ListenerConfig) {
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
            .map(|settings| settings.access.clone())
        {
            Some(access) if access.is_open() => hall.admit(stream, worker).await,
            Some(access) => runtime::spawn(hall.clone().question(stream, access, worker)).detach(),
            None => {}
        }
    }
}

impl Hall {
    /// A stranger takes no client's place until it has passed the access policy.
    async fn question(self: Arc<Self>, stream: Socket, access: AccessPolicy, worker: usize) {
        let pass = |stream| {
            Socket::on_worker(stream, &self.workers.threads, |stream| async move {
                access.pass(stream).await
            })
        };
        if let Some(stream) = self
            .shared
            .admission
            .handshakes
            .receive(self.shared.admission.timeouts.login, stream, pass)
            .await
        {
            self.admit(stream, worker).await;
        }
    }

    async fn admit(&self, mut stream: Socket, worker: usize) {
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
