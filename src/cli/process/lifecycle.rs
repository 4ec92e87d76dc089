//! Starts a serving process's logging, signal handlers and worker threads, and tells when it is
//! asked to stop.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::pid_file::{PidFile, PidFileError};
use super::signals;
use crate::cli::flags::{ProcessFlags, SecurityError};
use crate::cli::logging::{self, LogFileError};
use crate::cli::output::CommandResult;
use crate::net::{self, Security};
use crate::runtime::{Threads, Workers};

/// Runs `task` on this thread, which becomes the control thread.
pub fn block_on(task: impl Future<Output = CommandResult>) -> CommandResult {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = runtime.block_on(task);
    runtime.shutdown_background();
    result
}

#[derive(Debug, thiserror::Error)]
pub enum ProcessStartError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    LogFile(#[from] LogFileError),
    #[error(transparent)]
    Security(#[from] SecurityError),
    #[error(transparent)]
    PidFile(#[from] PidFileError),
}

pub struct Process {
    workers: Workers,
    security: Security,
    /// Set by the first SIGINT or SIGTERM, which makes the process unready.
    stopping: Arc<AtomicBool>,
    interrupt: Signal,
    terminate: Signal,
    pid_file: Option<PidFile>,
    _threads: Threads,
}

impl Process {
    pub fn start(flags: &ProcessFlags) -> Result<Self, ProcessStartError> {
        signals::handle_log_signals()?;
        logging::start(flags.log_level, flags.log_format, flags.log_file.as_deref())?;
        net::raise_file_limit();
        abort_on_panic();
        let security = flags.security.load()?;
        let (workers, threads) = Workers::start("worker", flags.threads())?;
        Ok(Self {
            workers,
            security,
            stopping: Arc::default(),
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            pid_file: flags
                .pid_file
                .as_deref()
                .map(PidFile::reserve)
                .transpose()?,
            _threads: threads,
        })
    }

    pub fn workers(&self) -> &Workers {
        &self.workers
    }

    pub fn security(&self) -> &Security {
        &self.security
    }

    /// Call once the process has its ports, so that a start that fails leaves a running process's
    /// id in the file.
    pub fn write_pid_file(&self) {
        if let Some(pid_file) = &self.pid_file {
            pid_file.write();
        }
    }

    /// Waits for the next SIGINT or SIGTERM.
    pub async fn stop_signal(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
        self.stopping.store(true, Relaxed);
    }

    /// Turns true when `stop_signal` first returns.
    pub(super) fn stopping_flag(&self) -> Arc<AtomicBool> {
        self.stopping.clone()
    }
}

/// A worker that panicked would leave its clients hanging, whereas a process that died is failed
/// over.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        logging::report_panic(panic);
        report(panic);
        std::process::abort();
    }));
}
