//! The flags of every process that serves.

use std::num::NonZero;
use std::path::PathBuf;
use std::thread::available_parallelism;

use tracing::level_filters::LevelFilter;

use super::parsers;
use super::security::SecurityFlags;
use crate::cli::logging::LogFormat;
use crate::config::{Config, DEFAULT_MAX_CONNECTIONS, DEFAULT_MAX_ITEM_SIZE, value};
use crate::net::Address;

#[derive(clap::Args)]
#[command(next_help_heading = "Process")]
pub struct ProcessFlags {
    /// Worker threads [default: one for each core that the process may use]
    #[arg(long, env = "HASHMASK_THREADS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Where to serve the status page, the API, metrics and health [default: loopback, the listen
    /// port plus 1000]
    #[arg(long, env = "HASHMASK_ADMIN", value_name = "ADDR", value_parser = parsers::tcp_address)]
    pub admin: Option<Address>,
    /// The largest item, counting its key and 59 bytes as memcached does
    #[arg(long, env = "HASHMASK_MAX_ITEM_SIZE", value_name = "SIZE", default_value = "1M", value_parser = value::item_size)]
    pub max_item_size: usize,
    /// The most client connections at a time
    #[arg(
        long,
        env = "HASHMASK_MAX_CONNECTIONS",
        value_name = "N",
        default_value = "65536"
    )]
    pub max_connections: NonZero<usize>,
    /// The least severe messages to log: error, warn, info or debug
    #[arg(
        long,
        env = "HASHMASK_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    pub log_level: LevelFilter,
    /// How to write logs
    #[arg(
        long,
        env = "HASHMASK_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    pub log_format: LogFormat,
    /// Append logs to this file, and open it again on SIGHUP or SIGUSR1 [default: standard error]
    #[arg(long, env = "HASHMASK_LOG_FILE", value_name = "FILE")]
    pub log_file: Option<PathBuf>,
    /// Keep the process's id in this file while it serves
    #[arg(long, env = "HASHMASK_PID_FILE", value_name = "FILE")]
    pub pid_file: Option<PathBuf>,
    #[command(flatten)]
    pub security: SecurityFlags,
}

impl ProcessFlags {
    pub fn threads(&self) -> usize {
        match self.threads {
            Some(threads) => threads.into(),
            None => available_parallelism().map_or(1, NonZero::get),
        }
    }

    /// Overrides a proxy's limits, which a twemproxy file has no way to set. A flag at its default
    /// changes nothing.
    pub fn apply_limits(&self, config: &mut Config) {
        if self.max_item_size != DEFAULT_MAX_ITEM_SIZE {
            config.max_item_size = self.max_item_size;
        }
        if self.max_connections.get() != DEFAULT_MAX_CONNECTIONS {
            config.max_connections = self.max_connections.get();
        }
    }
}
