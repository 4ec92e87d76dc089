//! The process's one logger. It is global because `tracing`, signal handlers and the panic hook all
//! need it.

use std::error::Error;
use std::panic::PanicHookInfo;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Instant;

use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

use super::line::{LogFormat, LogLine};
use super::logger::{LogFileError, Logger};
use super::repeats::PERIOD;
use crate::cli::output::eprint;

/// From the quietest.
const LEVELS: [LevelFilter; 4] = [
    LevelFilter::ERROR,
    LevelFilter::WARN,
    LevelFilter::INFO,
    LevelFilter::DEBUG,
];

static LOGGER: OnceLock<Logger> = OnceLock::new();
static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

#[derive(Clone, Copy)]
pub enum Verbosity {
    More,
    Less,
}

/// Call on the control thread's runtime.
pub fn start(
    level: LevelFilter,
    format: LogFormat,
    file: Option<&Path>,
) -> Result<(), LogFileError> {
    let logger = Logger::new(format, file)?;
    let logger = LOGGER.get_or_init(|| logger);
    let (filter, handle) = reload::Layer::new(own_messages(level));
    let _ = FILTER.set(handle);
    let _ = tracing_subscriber::registry()
        .with(filter)
        .with(logger)
        .try_init();
    tokio::spawn(async {
        loop {
            tokio::time::sleep(PERIOD / 10).await;
            logger.write_repeat_counts(Instant::now());
        }
    });
    Ok(())
}

/// Only this crate's messages pass, since openraft reports every missed heartbeat as an error.
fn own_messages(level: LevelFilter) -> Targets {
    Targets::new().with_target("hashmask", level)
}

/// Writes the counts of repeats that are still held back.
pub fn flush() {
    if let Some(logger) = LOGGER.get() {
        logger.write_repeat_counts(Instant::now() + PERIOD);
    }
}

/// Says why the command failed. Whoever started the process is told on standard error, even if
/// there is a log file.
pub fn report_failure(error: &dyn Error) {
    let line = LogLine::new(Level::ERROR, error.to_string());
    match LOGGER.get() {
        Some(logger) if logger.file().is_some() => {
            eprint(format_args!("error: {error}"));
            logger.write(&line);
        }
        Some(logger) if logger.format() == LogFormat::Json => logger.write(&line),
        _ => eprint(format_args!("error: {error}")),
    }
}

/// Puts a panic in the log file, if there is one. Standard error gets the usual report.
pub fn report_panic(panic: &PanicHookInfo<'_>) {
    if let Some(logger) = LOGGER.get()
        && logger.file().is_some()
    {
        logger.write(&LogLine::new(Level::ERROR, panic.to_string()));
    }
}

/// Opens the log file's path again, after rotation.
pub fn reopen() {
    let Some(file) = LOGGER.get().and_then(Logger::file) else {
        return;
    };
    match file.reopen() {
        Ok(()) => tracing::info!("reopened the log file"),
        Err(error) => tracing::error!("{error}; keeping the file that is open"),
    }
}

/// Moves the level by one step, and logs the new level whatever it is.
pub fn adjust(verbosity: Verbosity) {
    let (Some(logger), Some(filter)) = (LOGGER.get(), FILTER.get()) else {
        return;
    };
    let current = LevelFilter::current();
    let next = match verbosity {
        Verbosity::More => LEVELS.into_iter().find(|level| *level > current),
        Verbosity::Less => LEVELS.into_iter().rfind(|level| *level < current),
    };
    let level = next.unwrap_or(current);
    if filter.reload(own_messages(level)).is_ok() {
        logger.write(&LogLine::new(
            Level::INFO,
            format!("the log level is now {level}"),
        ));
    }
}
