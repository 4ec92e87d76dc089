//! Logs go to standard error, so that standard output carries only what a script would read.

use std::io::{IsTerminal, stderr};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Only this crate's own messages: openraft reports every missed heartbeat as an error.
pub fn start(level: LevelFilter) {
    let format = tracing_subscriber::fmt::layer()
        .with_writer(stderr)
        .with_ansi(stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false);
    let _ = tracing_subscriber::registry()
        .with(format)
        .with(Targets::new().with_target("hashmask", level))
        .try_init();
}
