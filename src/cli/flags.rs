//! Flags that several subcommands share, and the readers of their values.

use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use tracing::level_filters::LevelFilter;

use crate::config::{Backend, Config, OnReadError, RedisPools, value};
use crate::net::Address;
use crate::placement::MAX_SLOTS;
use crate::{cluster, node};

/// A `--move-rate` below this, in bytes a second, would take a day over a full node of the default size.
const SLOW_MOVE_RATE: u64 = 4096;

/// For every process that serves.
#[derive(clap::Args)]
#[command(next_help_heading = "Process")]
pub struct Serving {
    /// Worker threads [default: one for each core that the process may use]
    #[arg(long, env = "HASHMASK_THREADS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Where to serve the status page, the API, metrics and health [default: loopback, the listen port plus 1000]
    #[arg(long, env = "HASHMASK_ADMIN", value_name = "ADDR", value_parser = tcp)]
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
    pub log_format: super::logging::Format,
    /// Append logs to this file, and open it again on SIGHUP or SIGUSR1 [default: standard error]
    #[arg(long, env = "HASHMASK_LOG_FILE", value_name = "FILE")]
    pub log_file: Option<PathBuf>,
    /// Keep the process's id in this file while it serves
    #[arg(long, env = "HASHMASK_PID_FILE", value_name = "FILE")]
    pub pid_file: Option<PathBuf>,
    #[command(flatten)]
    pub guarding: super::security::Guarding,
}

/// For nodes.
#[derive(clap::Args)]
#[command(next_help_heading = "Storage")]
pub struct Storing {
    /// A node's memory for items, their tables and its backups, like 512M or 2GiB
    #[arg(long, env = "HASHMASK_MEMORY", value_name = "SIZE", default_value = "256M", value_parser = size)]
    memory: Size,
    /// Backups of each bucket. Counts when a cluster is founded [default: 1]
    #[arg(long, env = "HASHMASK_BACKUPS", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(0..=2))]
    backups: Option<u8>,
    /// Buckets to start with, like 16, 256, 4096 or 1440. Counts when a cluster is founded [default: 256]
    #[arg(long, env = "HASHMASK_BUCKETS", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SLOTS)))]
    buckets: Option<u32>,
    /// Bytes a second that a node copies to others when buckets move; 0 for no limit
    #[arg(long, env = "HASHMASK_MOVE_RATE", value_name = "SIZE", default_value = "256M", value_parser = size)]
    move_rate: Size,
}

/// For proxies.
#[derive(clap::Args)]
#[command(next_help_heading = "Requests")]
pub struct Proxying {
    /// How long a request may take, like 250ms [default: 1s]
    #[arg(long, env = "HASHMASK_TIMEOUT", value_name = "DURATION", value_parser = timeout)]
    timeout: Option<Duration>,
    /// What a client gets for a read that cannot be served in time: miss or error [default: miss]
    #[arg(long, env = "HASHMASK_ON_READ_ERROR", value_name = "WHAT")]
    on_read_error: Option<OnReadError>,
    /// Refuse flush_all
    #[arg(long, env = "HASHMASK_DISABLE_FLUSH_ALL", value_parser = clap::builder::BoolishValueParser::new())]
    disable_flush_all: bool,
    /// How long a worker may poll before it sleeps, up to 1ms, trading CPU time for latency; 0 for never [default: 50us]
    #[arg(long, env = "HASHMASK_BUSY_POLL", value_name = "DURATION", value_parser = value::busy_poll)]
    busy_poll: Option<Duration>,
}

/// For commands that read a config file.
#[derive(clap::Args)]
#[command(next_help_heading = "Config file")]
pub struct Reading {
    /// Leave out a twemproxy file's Redis pools, rather than refuse the file
    #[arg(long, env = "HASHMASK_SKIP_REDIS_POOLS", value_parser = clap::builder::BoolishValueParser::new())]
    skip_redis_pools: bool,
}

impl Reading {
    pub fn redis(&self) -> RedisPools {
        if self.skip_redis_pools {
            RedisPools::Skip
        } else {
            RedisPools::Refuse
        }
    }
}

#[derive(Clone, Copy)]
struct Size {
    bytes: u64,
    has_unit: bool,
}

fn size(text: &str) -> Result<Size, String> {
    Ok(Size {
        bytes: value::size(text).map_err(|error| error.to_string())?,
        has_unit: text.contains(char::is_alphabetic),
    })
}

impl Size {
    /// What to write if a bare number was meant as megabytes, as memcached's `-m` takes it.
    fn megabytes_meant(self) -> Option<String> {
        (!self.has_unit && self.bytes > 0).then(|| format!("{}M", self.bytes))
    }
}

pub fn tcp(text: &str) -> Result<Address, String> {
    if value::is_several_addresses(text) {
        return Err("put a comma between addresses, with no space".to_owned());
    }
    text.parse::<Address>()
        .ok()
        .filter(|address| address.port().is_some())
        .ok_or_else(|| "write HOST:PORT, like 127.0.0.1:11311 or [::1]:11311".to_owned())
}

/// A node's address as the cluster writes it.
pub fn node_addr(text: &str) -> Result<String, String> {
    tcp(text).map(|address| address.to_string())
}

pub fn weight(text: &str) -> Result<f64, &'static str> {
    cluster::check_weight(text.parse().unwrap_or(f64::NAN))
}

fn timeout(text: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(1)..=Duration::from_secs(3600);
    Some(value::duration(text).map_err(|error| error.to_string())?)
        .filter(|timeout| range.contains(timeout))
        .ok_or_else(|| "it must be from 1ms to 1h".to_owned())
}

impl Serving {
    pub fn threads(&self) -> usize {
        self.threads.map_or_else(
            || std::thread::available_parallelism().map_or(1, NonZero::get),
            usize::from,
        )
    }
}

impl Storing {
    pub fn settings(
        &self,
        serving: &Serving,
        security: &crate::net::Security,
        profile: cluster::NodeProfile,
        join: Vec<String>,
    ) -> Result<node::Settings, String> {
        let memory = usize::try_from(self.memory.bytes)
            .unwrap_or(usize::MAX)
            .min(usize::MAX / 2);
        if memory < 2 * serving.max_item_size {
            let advice = match self.memory.megabytes_meant() {
                Some(size) => {
                    format!("a bare number is bytes, so for megabytes write --memory {size}")
                }
                None => format!("try --memory {}M", (serving.max_item_size >> 18).max(512)),
            };
            return Err(format!(
                "--memory is less than twice --max-item-size: {memory} and {} in bytes; {advice}",
                serving.max_item_size
            ));
        }
        if let Some(size) = self
            .move_rate
            .megabytes_meant()
            .filter(|_| self.move_rate.bytes < SLOW_MOVE_RATE)
        {
            let rate = self.move_rate.bytes;
            tracing::warn!(
                "--move-rate is {rate} bytes a second; for megabytes write --move-rate {size}"
            );
        }
        Ok(node::Settings {
            cluster: cluster::Settings {
                profile,
                join,
                backups: self.backups.map(usize::from),
                buckets: self.buckets,
                take: Vec::new(),
                credentials: security.credentials.clone(),
            },
            security: security.clone(),
            memory,
            max_item: serving.max_item_size,
            max_connections: serving.max_connections.get(),
            move_rate: self.move_rate.bytes,
        })
    }
}

impl Proxying {
    pub fn config(&self, serving: &Serving, listen: Address, backend: Backend) -> Config {
        let mut config = Config::single(listen, backend);
        (config.max_item_size, config.max_connections) =
            (serving.max_item_size, serving.max_connections.get());
        self.overrule(&mut config);
        config
    }

    /// A flag that is given counts for every pool.
    pub fn overrule(&self, config: &mut Config) {
        config.disable_flush_all |= self.disable_flush_all;
        config.busy_poll = self.busy_poll.unwrap_or(config.busy_poll);
        for pool in &mut config.pools {
            pool.timeout = self.timeout.unwrap_or(pool.timeout);
            pool.on_read_error = self.on_read_error.unwrap_or(pool.on_read_error);
        }
    }
}
