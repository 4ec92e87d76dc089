//! The admin port's HTTP connections, with their limits and their deadline.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

use crate::net::{Listener, Socket};
use crate::runtime::{self, Task};

/// One more closes the connection that has been idle longest, so that idle ones cannot shut out a
/// health check.
const MAX_CONNECTIONS: usize = 128;
/// The limit while the process is short of file descriptors.
const MAX_CONNECTIONS_ON_RESERVE: usize = 8;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// From connecting, or from a response being ready, until the next request's head is complete. This
/// one deadline ends silent connections, trickled requests and responses that are not read.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const FINISH_TIMEOUT: Duration = Duration::from_secs(3);

/// When a connection became idle. `None` while one of its requests is being worked on.
type IdleSince = Arc<Mutex<Option<Instant>>>;

pub struct HttpServer {
    /// Each connection holds a receiver.
    closing: watch::Sender<bool>,
    _task: Task,
}

impl HttpServer {
    pub fn start(listener: Listener, router: Router) -> Self {
        let closing = watch::Sender::new(false);
        Self {
            _task: runtime::spawn(accept_connections(listener, router, closing.clone())),
            closing,
        }
    }

    /// Closes each connection once its request has been answered.
    pub async fn finish(self) {
        self.closing.send_replace(true);
        let _ = timeout(FINISH_TIMEOUT, self.closing.closed()).await;
    }
}

/// Dropping this closes the connection.
struct HttpConnection {
    idle_since: IdleSince,
    _task: Task,
}

impl HttpConnection {
    fn start(socket: Socket, router: Router, closing: watch::Receiver<bool>) -> Self {
        let idle_since = Arc::new(Mutex::new(Some(Instant::now())));
        Self {
            _task: runtime::spawn(serve_connection(
                socket,
                router,
                idle_since.clone(),
                closing,
            )),
            idle_since,
        }
    }

    /// The task holds the other reference to `idle_since` for as long as it runs.
    fn is_open(&self) -> bool {
        Arc::strong_count(&self.idle_since) > 1
    }
}

async fn accept_connections(listener: Listener, router: Router, closing: watch::Sender<bool>) {
    let mut connections = Vec::new();
    loop {
        let socket = listener.accept().await;
        connections.retain(HttpConnection::is_open);
        let limit = if socket.is_on_reserve() {
            MAX_CONNECTIONS_ON_RESERVE
        } else {
            MAX_CONNECTIONS
        };
        if connections.len() >= limit {
            // With every connection busy, the new one is closed instead.
            let Some(index) = longest_idle(&connections) else {
                continue;
            };
            connections.swap_remove(index);
        }
        connections.push(HttpConnection::start(
            socket,
            router.clone(),
            closing.subscribe(),
        ));
        // Lets a request that has arrived be read before a flood of connections can displace it.
        tokio::task::yield_now().await;
    }
}

fn longest_idle(connections: &[HttpConnection]) -> Option<usize> {
    let idle = connections
        .iter()
        .enumerate()
        .filter_map(|(index, connection)| {
            let since = (*connection.idle_since.lock())?;
            Some((since, index))
        });
    idle.min().map(|(_, index)| index)
}

async fn serve_connection(
    socket: Socket,
    router: Router,
    idle_since: IdleSince,
    mut closing: watch::Receiver<bool>,
) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(|request| {
        *idle_since.lock() = None;
        let response = router.call(request);
        let idle_since = idle_since.clone();
        async move {
            let response = response.await;
            *idle_since.lock() = Some(Instant::now());
            response
        }
    });
    let mut connection = pin!(
        http1::Builder::new()
            .header_read_timeout(None)
            .max_buf_size(MAX_HEAD_BYTES)
            .half_close(true)
            .serve_connection(TokioIo::new(socket), service)
    );
    loop {
        let deadline = idle_since.lock().unwrap_or_else(Instant::now) + IDLE_TIMEOUT;
        if deadline <= Instant::now() {
            return;
        }
        tokio::select! {
            _ = connection.as_mut() => return,
            Ok(()) = closing.changed() => connection.as_mut().graceful_shutdown(),
            () = sleep_until(deadline) => {}
        }
    }
}
