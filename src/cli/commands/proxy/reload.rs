//! Gives a running proxy its new config, or logs why the old one stays. It also gives the pools the
//! servers that lookups find.

use std::collections::HashMap;
use std::convert::Infallible;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;

use super::loader::ConfigLoader;
use super::watch::ConfigWatcher;
use crate::cli::output::{CommandResult, print};
use crate::config::Config;
use crate::net::Address;
use crate::proxy::Proxy;
use crate::stock::discovery::PoolDiscovery;

pub struct Reloader<'a> {
    loader: ConfigLoader<'a>,
    watcher: ConfigWatcher,
    discovery: Arc<PoolDiscovery>,
    /// For each open listener, whether it was bound with `reuse-port`, which a reload cannot
    /// change.
    reuse_port: HashMap<Address, bool>,
}

impl<'a> Reloader<'a> {
    /// `config` is the one that the proxy starts with.
    pub fn new(
        loader: ConfigLoader<'a>,
        watcher: ConfigWatcher,
        discovery: Arc<PoolDiscovery>,
        config: &Config,
    ) -> Self {
        let listeners = config.listeners.iter();
        Self {
            loader,
            watcher,
            discovery,
            reuse_port: listeners
                .map(|listener| (listener.address.clone(), listener.reuse_port))
                .collect(),
        }
    }

    pub async fn run(&mut self, proxy: &mut Proxy) -> Infallible {
        loop {
            let due = self.follow_lookups_until_due(proxy).await;
            self.discovery.refresh();
            let Some(path) = due else {
                tracing::info!("there is no config file to reload");
                continue;
            };
            match self.reload(proxy).await {
                Ok(opened) => {
                    print_listeners(&opened);
                    tracing::info!(file = %path.display(), "reloaded the config");
                }
                Err(error) => {
                    proxy.count_refused_reload();
                    tracing::error!("keeping the old config: {error}");
                }
            }
        }
    }

    /// Returns as [`ConfigWatcher::reload_due`] does.
    async fn follow_lookups_until_due(&mut self, proxy: &mut Proxy) -> Option<PathBuf> {
        let mut due = pin!(self.watcher.reload_due());
        loop {
            tokio::select! {
                path = &mut due => return path.map(PathBuf::from),
                () = self.discovery.changed() => {}
            }
            let pools = self.discovery.resolve(&proxy.pools()).pools;
            if let Err(error) = proxy.replace_pools(pools).await {
                tracing::error!("keeping the old servers: {error}");
            }
        }
    }

    /// Returns the addresses of the listeners that were opened.
    async fn reload(&mut self, proxy: &mut Proxy) -> CommandResult<Vec<Address>> {
        let written = self.loader.load().await?;
        let discovery = Arc::new(PoolDiscovery::start(written, Some(&self.discovery)).await);
        let config = discovery.resolve(&proxy.pools());
        let opened = proxy.reload(config.clone()).await?;
        proxy.show_discovery(discovery.clone());
        self.discovery = discovery;
        self.track_reuse_port(&config);
        Ok(opened)
    }

    /// Warns of each listener that stays open and whose `reuse-port` in `config` is not the one in
    /// effect.
    fn track_reuse_port(&mut self, config: &Config) {
        let mut reuse_port = HashMap::new();
        for listener in &config.listeners {
            let in_effect = *self
                .reuse_port
                .get(&listener.address)
                .unwrap_or(&listener.reuse_port);
            if in_effect != listener.reuse_port {
                tracing::warn!(
                    "the change of reuse-port for {} needs a restart",
                    listener.address
                );
            }
            reuse_port.insert(listener.address.clone(), in_effect);
        }
        self.reuse_port = reuse_port;
    }
}

/// Scripts read these lines to learn the ports that the system chose.
pub fn print_listeners(addresses: &[Address]) {
    for address in addresses {
        print(format_args!("proxy listening on {address}"));
    }
}
