//! The flags that choose one pool of stock servers, for commands that act on its keys.

use std::path::PathBuf;

use super::config_file::ConfigFileFlags;
use super::security::SecurityError;
use super::tls::ServerTlsFlags;
use crate::cli::output::eprint;
use crate::config::value::{self, ValueError};
use crate::config::{self, ConfigError, PoolConfig, StockConfig};
use crate::placement::ring::Placement;

/// Unlike a proxy's, the flags that choose servers read no environment variables, so that the
/// command line says which servers are acted on.
#[derive(clap::Args)]
#[command(next_help_heading = "Pool")]
#[command(group = clap::ArgGroup::new("source").required(true).args(["servers", "config"]))]
pub struct StockPoolFlags {
    /// The pool's servers, each "ADDR[:WEIGHT] [NAME]", exactly as its proxy or its clients have
    /// them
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
}

#[derive(Debug, thiserror::Error)]
pub enum PoolChoiceError {
    #[error(transparent)]
    File(#[from] ConfigError),
    #[error(transparent)]
    Servers(#[from] ValueError),
    #[error(transparent)]
    Security(#[from] SecurityError),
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
    /// The rest of the file's pools.
    pub others: Vec<PoolConfig>,
}

impl StockPoolFlags {
    /// `placement` is for `--servers`, since a file has its own.
    pub fn load(&self, placement: Placement) -> Result<ChosenPool, PoolChoiceError> {
        let mut chosen = match &self.config {
            Some(path) => {
                let loaded = config::load(path, self.config_file.redis_pools())?;
                choose_pool(loaded.config.pools, self.pool.as_deref())?
            }
            None => ChosenPool {
                servers: StockConfig::from_placed_list(placement, &self.servers)?,
                others: Vec::new(),
            },
        };
        for server in &self.servers {
            if let Some(warning) = value::missing_comma(server) {
                eprint(format_args!("warning: --servers: {warning}"));
            }
        }
        if let Some(connector) = self.tls.connector()? {
            chosen.servers.tls = Some(connector);
        }
        Ok(chosen)
    }
}

/// The pool that `--pool` names, or the file's only pool of stock servers.
fn choose_pool(
    mut pools: Vec<PoolConfig>,
    name: Option<&str>,
) -> Result<ChosenPool, PoolChoiceError> {
    let stock_pools: Vec<_> = pools
        .iter()
        .filter_map(|pool| Some((pool.name.clone(), pool.backend.stock()?.clone())))
        .collect();
    let choices = stock_pools.iter().map(|(name, _)| name.clone()).collect();
    let (name, servers) = match (name, &stock_pools[..]) {
        (_, []) => return Err(PoolChoiceError::NoStockPool),
        (None, [only]) => only,
        (None, _) => return Err(PoolChoiceError::SeveralPools(choices)),
        (Some(wanted), _) => stock_pools
            .iter()
            .find(|(name, _)| name == wanted)
            .ok_or_else(|| PoolChoiceError::UnknownPool {
                name: wanted.to_owned(),
                choices,
            })?,
    };
    pools.retain(|pool| pool.name != *name);
    Ok(ChosenPool {
        servers: servers.clone(),
        others: pools,
    })
}
