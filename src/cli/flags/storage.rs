//! The flags for what a node stores.

use std::fmt;

use super::parsers;
use super::process::ProcessFlags;
use crate::config::value::{self, ValueError};
use crate::net::Security;
use crate::placement::MAX_SLOTS;
use crate::{cluster, node};

/// A `--move-rate` below this, in bytes a second, would take a day over a full node of the default
/// size.
const SLOW_MOVE_RATE: u64 = 4096;

#[derive(clap::Args)]
#[command(next_help_heading = "Storage")]
pub struct StorageFlags {
    /// A node's memory for items, their tables and its backups, like 512M or 2GiB
    #[arg(long, env = "HASHMASK_MEMORY", value_name = "SIZE", default_value = "256M", value_parser = TypedSize::parse)]
    memory: TypedSize,
    /// Backups of each bucket. Counts when a cluster is founded [default: 1]
    #[arg(long, env = "HASHMASK_BACKUPS", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(0..=2))]
    backups: Option<u8>,
    /// Buckets to start with, like 16, 256, 4096 or 1440. Counts when a cluster is founded
    /// [default: 256]
    #[arg(long, env = "HASHMASK_BUCKETS", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SLOTS)))]
    buckets: Option<u32>,
    /// How long a silent node keeps its buckets, from 300ms to 10s. Counts when a cluster is
    /// founded; `cluster set lease` changes it later [default: 1500ms]
    #[arg(long, env = "HASHMASK_LEASE", value_name = "DURATION", value_parser = parsers::lease)]
    lease: Option<u64>,
    /// Bytes a second that a node copies to others when buckets move; 0 for no limit
    #[arg(long, env = "HASHMASK_MOVE_RATE", value_name = "SIZE", default_value = "256M", value_parser = TypedSize::parse)]
    move_rate: TypedSize,
}

impl StorageFlags {
    /// The settings of a node that joins the nodes in `join`, or founds a cluster if there are
    /// none.
    pub fn node_settings(
        &self,
        process: &ProcessFlags,
        security: &Security,
        profile: cluster::NodeProfile,
        join: Vec<String>,
    ) -> Result<node::Settings, TooLittleMemory> {
        let memory = self.memory(process.max_item_size)?;
        self.warn_of_slow_move_rate();
        Ok(node::Settings {
            cluster: cluster::Settings {
                profile,
                join,
                min_founders: 1,
                backups: self.backups.map(usize::from),
                buckets: self.buckets,
                lease: self.lease,
                take: Vec::new(),
                credentials: security.credentials.clone(),
            },
            security: security.clone(),
            memory,
            max_item: process.max_item_size,
            max_connections: process.max_connections.get(),
            move_rate: self.move_rate.bytes,
        })
    }

    fn memory(&self, max_item_size: usize) -> Result<usize, TooLittleMemory> {
        let memory = self.memory.bytes.min(usize::MAX as u64 / 2) as usize;
        if memory < 2 * max_item_size {
            return Err(TooLittleMemory {
                memory: self.memory,
                max_item_size,
            });
        }
        Ok(memory)
    }

    fn warn_of_slow_move_rate(&self) {
        let rate = self.move_rate.bytes;
        if self.move_rate.may_mean_megabytes() && rate < SLOW_MOVE_RATE {
            tracing::warn!(
                "--move-rate is {rate} bytes a second; for megabytes write --move-rate {rate}M"
            );
        }
    }
}

/// A size, and whether the operator typed a unit.
#[derive(Clone, Copy, Debug)]
struct TypedSize {
    bytes: u64,
    has_unit: bool,
}

impl TypedSize {
    fn parse(text: &str) -> Result<Self, ValueError> {
        Ok(Self {
            bytes: value::size(text)?,
            has_unit: text.contains(char::is_alphabetic),
        })
    }

    /// memcached's `-m` takes a bare number as megabytes.
    fn may_mean_megabytes(self) -> bool {
        !self.has_unit && self.bytes > 0
    }
}

#[derive(Debug, thiserror::Error)]
pub struct TooLittleMemory {
    memory: TypedSize,
    max_item_size: usize,
}

impl fmt::Display for TooLittleMemory {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = self.memory.bytes;
        let max_item_size = self.max_item_size;
        write!(
            formatter,
            "--memory is less than twice --max-item-size: {bytes} and {max_item_size} in bytes; "
        )?;
        if self.memory.may_mean_megabytes() {
            write!(
                formatter,
                "a bare number is bytes, so for megabytes write --memory {bytes}M"
            )
        } else {
            let megabytes = ((4 * max_item_size) >> 20).max(512);
            write!(formatter, "try --memory {megabytes}M")
        }
    }
}
