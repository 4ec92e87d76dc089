//! What every serving process does around its job: threads, signals and ports.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::flags::Serving;
use super::pid_file::PidFile;
use super::{Outcome, logging, signals};
use crate::net::{Address, Listener, Security};
use crate::runtime::{Threads, Workers};
use crate::{config, net};

/// Runs on this thread, which becomes the control thread.
pub fn block_on(task: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(task);
    runtime.shutdown_background();
    outcome
}

pub struct Process {
    pub workers: Workers,
    pub security: Security,
    /// Set by the first signal, which makes the process unready.
    pub stopping: Arc<AtomicBool>,
    interrupt: Signal,
    terminate: Signal,
    pid_file: Option<PidFile>,
    _threads: Threads,
}

impl Process {
    pub fn start(serving: &Serving) -> io::Result<Self> {
        signals::handle_log_signals()?;
        logging::start(
            serving.log_level,
            serving.log_format,
            serving.log_file.as_deref(),
        )?;
        net::raise_file_limit();
        // A worker that panicked would leave its clients hanging, whereas a process that died is failed over.
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            logging::panicked(panic);
            report(panic);
            std::process::abort();
        }));
        let security = serving.guarding.security().map_err(io::Error::other)?;
        let (workers, threads) = Workers::start("worker", serving.threads())?;
        Ok(Self {
            workers,
            security,
            stopping: Arc::default(),
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            pid_file: serving
                .pid_file
                .as_deref()
                .map(PidFile::reserve)
                .transpose()?,
            _threads: threads,
        })
    }

    /// Call once the ports are this process's, so that a start that fails leaves another's id in place.
    pub fn write_pid_file(&self) {
        self.pid_file.iter().for_each(PidFile::write);
    }

    /// Waits for the next SIGINT or SIGTERM.
    pub async fn signalled(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
        self.stopping.store(true, Ordering::Relaxed);
    }
}

/// Returns the listener and where it listens. An error names the address and the flag that sets it.
pub async fn bind(address: &Address, flag: &str) -> Result<(Listener, Address), String> {
    bind_with_mode(address, None, flag).await
}

pub async fn bind_with_mode(
    address: &Address,
    mode: Option<u32>,
    flag: &str,
) -> Result<(Listener, Address), String> {
    explain(Listener::bind_with_mode(address, mode).await, address, flag)
}

pub async fn bind_configured(
    settings: &config::ListenerConfig,
    flag: &str,
) -> Result<(Listener, Address), String> {
    explain(settings.bind().await, &settings.address, flag)
}

fn explain(
    bound: io::Result<Listener>,
    address: &Address,
    flag: &str,
) -> Result<(Listener, Address), String> {
    let bound = bound.and_then(|listener| Ok((listener.address()?, listener)));
    bound
        .map(|(address, listener)| (listener, address))
        .map_err(|error| match (error.kind(), address.port()) {
            (ErrorKind::AddrInUse, Some(port)) => {
                format!(
                    "cannot listen on {address}: port {port} is in use; choose another with {flag}"
                )
            }
            (ErrorKind::AddrInUse, None) => {
                format!(
                    "cannot listen on {address}: that path is in use; choose another with {flag}"
                )
            }
            _ => format!("cannot listen on {address} ({flag}): {error}"),
        })
}
