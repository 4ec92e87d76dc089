//! Makes a proxy's config from its flags and, if it has one, its config file. Flags override the
//! file.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};

use super::args::Args;
use crate::cli::flags::SecurityError;
use crate::config::value::{self, ValueError};
use crate::config::{self, Backend, Config, ConfigError, StockConfig};
use crate::net::auth::Logins;
use crate::runtime::offload;
use crate::stock::{self, Unevenness};

const DEFAULT_LISTEN: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 11211));

#[derive(Debug, thiserror::Error)]
pub enum ProxyConfigError {
    #[error(transparent)]
    File(#[from] ConfigError),
    #[error(transparent)]
    Backend(#[from] ValueError),
    #[error(transparent)]
    Security(#[from] SecurityError),
    #[error("--listen cannot stand for all listeners of {}", .0.display())]
    SeveralListeners(PathBuf),
}

pub struct ConfigLoader<'a> {
    args: &'a Args,
    /// From `--auth-file`.
    logins: Option<Logins>,
}

impl<'a> ConfigLoader<'a> {
    pub fn new(args: &'a Args, logins: Option<Logins>) -> Self {
        Self { args, logins }
    }

    /// Reads the config file afresh, if there is one. Notes and warnings are logged.
    pub async fn load(&self) -> Result<Config, ProxyConfigError> {
        let args = self.args;
        let mut config = match &args.config {
            Some(path) => self.read_file(path).await?,
            None => self.read_flags().await?,
        };
        args.process.apply_limits(&mut config);
        args.requests.apply(&mut config);
        args.listeners.apply(&mut config, self.logins.as_ref())?;
        args.server_tls.apply(&mut config)?;
        args.server_login.apply(&mut config)?;
        if let Some(note) = config.unused_read_setting() {
            tracing::warn!("{note}");
        }
        Ok(config)
    }

    async fn read_file(&self, path: &Path) -> Result<Config, ProxyConfigError> {
        let file = path.to_owned();
        let redis_pools = self.args.config_file.redis_pools();
        let loaded = offload::run(move || {
            let mut loaded = config::load(&file, redis_pools)?;
            stock::add_ring_remarks(&mut loaded);
            Ok::<_, ConfigError>(loaded)
        })
        .await?;
        // The log limits repeats by call site. With two sites, many notes cannot get a warning
        // suppressed.
        for note in &loaded.notes {
            tracing::warn!("{}", note.in_file(path));
        }
        for warning in &loaded.warnings {
            tracing::warn!("{}", warning.in_file(path));
        }
        let mut config = loaded.config;
        if let Some(listen) = &self.args.listen {
            let [listener] = &mut config.listeners[..] else {
                return Err(ProxyConfigError::SeveralListeners(path.to_owned()));
            };
            listener.address = listen.clone();
        }
        Ok(config)
    }

    async fn read_flags(&self) -> Result<Config, ValueError> {
        let args = self.args;
        let backend = if args.cluster.is_empty() {
            let backend = Backend::servers(None, &args.servers)?;
            warn_of_servers(&args.servers, backend.stock().cloned()).await;
            backend
        } else {
            Backend::cluster(&args.cluster)?
        };
        let listen = args.listen.clone().unwrap_or(DEFAULT_LISTEN.into());
        Ok(Config::single(listen, backend))
    }
}

/// Logs the warnings that a config file with these servers would get. `list` is the value of
/// `--servers`, and `servers` is `None` if they have yet to be looked up.
async fn warn_of_servers(list: &[String], servers: Option<StockConfig>) {
    let unevenness = offload::run(move || {
        let servers = servers?;
        let ring = stock::build_ring(&servers);
        Unevenness::of(&ring, &servers.addresses).map(|warning| warning.to_string())
    })
    .await;
    let missing_commas = list
        .iter()
        .filter_map(|server| value::missing_comma(server));
    for warning in missing_commas.chain(unevenness) {
        tracing::warn!("--servers: {warning}");
    }
}
