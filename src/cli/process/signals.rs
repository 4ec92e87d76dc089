//! The signals that do not stop a process: those of log rotation, of a closed terminal, and
//! twemproxy's SIGTTIN and SIGTTOU, which change the log level.

use std::io::{self, IsTerminal, stderr, stdout};

use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

use crate::cli::logging::{self, Verbosity};

/// Without a handler, each of these signals would end or suspend the process. SIGPIPE is ignored
/// from the start.
pub fn handle_log_signals() -> io::Result<()> {
    for rotation in [Signal::HUP, Signal::USR1, Signal::USR2] {
        handle(rotation, logging::reopen)?;
    }
    // Sent when a log outgrows `ulimit -f`. The write then fails instead.
    handle(Signal::XFSZ, || {})?;
    handle(Signal::TTIN, || logging::adjust(Verbosity::More))?;
    // Under `stty tostop`, a background job that caught SIGTTOU would retry its write to the
    // terminal without end.
    if !stdout().is_terminal() && !stderr().is_terminal() {
        handle(Signal::TTOU, || logging::adjust(Verbosity::Less))?;
    }
    Ok(())
}

fn handle(kind: Signal, action: fn()) -> io::Result<()> {
    let mut received = signal(SignalKind::from_raw(kind.as_raw()))?;
    tokio::spawn(async move {
        while received.recv().await.is_some() {
            action();
        }
    });
    Ok(())
}
