//! `hashmask proxy`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use tokio::task::spawn_blocking;

use super::admin::Admin;
use super::flags::{self, Proxying, Reading, Serving};
use super::process::{Process, bind_configured};
use super::reload::Source;
use super::security::{Listening, ServerTls};
use super::shutdown::{Stopping, Succession};
use super::{Outcome, say};
use crate::admin::Role;
use crate::config::{
    Backend, Config, DEFAULT_MAX_CONNECTIONS, DEFAULT_MAX_ITEM_SIZE, Loaded, value,
};
use crate::net::Address;
use crate::net::auth::Logins;
use crate::proxy::Proxy;

const DEFAULT_LISTEN: &str = "127.0.0.1:11211";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("pool").required(true).args(["cluster", "servers", "config"]))]
pub struct Args {
    /// Where clients connect: HOST:PORT, or the path of a Unix socket [default: 127.0.0.1:11211]
    #[arg(long, env = "HASHMASK_LISTEN", value_name = "ADDR")]
    listen: Option<Address>,
    /// Nodes of the cluster. One that answers is enough: the proxy learns the rest
    #[arg(
        long,
        env = "HASHMASK_CLUSTER",
        value_name = "ADDR,...",
        value_delimiter = ','
    )]
    #[arg(value_parser = flags::node_addr)]
    cluster: Vec<String>,
    /// Stock memcached servers, each "ADDR[:WEIGHT] [NAME]", with keys placed as twemproxy does by default
    #[arg(
        long,
        env = "HASHMASK_SERVERS",
        value_name = "ADDR,...",
        value_delimiter = ','
    )]
    servers: Vec<String>,
    /// A TOML file or a twemproxy YAML file, read again on SIGHUP and when it changes
    #[arg(long, env = "HASHMASK_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// A Unix socket through which a new proxy, given the same, takes over this one's ports
    #[arg(long, env = "HASHMASK_TAKEOVER", value_name = "PATH")]
    takeover: Option<PathBuf>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    proxying: Proxying,
    #[command(flatten)]
    stopping: Stopping,
    #[command(flatten)]
    listening: Listening,
    #[command(flatten)]
    server_tls: ServerTls,
    #[command(flatten)]
    serving: Serving,
}

pub async fn run(args: Args) -> Outcome {
    let mut process = Process::start(&args.serving)?;
    let logins = process.security.logins.clone();
    let logins = logins.as_ref();
    let mut source = Source::new(args.config.as_deref())?;
    let config = match &args.config {
        Some(path) => args.load(path, logins).await?,
        None => {
            let is_stock = args.cluster.is_empty();
            let backend = if is_stock {
                crate::config::StockConfig::from_list(&args.servers).map(Backend::Servers)
            } else {
                Backend::cluster(&args.cluster)
            };
            let backend = backend?;
            let commas = args
                .servers
                .iter()
                .filter_map(|server| value::missing_comma(server));
            let unevenness = backend.stock().and_then(|servers| {
                let ring = crate::stock::build_ring(servers);
                Some(crate::stock::Unevenness::of(&ring, &servers.addresses)?.to_string())
            });
            for warning in commas.chain(unevenness) {
                tracing::warn!("--servers: {warning}");
            }
            let listen = args
                .listen
                .clone()
                .map_or_else(|| DEFAULT_LISTEN.parse(), Ok)?;
            args.guard(args.proxying.config(&args.serving, listen, backend), logins)?
        }
    };
    let mut succession = Succession::begin(args.takeover.as_ref()).await?;
    let (mut listeners, mut addresses) = (Vec::new(), Vec::new());
    let flag = if args.config.is_some() && args.listen.is_none() {
        "the file's listen"
    } else {
        "--listen"
    };
    for settings in &config.listeners {
        let (listener, address) = bind_configured(settings, flag).await?;
        listeners.push(listener);
        addresses.push(address);
    }
    let first_tcp = config
        .listeners
        .iter()
        .find(|listener| listener.address.port().is_some());
    let first = first_tcp.unwrap_or(&config.listeners[0]);
    let admin = Admin::bind_beside(
        Role::Proxy,
        &process,
        &args.serving,
        &first.address,
        first.reuse_port,
    )
    .await?;
    let mut sharing = Sharing::default();
    sharing.follow(&config);
    let mut proxy = Proxy::serve(config, listeners, &process.security, &process.workers);
    tokio::select! {
        outcome = succession.take_over(&proxy) => outcome?,
        () = process.signalled() => return Ok(()),
    }
    process.write_pid_file();
    announce(addresses);
    let admin = admin.serve(proxy.metrics(), Vec::new());
    let reload = async {
        loop {
            source.changed().await;
            args.reload(source.path.as_deref(), &mut proxy, &mut sharing, logins)
                .await;
        }
    };
    tokio::select! {
        _ = reload => {}
        () = process.signalled() => {}
        () = succession.succeeded() => tracing::info!("a new proxy has taken over; finishing what is in flight"),
    }
    if process.stopping.load(Relaxed) {
        // From here on, a successor would be given ports that are about to close.
        drop(succession);
        args.stopping.stop(&mut process, &mut proxy).await;
    } else {
        args.stopping.give_way(&mut proxy, admin).await;
    }
    Ok(())
}

fn announce(addresses: Vec<Address>) {
    addresses
        .iter()
        .for_each(|address| say(format_args!("proxy listening on {address}")));
}

/// For each open listener, whether it was bound with `reuse-port`.
#[derive(Default)]
struct Sharing(HashMap<Address, bool>);

impl Sharing {
    /// Warns of a change to a listener that is open, which a reload cannot make.
    fn follow(&mut self, config: &Config) {
        let before = std::mem::take(&mut self.0);
        for listener in &config.listeners {
            let in_effect = before
                .get(&listener.address)
                .copied()
                .unwrap_or(listener.reuse_port);
            if in_effect != listener.reuse_port {
                tracing::warn!(
                    "the change of reuse-port for {} needs a restart",
                    listener.address
                );
            }
            self.0.insert(listener.address.clone(), in_effect);
        }
    }
}

impl Args {
    /// The file, with the flags laid over it.
    async fn load(&self, path: &Path, logins: Option<&Logins>) -> Result<Config, String> {
        let (file, redis) = (path.to_owned(), self.reading.redis());
        let loaded = spawn_blocking(move || {
            let mut loaded = crate::config::load(&file, redis)?;
            crate::stock::add_ring_remarks(&mut loaded);
            Ok::<_, crate::config::ConfigError>(loaded)
        })
        .await
        .map_err(|error| error.to_string())?;
        let Loaded {
            mut config,
            notes,
            warnings,
            ..
        } = loaded.map_err(|error| error.to_string())?;
        // Apart, so that many notes cannot have a warning suppressed as a repeat.
        notes
            .iter()
            .for_each(|note| tracing::warn!("{}", note.in_file(path)));
        warnings
            .iter()
            .for_each(|warning| tracing::warn!("{}", warning.in_file(path)));
        match (&self.listen, &mut config.listeners[..]) {
            (None, _) => {}
            (Some(listen), [only]) => only.address = listen.clone(),
            (Some(_), _) => {
                return Err(format!(
                    "--listen cannot stand for all listeners of {}",
                    path.display()
                ));
            }
        }
        // twemproxy's file has neither of these.
        if self.serving.max_item_size != DEFAULT_MAX_ITEM_SIZE {
            config.max_item_size = self.serving.max_item_size;
        }
        if self.serving.max_connections.get() != DEFAULT_MAX_CONNECTIONS {
            config.max_connections = self.serving.max_connections.get();
        }
        self.proxying.overrule(&mut config);
        self.guard(config, logins)
    }

    fn guard(&self, mut config: Config, logins: Option<&Logins>) -> Result<Config, String> {
        self.listening.overrule(&mut config, logins)?;
        self.server_tls.overrule(&mut config)?;
        Ok(config)
    }

    async fn reload(
        &self,
        path: Option<&Path>,
        proxy: &mut Proxy,
        sharing: &mut Sharing,
        logins: Option<&Logins>,
    ) {
        let Some(path) = path else {
            return tracing::info!("there is no config file to reload");
        };
        let reloaded = async {
            let config = self.load(path, logins).await?;
            let opened = proxy.reload(config.clone()).await?;
            sharing.follow(&config);
            Ok::<_, String>(opened)
        };
        match reloaded.await {
            Ok(opened) => {
                announce(opened);
                tracing::info!(file = %path.display(), "reloaded the config");
            }
            Err(reason) => {
                proxy.count_refused_reload();
                tracing::error!("keeping the old config: {reason}");
            }
        }
    }
}
