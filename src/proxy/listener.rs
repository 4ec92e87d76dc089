//! A listener in service, on the control thread. It admits connections within their limits, and
//! gives them to the workers in rotation.

use std::fs::{Permissions, set_permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use tokio::sync::mpsc::UnboundedSender;

use super::client::ClientPermit;
use super::ids::ListenerId;
use super::topology::Publisher;
use super::worker::WorkerMessage;
use crate::config::ListenerConfig;
use crate::net::accept::{AccessPolicy, Admission};
use crate::net::{Address, Listener, Socket};
use crate::runtime::{self, Task, Workers};

/// Opens a listener's socket.
pub async fn bind_listener(settings: &ListenerConfig) -> io::Result<Listener> {
    if settings.reuse_port && settings.address.port().is_some() {
        Listener::bind_shared(&settings.address).await
    } else {
        Listener::bind_with_mode(&settings.address, settings.socket_mode).await
    }
}

/// The workers, as the control thread reaches them.
#[derive(Clone)]
pub struct WorkerChannels {
    senders: Arc<[UnboundedSender<WorkerMessage>]>,
    threads: Workers,
}

impl WorkerChannels {
    pub fn new(senders: Vec<UnboundedSender<WorkerMessage>>, threads: Workers) -> Self {
        Self {
            senders: senders.into(),
            threads,
        }
    }

    pub fn wake_all(&self) {
        for worker in 0..self.senders.len() {
            self.send(worker, WorkerMessage::Wake);
        }
    }

    fn send(&self, worker: usize, message: WorkerMessage) {
        // This fails only if the worker has stopped, with the whole proxy.
        let _ = self.senders[worker].send(message);
    }
}

/// Dropping this closes the listening socket. The clients that came through it stay connected.
pub struct ActiveListener {
    id: ListenerId,
    admission: Arc<Admission>,
    _task: Task,
}

impl ActiveListener {
    /// `overall` is the limit on the clients of all listeners together.
    pub fn start(
        id: ListenerId,
        socket: Listener,
        settings: &ListenerConfig,
        overall: &Arc<Admission>,
        publisher: &Arc<Publisher>,
        workers: &WorkerChannels,
    ) -> Self {
        let admission = Admission::without_list(connection_limit(settings));
        let accept_loop = Arc::new(AcceptLoop {
            id,
            own: admission.clone(),
            overall: overall.clone(),
            publisher: publisher.clone(),
            workers: workers.clone(),
        });
        Self {
            id,
            admission,
            _task: runtime::spawn(accept_loop.run(socket)),
        }
    }

    pub fn id(&self) -> ListenerId {
        self.id
    }

    /// Applies a reload's settings. The access policy needs no step here, because it is looked up
    /// for each connection.
    pub fn reconfigure(&self, settings: &ListenerConfig) {
        self.admission.set_limit(connection_limit(settings));
        if let (Address::Unix(path), Some(mode)) = (&settings.address, settings.socket_mode)
            && let Err(error) = set_permissions(path, Permissions::from_mode(mode))
        {
            tracing::error!(socket = %settings.address, %error, "cannot set a socket's permissions");
        }
    }
}

fn connection_limit(settings: &ListenerConfig) -> usize {
    settings.max_connections.unwrap_or(usize::MAX)
}

struct AcceptLoop {
    id: ListenerId,
    /// The limits on this listener's clients, and on all of the proxy's.
    own: Arc<Admission>,
    overall: Arc<Admission>,
    publisher: Arc<Publisher>,
    workers: WorkerChannels,
}

impl AcceptLoop {
    async fn run(self: Arc<Self>, listener: Listener) {
        for worker in (0..self.workers.senders.len()).cycle() {
            let socket = listener.accept().await;
            match self.access_policy() {
                Some(access) if access.is_open() => self.admit(socket, worker).await,
                Some(access) => {
                    runtime::spawn(self.clone().authenticate(socket, access, worker)).detach();
                }
                None => {}
            }
        }
    }

    /// `None` if a reload has just removed the listener.
    fn access_policy(&self) -> Option<AccessPolicy> {
        Some(self.publisher.topology().listener(self.id)?.access.clone())
    }

    /// A connection takes no client's place until it has passed TLS and the login. Those run on a
    /// worker thread.
    async fn authenticate(self: Arc<Self>, socket: Socket, access: AccessPolicy, worker: usize) {
        let handshake = |socket| {
            Socket::on_worker(socket, &self.workers.threads, |socket| async move {
                access.authenticate(socket).await
            })
        };
        let timeout = self.overall.timeouts().login;
        let handshakes = self.overall.handshakes();
        if let Some(socket) = handshakes.run(timeout, socket, handshake).await {
            self.admit(socket, worker).await;
        }
    }

    async fn admit(&self, mut socket: Socket, worker: usize) {
        let Some(own) = self.own.admit(&mut socket).await else {
            // Only the overall count is reported.
            self.overall.count_rejected();
            return;
        };
        if let Some(overall) = self.overall.admit(&mut socket).await
            && let Ok(socket) = socket.detach()
        {
            let permit = ClientPermit::new(self.id, [own, overall]);
            let message = WorkerMessage::NewClient(socket, permit);
            self.workers.send(worker, message);
        }
    }
}
