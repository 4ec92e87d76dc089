//! The flags of `hashmask proxy`.

use std::path::PathBuf;

use crate::cli::flags::{
    ConfigFileFlags, ListenerFlags, ProcessFlags, RequestFlags, ServerLoginFlags, ServerTlsFlags,
    ShutdownFlags, parsers,
};
use crate::net::Address;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("pool").required(true).args(["cluster", "servers", "config"]))]
pub struct Args {
    /// Where clients connect: HOST:PORT, or the path of a Unix socket [default: 127.0.0.1:11211]
    #[arg(long, env = "HASHMASK_LISTEN", value_name = "ADDR")]
    pub(super) listen: Option<Address>,
    /// Nodes of the cluster. One that answers is enough: the proxy learns the rest.
    /// dns+HOST:PORT, dnssrv+NAME and dnssrvnoa+NAME are looked up
    #[arg(
        long,
        env = "HASHMASK_CLUSTER",
        value_name = "ADDR,...",
        value_delimiter = ','
    )]
    #[arg(value_parser = parsers::node_seed)]
    pub(super) cluster: Vec<String>,
    /// Stock memcached servers, each "ADDR[:WEIGHT] [NAME]", with keys placed as twemproxy does by
    /// default. dns+HOST:PORT, dnssrv+NAME, dnssrvnoa+NAME, elasticache+HOST:PORT and
    /// zookeeper+HOST:PORT,.../SERVICE are looked up, and followed
    #[arg(
        long,
        env = "HASHMASK_SERVERS",
        value_name = "ADDR,...",
        value_delimiter = ','
    )]
    pub(super) servers: Vec<String>,
    /// A TOML file or a twemproxy YAML file, read again on SIGHUP and when it changes
    #[arg(long, env = "HASHMASK_CONFIG", value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// A Unix socket through which a new proxy, given the same, takes over this one's ports
    #[arg(long, env = "HASHMASK_TAKEOVER", value_name = "PATH")]
    pub(super) takeover: Option<PathBuf>,
    #[command(flatten)]
    pub(super) config_file: ConfigFileFlags,
    #[command(flatten)]
    pub(super) requests: RequestFlags,
    #[command(flatten)]
    pub(super) shutdown: ShutdownFlags,
    #[command(flatten)]
    pub(super) listeners: ListenerFlags,
    #[command(flatten)]
    pub(super) server_tls: ServerTlsFlags,
    #[command(flatten)]
    pub(super) server_login: ServerLoginFlags,
    #[command(flatten)]
    pub(super) process: ProcessFlags,
}
