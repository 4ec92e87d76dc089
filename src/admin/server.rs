//! The admin port's connections, with their limits and their deadline.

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
use crate::runtime;
use crate::runtime::Task;

/// One more closes the connection that has been idle longest, so that idle ones cannot shut out a probe.
const MAX_CONNECTIONS: usize = 128;
/// The same, when file descriptors are short.
const MAX_ON_RESERVE: usize = 8;
const MAX_HEAD: usize = 32 << 10;
/// From connecting, or from a response being ready, until the next request's head is complete. This one
/// deadline ends silent connections, trickled requests and responses that are not read.
const MAX_IDLE: Duration = Duration::from_secs(10);
const FINISH_LIMIT: Duration = Duration::from_secs(3);

/// Since when a connection has had no request being worked on.
type IdleSince = Arc<Mutex<Option<Instant>>>;

pub struct Server {
    /// Each connection holds a receiver.
    closing: watch::Sender<bool>,
    _task: Task,
}

impl Server {
    pub fn start(listener: Listener, router: Router) -> Self {
        let closing = watch::Sender::new(false);
        Self {
            _task: runtime::spawn(take_connections(listener, router, closing.clone())),
            closing,
        }
    }

    pub async fn finish(self) {
        self.closing.send_replace(true);
        let _ = timeout(FINISH_LIMIT, self.closing.closed()).await;
    }
}

async fn take_connections(listener: Listener, router: Router, closing: watch::Sender<bool>) {
    let mut open: Vec<(IdleSince, Task)> = Vec::new();
    loop {
        let stream = listener.accept().await;
        open.retain(|(idle, _)| Arc::strong_count(idle) > 1);
        if open.len()
            >= if stream.is_on_reserve() {
                MAX_ON_RESERVE
            } else {
                MAX_CONNECTIONS
            }
        {
            let idle = open
                .iter()
                .enumerate()
                .filter_map(|(index, (idle, _))| Some(((*idle.lock())?, index)));
            let Some((_, stalest)) = idle.min() else {
                continue;
            };
            drop(open.swap_remove(stalest));
        }
        let idle = Arc::new(Mutex::new(Some(Instant::now())));
        open.push((
            idle.clone(),
            runtime::spawn(converse(stream, router.clone(), idle, closing.subscribe())),
        ));
        // Lets a request that has arrived be read before a flood of connections can displace it.
        tokio::task::yield_now().await;
    }
}

async fn converse(
    stream: Socket,
    router: Router,
    idle: IdleSince,
    mut closing: watch::Receiver<bool>,
) {
    let (router, idle) = (TowerToHyperService::new(router), &idle);
    let service = service_fn(|request| {
        *idle.lock() = None;
        let (response, idle) = (router.call(request), idle.clone());
        async move {
            let response = response.await;
            *idle.lock() = Some(Instant::now());
            response
        }
    });
    let mut connection = std::pin::pin!(
        http1::Builder::new()
            .header_read_timeout(None)
            .max_buf_size(MAX_HEAD)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service)
    );
    loop {
        let deadline = idle.lock().unwrap_or_else(Instant::now) + MAX_IDLE;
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
