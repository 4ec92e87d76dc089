//! The subcommands and flags of `hashmask cluster`.

use std::ffi::OsString;

use clap::Subcommand;

use super::import::ImportSubcommand;
use super::status;
use crate::cli::flags::{CredentialFlags, parsers};
use crate::hot::MAX_REPORTED;
use crate::placement::Bucket;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    pub(super) command: ClusterSubcommand,
    /// Any node of the cluster, or several to try in turn. dns+HOST:PORT, dnssrv+NAME and
    /// dnssrvnoa+NAME are looked up
    #[arg(
        long,
        global = true,
        env = "HASHMASK_CLUSTER",
        value_name = "ADDR",
        default_value = "127.0.0.1:11311",
        value_delimiter = ','
    )]
    #[arg(value_parser = parsers::node_seed)]
    pub(super) cluster: Vec<String>,
    /// Print one JSON object
    #[arg(long, global = true)]
    pub(super) json: bool,
    #[command(flatten)]
    pub(super) credentials: CredentialFlags,
}

#[derive(Subcommand)]
pub enum ClusterSubcommand {
    /// Show the nodes, and anything that needs attention
    Status(status::Args),
    /// Show every bucket and the nodes that hold it
    Map,
    /// Show a key's hash, bucket and nodes
    Locate { key: OsString },
    /// Show the keys with the most requests in the last 10 to 20 seconds, estimated from samples
    Hot {
        /// How many keys to show
        #[arg(long, value_name = "N", default_value = "20")]
        #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_REPORTED as i64))]
        top: u16,
    },
    /// Make NODE a bucket's primary, and pin the bucket there
    Move {
        /// Like 00FF/0009 or 9%1440, as `map` shows it
        bucket: Bucket,
        /// The node's address, as `status` shows it
        #[arg(value_parser = parsers::node_address)]
        node: String,
    },
    /// Let the planner move a bucket again
    Unpin {
        /// Like 00FF/0009 or 9%1440, as `map` shows it
        #[arg(required_unless_present = "all")]
        bucket: Option<Bucket>,
        /// Every bucket
        #[arg(long, conflicts_with = "bucket")]
        all: bool,
    },
    /// Split a bucket into 16
    Split {
        /// Like 00FF/0009 or 9%1440, as `map` shows it
        #[arg(required_unless_present = "node")]
        bucket: Option<Bucket>,
        /// Every bucket that NODE is the primary of
        #[arg(long, conflicts_with = "bucket", value_parser = parsers::node_address)]
        node: Option<String>,
    },
    /// Change a node's share of the buckets
    Weight {
        /// The node's address, as `status` shows it
        #[arg(value_parser = parsers::node_address)]
        node: String,
        #[arg(value_name = "W", value_parser = parsers::node_weight, allow_negative_numbers = true)]
        weight: f64,
    },
    /// Even out the nodes by the bytes and traffic measured now
    Rebalance {
        /// Show the steps, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Hand over a node's buckets and its vote, remove it, and let it exit
    Drain {
        /// The node's address, as `status` shows it
        #[arg(value_parser = parsers::node_address)]
        node: String,
    },
    /// Remove a node that is down for good
    Forget {
        /// The node's address, as `status` shows it
        #[arg(value_parser = parsers::node_address)]
        node: String,
    },
    /// Change a setting of the running cluster
    #[command(subcommand)]
    Set(ClusterSetting),
    /// Move the items of stock memcached servers into the cluster, with no miss
    ///
    /// Run `start`, point the applications at the cluster, run `copy`, and then run `finish`.
    #[command(subcommand)]
    Import(ImportSubcommand),
    /// After a quorum is lost for good, found the cluster anew from the --cluster node, with the
    /// items it holds
    Recover,
}

#[derive(Subcommand)]
pub enum ClusterSetting {
    /// How long a silent node keeps its buckets, and so how long a failover takes
    Lease {
        /// From 300ms to 10s
        #[arg(value_name = "DURATION", value_parser = parsers::lease)]
        millis: u64,
    },
}
