//! What every serving process does around its job: threads, signals, ports and the admin server.

use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::flags::Serving;
use super::{Outcome, logging, say};
use crate::admin;
use crate::net::scrape::Measured;
use crate::net::{self, Address, Listener, Task, Threads, Workers};

const ADMIN_OFFSET: u16 = 1000;

/// Runs on this thread, which becomes the control thread.
pub fn block_on(task: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(task);
    runtime.shutdown_background();
    outcome
}

pub struct Process {
    pub workers: Workers,
    interrupt: Signal,
    terminate: Signal,
    _threads: Threads,
}

impl Process {
    pub fn start(serving: &Serving) -> io::Result<Self> {
        logging::start(serving.log_level);
        net::raise_file_limit();
        let (workers, threads) = Workers::start("worker", serving.threads())?;
        Ok(Self {
            workers,
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            _threads: threads,
        })
    }

    /// Waits for the next SIGINT or SIGTERM.
    pub async fn signalled(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
    }
}

/// Returns the listener and where it listens. An error names the address and the flag that sets it.
pub async fn bind(address: &Address, flag: &str) -> Result<(Listener, Address), String> {
    let bound = Listener::bind(address).await.and_then(|listener| Ok((listener.address()?, listener)));
    bound.map(|(address, listener)| (listener, address)).map_err(|error| {
        match (error.kind(), address.port()) {
            (ErrorKind::AddrInUse, Some(port)) => {
                format!("cannot listen on {address}: port {port} is in use; choose another with {flag}")
            }
            (ErrorKind::AddrInUse, None) => {
                format!("cannot listen on {address}: that path is in use; choose another with {flag}")
            }
            _ => format!("cannot listen on {address} ({flag}): {error}"),
        }
    })
}

/// The admin port, bound before anything starts so that a clash is found early.
pub struct Admin(Option<(Listener, Address)>);

impl Admin {
    /// A process that listens on a Unix socket has no admin port unless it is given one.
    pub async fn bind(serving: &Serving, listen: &Address) -> Result<Self, String> {
        let host =
            listen.ip().filter(|ip| ip.is_loopback()).unwrap_or(Ipv4Addr::LOCALHOST.into()).to_string();
        let beside = |port: u16| if port == 0 { 0 } else { port.checked_add(ADMIN_OFFSET).unwrap_or(0) };
        match serving.admin.clone().or(listen.port().map(|port| Address::Tcp { host, port: beside(port) })) {
            Some(address) => Ok(Self(Some(bind(&address, "--admin").await?))),
            None => Ok(Self(None)),
        }
    }

    pub fn serve(self, sources: Vec<Arc<dyn Measured>>) -> Option<Task> {
        let (listener, address) = self.0?;
        say(format_args!("admin listening on http://{address}"));
        Some(net::spawn(admin::serve(listener, sources)))
    }
}
