//! The flags that choose one pool of stock servers, for commands that act on its keys.

use std::path::PathBuf;

use super::config_file::ConfigFileFlags;
use super::security::SecurityError;
use super::server_login::ServerLoginFlags;
use super::tls::ServerTlsFlags;
use crate::cli::output::eprint;
use crate::config::value::{self, ValueError};
use crate::config::{self, Backend, ConfigError, PoolConfig, StockConfig};
use crate::placement::ring::Placement;
use crate::stock::discovery::{ResolveError, resolve_blocking};

/// Unlike a proxy's, the flags that choose servers read no environment variables, so that the
/// command line says which servers are acted on.
#[derive(clap::Args)]
#[command(next_help_heading = "Pool")]
#[command(group = clap::ArgGroup::new("source").required(true).args(["servers", "config"]))]
pub struct StockPoolFlags {
    /// The pool's servers, each "ADDR[:WEIGHT] [NAME]", exactly as its proxy or its clients have
    /// them. dns+HOST:PORT, dnssrv+NAME, dnssrvnoa+NAME, elasticache+HOST:PORT and
    /// zookeeper+HOST:PORT,.../SERVICE are looked up
    #[arg(long, value_name = "ADDR,...", value_delimiter = ',')]
    servers: Vec<String>,
    /// The proxy's TOML or twemproxy YAML file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Which of the file's pools, if it has several
    #[arg(long, value_name = "NAME", conflicts_with = "servers")]
    pool: Option<String>,
    #[command(flatten)]
    config_file: ConfigFileFlags,
    #[command(flatten)]
    tls: ServerTlsFlags,
    #[command(flatten)]
    login: ServerLoginFlags,
}

#[derive(Debug, thiserror::Error)]
pub enum PoolChoiceError {
    #[error(transparent)]
    File(#[from] ConfigError),
    #[error(transparent)]
    Servers(#[from] ValueError),
    #[error(transparent)]
    Security(#[from] SecurityError),
    #[error(transparent)]
    Lookup(#[from] ResolveError),
    #[error("the file has no pool of stock servers, only clusters")]
    NoStockPool,
    #[error("choose a pool with --pool: {}", quoted(.0))]
    SeveralPools(Vec<String>),
    #[error(
        "{name:?} is not among the file's pools of stock servers: {}",
        quoted(choices)
    )]
    UnknownPool { name: String, choices: Vec<String> },
}

fn quoted(names: &[String]) -> String {
    let quoted: Vec<_> = names.iter().map(|name| format!("{name:?}")).collect();
    quoted.join(", ")
}

pub struct ChosenPool {
    pub servers: StockConfig,
    /// The rest of the file's pools. One that could not be looked up is still
    /// [`Backend::Discovered`].
    pub others: Vec<PoolConfig>,
}

impl StockPoolFlags {
    /// Whether the pool is a config file's, which says how its keys are placed.
    pub fn is_from_file(&self) -> bool {
        self.config.is_some()
    }

    /// Blocks while servers are looked up. `placement` is for `--servers`, since a file has its
    /// own, and `None` is the list's default.
    pub fn load(
        &self,
        placement: impl Into<Option<Placement>>,
    ) -> Result<ChosenPool, PoolChoiceError> {
        let (mut chosen, mut others) = match &self.config {
            Some(path) => {
                let mut pools = config::load(path, self.config_file.redis_pools())?
                    .config
                    .pools;
                let index = choose_pool(&pools, self.pool.as_deref())?;
                (pools.remove(index).backend, pools)
            }
            None => (
                Backend::servers(placement.into(), &self.servers)?,
                Vec::new(),
            ),
        };
        for server in &self.servers {
            if let Some(warning) = value::missing_comma(server) {
                eprint(format_args!("warning: --servers: {warning}"));
            }
        }
        let (tls, login) = (self.tls.connector()?, self.login.login()?);
        let backends = others.iter_mut().map(|pool| &mut pool.backend);
        let mut backends: Vec<_> = [&mut chosen].into_iter().chain(backends).collect();
        for servers in backends.iter_mut().filter_map(|it| it.stock_settings_mut()) {
            servers.tls = tls.clone().or(servers.tls.take());
            servers.login = login.clone().or(servers.login.take());
        }
        resolve_blocking(backends).swap_remove(0)?;
        match chosen {
            Backend::Servers(servers) => Ok(ChosenPool { servers, others }),
            _ => Err(PoolChoiceError::NoStockPool),
        }
    }
}

/// The index of the pool that `--pool` names, or of the file's only pool of stock servers.
fn choose_pool(pools: &[PoolConfig], name: Option<&str>) -> Result<usize, PoolChoiceError> {
    let is_stock = |index: &usize| !matches!(pools[*index].backend, Backend::Cluster(_));
    let stock_pools: Vec<usize> = (0..pools.len()).filter(is_stock).collect();
    let names = stock_pools.iter().map(|&index| pools[index].name.clone());
    let choices = names.collect();
    match (name, &stock_pools[..]) {
        (_, []) => Err(PoolChoiceError::NoStockPool),
        (None, [only]) => Ok(*only),
        (None, _) => Err(PoolChoiceError::SeveralPools(choices)),
        (Some(wanted), _) => stock_pools
            .into_iter()
            .find(|&index| pools[index].name == wanted)
            .ok_or_else(|| PoolChoiceError::UnknownPool {
                name: wanted.to_owned(),
                choices,
            }),
    }
}
