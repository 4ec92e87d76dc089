//! A listener in service: it admits connections within their limits, and hands them to the workers in turn.

use std::fs::{Permissions, set_permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc::UnboundedSender;

use super::server::Shared;
use crate::config;
use crate::net::{self, Address, Admission, Detached, Listener, Permit, Task};

pub enum Arrival {
    Client(Detached, Pass),
    /// The config has changed.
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

pub async fn bind(settings: &config::Listener) -> io::Result<Listener> {
    let listener = Listener::bind(&settings.address).await?;
    set_mode(settings).map(|()| listener)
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
        shared: &Shared,
        workers: &Arc<[UnboundedSender<Arrival>]>,
    ) -> Self {
        let admission = Admission::new(settings.max_connections.unwrap_or(usize::MAX));
        let limits = [admission.clone(), shared.admission.clone()];
        Self { id, admission, _task: net::spawn(take_connections(id, listener, limits, workers.clone())) }
    }

    pub fn set_limit(&self, settings: &config::Listener) {
        self.admission.set_limit(settings.max_connections.unwrap_or(usize::MAX));
    }
}

async fn take_connections(
    id: u64,
    listener: Listener,
    [own, overall]: [Arc<Admission>; 2],
    workers: Arc<[UnboundedSender<Arrival>]>,
) {
    for worker in workers.iter().cycle() {
        let mut stream = listener.accept().await;
        let Some(first) = own.admit(&mut stream).await else {
            overall.rejected.fetch_add(1, Relaxed);
            continue;
        };
        if let Some(second) = overall.admit(&mut stream).await
            && let Ok(stream) = stream.detach()
        {
            let _ = worker.send(Arrival::Client(stream, Pass { listener: id, _permits: [first, second] }));
        }
    }
}
