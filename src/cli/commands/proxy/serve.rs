//! A proxy process from start to exit.

use std::sync::Arc;

use super::args::Args;
use super::loader::ConfigLoader;
use super::reload::{Reloader, print_listeners};
use super::watch::ConfigWatcher;
use crate::admin::ProcessRole;
use crate::cli::output::CommandResult;
use crate::cli::process::{
    AdminListener, BoundListener, DeleteSender, MainPort, OptionalTakeover, Process,
    bind_configured, shutdown,
};
use crate::config::Config;
use crate::net::{Address, Listener};
use crate::proxy::Proxy;
use crate::stock::discovery::PoolDiscovery;

enum ProxyStop {
    Signal,
    Takeover(DeleteSender),
}

pub async fn run(args: Args) -> CommandResult {
    let mut process = Process::start(&args.process)?;
    let watcher = ConfigWatcher::new(args.config.as_deref())?;
    let loader = ConfigLoader::new(&args, process.security().logins.clone());
    let discovery = tokio::select! {
        discovery = PoolDiscovery::start(loader.load().await?, None) => Arc::new(discovery),
        () = process.stop_signal() => return Ok(()),
    };
    let config = discovery.resolve(&[]);

    let mut takeover = OptionalTakeover::begin(args.takeover.as_deref()).await?;
    let (listeners, addresses) = bind_listeners(&args, &config).await?;
    let admin = AdminListener::bind(
        ProcessRole::Proxy,
        &process,
        &args.process,
        main_port(&config),
    )
    .await?;
    let mut reloader = Reloader::new(loader, watcher, discovery.clone(), &config);
    let mut proxy = Proxy::serve(config, listeners, process.security(), process.workers());
    proxy.show_discovery(discovery);
    tokio::select! {
        replaced = takeover.replace_old_proxy(&proxy) => replaced?,
        () = process.stop_signal() => return Ok(()),
    }
    process.write_pid_file();
    print_listeners(&addresses);
    let admin = admin.map(|admin| admin.serve(&process, proxy.metrics(), Vec::new()));

    let pending_deletes = proxy.pending_deletes();
    let stop = tokio::select! {
        never = reloader.run(&mut proxy) => match never {},
        () = process.stop_signal() => ProxyStop::Signal,
        sender = takeover.replaced(pending_deletes.clone()) => ProxyStop::Takeover(sender),
    };
    match stop {
        ProxyStop::Signal => {
            // From here on, a new proxy would be given ports that are about to close.
            drop(takeover);
            shutdown::after_signal(&args.shutdown, &mut process, &mut proxy).await;
            if !pending_deletes.is_empty() {
                let count = pending_deletes.len();
                tracing::warn!(
                    count,
                    "exiting with deletes that wait to be replayed; --takeover passes them on"
                );
            }
        }
        ProxyStop::Takeover(sender) => {
            tracing::info!("a new proxy has taken over; finishing what is in flight");
            let drain = shutdown::after_takeover(&args.shutdown, &mut proxy, admin);
            sender.run_during(drain).await;
        }
    }
    Ok(())
}

/// Returns the listeners and their addresses, in the config's order.
async fn bind_listeners(
    args: &Args,
    config: &Config,
) -> CommandResult<(Vec<Listener>, Vec<Address>)> {
    let flag = if args.config.is_some() && args.listen.is_none() {
        "the file's listen"
    } else {
        "--listen"
    };
    let mut listeners = Vec::new();
    let mut addresses = Vec::new();
    for settings in &config.listeners {
        let BoundListener { listener, address } = bind_configured(settings, flag).await?;
        listeners.push(listener);
        addresses.push(address);
    }
    Ok((listeners, addresses))
}

/// The first TCP listener, if there is one.
fn main_port(config: &Config) -> MainPort<'_> {
    let first_tcp = config
        .listeners
        .iter()
        .find(|listener| listener.address.port().is_some());
    let main = first_tcp.unwrap_or(&config.listeners[0]);
    if main.reuse_port {
        MainPort::Shared(&main.address)
    } else {
        MainPort::Exclusive(&main.address)
    }
}
