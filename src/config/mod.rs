//! A proxy's settings: one validated `Config`, from flags, a TOML file or twemproxy's YAML.

mod draft;
mod guards;
mod native;
#[cfg(test)]
mod tests;
pub mod text;
mod tree;
mod twemproxy;
pub mod units;
pub mod values;
mod yaml;

use std::collections::HashSet;
use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use crate::net;
use crate::net::Address;
use crate::net::accept::AccessPolicy;
use crate::net::tls::Connector;
use crate::placement::ring::{Distribution, Ring};

const MAX_FILE_MIB: u64 = 4;
const MAX_LISTED_SHARES: usize = 8;
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const DEFAULT_BUSY_POLL: Duration = Duration::from_micros(50);
pub const DEFAULT_MAX_ITEM_SIZE: usize = 1 << 20;
pub const DEFAULT_MAX_CONNECTIONS: usize = 65_536;

/// Two configs are equal when they mean the same, whatever their files' layout, order or format.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// Not empty, and sorted by address.
    pub listeners: Vec<ListenerConfig>,
    /// Not empty, and sorted by name.
    pub pools: Vec<PoolConfig>,
    pub max_item_size: usize,
    /// Of all listeners together.
    pub max_connections: usize,
    pub disable_flush_all: bool,
    /// The longest that a worker polls before it sleeps.
    pub busy_poll: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListenerConfig {
    pub address: Address,
    /// For a key that no route takes, as an index into the pools.
    pub pool: usize,
    /// Longest prefix first.
    pub routes: Vec<Route>,
    pub max_connections: Option<usize>,
    /// The permissions of a Unix socket.
    pub socket_mode: Option<u32>,
    /// Share a TCP port with other processes that ask the same (`SO_REUSEPORT`).
    pub reuse_port: bool,
    pub access: AccessPolicy,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub prefix: String,
    pub pool: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolConfig {
    pub name: String,
    pub backend: Backend,
    pub timeout: Duration,
    pub on_read_error: OnReadError,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Backend {
    /// Nodes through which to reach a hashmask cluster.
    Cluster(Vec<Address>),
    Servers(StockConfig),
}

/// Stock memcached servers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StockConfig {
    /// Indexed by what the ring answers.
    pub addresses: Vec<Address>,
    pub ring: Ring,
    /// Give a down server's keys to the others.
    pub rehash: bool,
    /// Scrub the servers after their list changes.
    pub scrub: bool,
    /// The failures in a row that mark a server down.
    pub failure_limit: u32,
    /// How long a down server is left alone before it is probed.
    pub retry_after: Duration,
    pub tls: Option<Connector>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnReadError {
    #[default]
    Miss,
    Error,
}

/// What to do with a Redis pool in a twemproxy file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RedisPools {
    Refuse,
    Skip,
}

/// Something said about a file: an error's cause, a warning, or a note on a setting that has no effect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remark {
    pub line: Option<usize>,
    pub text: String,
}

#[derive(Debug, thiserror::Error)]
#[error("{}", remark.in_file(path))]
pub struct ConfigError {
    pub path: PathBuf,
    pub remark: Remark,
}

#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    /// To be shown to the operator, in the file's order.
    pub notes: Vec<Remark>,
    /// Settings that take effect, but probably not the one that was meant.
    pub warnings: Vec<Remark>,
}

impl Config {
    pub fn load(path: &Path, redis: RedisPools) -> Result<Loaded, ConfigError> {
        Self::read(path)
            .map_err(|text| Remark { line: None, text })
            .and_then(|bytes| parse(&bytes, path, redis))
            .map_err(|remark| ConfigError {
                path: path.to_owned(),
                remark,
            })
    }

    /// The file's text, not yet parsed.
    pub fn read(path: &Path) -> Result<Vec<u8>, String> {
        text::read(path, MAX_FILE_MIB)
    }

    /// One listener and one pool, for flags. The other flags set the public fields.
    pub fn single(listen: Address, backend: Backend) -> Self {
        let listener = ListenerConfig {
            address: listen,
            pool: 0,
            routes: Vec::new(),
            max_connections: None,
            socket_mode: None,
            reuse_port: false,
            access: AccessPolicy::default(),
        };
        let pool = PoolConfig {
            name: "default".to_owned(),
            backend,
            timeout: DEFAULT_TIMEOUT,
            on_read_error: OnReadError::Miss,
        };
        Self::new(vec![listener], vec![pool])
    }

    fn new(listeners: Vec<ListenerConfig>, pools: Vec<PoolConfig>) -> Self {
        Self {
            listeners,
            pools,
            max_item_size: DEFAULT_MAX_ITEM_SIZE,
            max_connections: DEFAULT_MAX_CONNECTIONS,
            disable_flush_all: false,
            busy_poll: DEFAULT_BUSY_POLL,
        }
    }
}

impl StockConfig {
    pub fn placement(&self) -> &crate::placement::ring::Placement {
        self.ring.placement()
    }

    /// Each address's name and weight.
    pub fn members(&self) -> &[crate::placement::ring::Server] {
        self.ring.servers()
    }
}

impl ListenerConfig {
    pub async fn bind(&self) -> std::io::Result<net::Listener> {
        if self.reuse_port && self.address.port().is_some() {
            net::Listener::bind_shared(&self.address).await
        } else {
            net::Listener::bind_with_mode(&self.address, self.socket_mode).await
        }
    }

    /// The index of the pool that serves a key.
    pub fn pool_for(&self, key: &[u8]) -> usize {
        self.routes
            .iter()
            .find(|route| key.starts_with(route.prefix.as_bytes()))
            .map_or(self.pool, |route| route.pool)
    }
}

impl PoolConfig {
    /// A scrub would take the keys of another pool on the same server for strays.
    pub fn check_scrub<'a>(&self, pools: impl IntoIterator<Item = &'a Self>) -> Result<(), String> {
        let own: HashSet<_> = self
            .backend
            .stock()
            .iter()
            .flat_map(|servers| &servers.addresses)
            .collect();
        for other in pools.into_iter().filter(|other| other.name != self.name) {
            let mut theirs = other
                .backend
                .stock()
                .into_iter()
                .flat_map(|servers| &servers.addresses);
            if let Some(shared) = theirs.find(|address| own.contains(address)) {
                let name = &other.name;
                return Err(format!(
                    "scrub would delete the keys of the pool {name:?}, which also uses {shared}"
                ));
            }
        }
        Ok(())
    }
}

impl Backend {
    pub fn stock(&self) -> Option<&StockConfig> {
        if let Self::Servers(servers) = self {
            Some(servers)
        } else {
            None
        }
    }

    /// For `--cluster`.
    pub fn cluster(nodes: &[impl AsRef<str>]) -> Result<Self, String> {
        if nodes.is_empty() {
            return Err("a cluster needs the address of at least one node".to_owned());
        }
        nodes
            .iter()
            .map(|node| values::remote(node.as_ref()))
            .collect::<Result<_, _>>()
            .map(Self::Cluster)
    }

    /// For `--servers`: each is `ADDRESS[:WEIGHT] [NAME]`, placed as twemproxy would by default.
    pub fn servers(servers: &[impl AsRef<str>]) -> Result<Self, String> {
        let (addresses, servers) = servers
            .iter()
            .map(|server| values::server(server.as_ref()))
            .collect::<Result<_, _>>()?;
        let ring = Ring::new(Distribution::Ketama.into(), servers).map_err(|error| error.cause)?;
        Ok(Self::Servers(StockConfig::new(addresses, ring)))
    }
}

impl StockConfig {
    fn new(addresses: Vec<Address>, ring: Ring) -> Self {
        Self {
            addresses,
            ring,
            rehash: false,
            scrub: false,
            failure_limit: 2,
            retry_after: Duration::from_secs(1),
            tls: None,
        }
    }

    /// A warning that gives the servers' shares of the keys, if they are far from their weights.
    pub fn unevenness(&self) -> Option<String> {
        let mut shares: Vec<_> = self
            .ring
            .uneven_shares()?
            .into_iter()
            .zip(&self.addresses)
            .collect();
        shares.sort_by(|one, other| other.0.total_cmp(&one.0));
        let unlisted = shares.split_off(shares.len().min(MAX_LISTED_SHARES));
        let mut listed: Vec<_> = shares
            .iter()
            .map(|(share, address)| format!("{address} gets {:.0}%", share * 100.0))
            .collect();
        if !unlisted.is_empty() {
            let rest: f64 = unlisted.iter().map(|(share, _)| share).sum();
            listed.push(format!(
                "the other {} get {:.0}%",
                unlisted.len(),
                rest * 100.0
            ));
        }
        let placement = self.ring.placement();
        Some(format!(
            "{} with the hash {} spreads keys unevenly: {}; another placement would move most keys, so change it \
             in every proxy and client at once",
            placement.distribution.name(),
            placement.hash.name(),
            listed.join(", ")
        ))
    }
}

impl FromStr for OnReadError {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        tree::one_of(text, [("miss", Self::Miss), ("error", Self::Error)])
    }
}

impl Remark {
    /// `FILE:LINE: text`, which editors can jump to.
    pub fn in_file(&self, path: &Path) -> impl fmt::Display {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        format!("{}{line}: {}", path.display(), self.text)
    }
}

fn parse(bytes: &[u8], path: &Path, redis: RedisPools) -> Result<Loaded, Remark> {
    let text = str::from_utf8(bytes).map_err(|error| Remark {
        line: Some(text::Lines::of(bytes).at(error.valid_up_to())),
        text: "this line is not UTF-8: save the file as UTF-8".to_owned(),
    })?;
    let yaml = is_yaml(text, path);
    let loaded = if yaml {
        yaml::parse(text).and_then(|root| twemproxy::read(&root, redis))
    } else {
        native::read(text)
    };
    loaded.map_err(|mut error| {
        let line = error
            .line
            .and_then(|line| text.lines().nth(line.saturating_sub(1)))
            .unwrap_or_default();
        // An editor shows neither of these, and the parsers' messages do not name them.
        let is_unseen =
            |&c: &char| !c.is_ascii() && c.is_whitespace() || "\u{200b}\u{feff}".contains(c);
        if let Some(unseen) = line.chars().find(is_unseen) {
            error.text = format!(
                "this line has the invisible character U+{:04X}; {}",
                u32::from(unseen),
                error.text
            );
        } else if line.starts_with("```") {
            error.text =
                "this line is a Markdown fence: remove it, and the one that closes it".to_owned();
        } else if yaml && line.trim_start_matches(' ').starts_with('\t') {
            error.text = format!(
                "YAML is indented with spaces, and this line has a tab; {}",
                error.text
            );
        }
        error
    })
}

/// By its extension, or else by its first line of substance: `name:` opens YAML, and `[` or `name =` TOML.
fn is_yaml(text: &str, path: &Path) -> bool {
    match path
        .extension()
        .and_then(|extension| extension.to_str())
        .map(str::to_ascii_lowercase)
        .as_deref()
    {
        Some("yml" | "yaml") => true,
        Some("toml") => false,
        _ => text
            .lines()
            .map(str::trim)
            .find(|line| !line.is_empty() && !line.starts_with('#'))
            .is_some_and(|line| {
                line.starts_with(['-', '%', '{'])
                    || line.chars().find(|&c| ":=[".contains(c)) == Some(':')
            }),
    }
}
